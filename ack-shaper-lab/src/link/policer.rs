//! A token bucket that drops what exceeds a rate, where a shaper would queue it.

use std::time::Duration;

use super::queue::{Backlog, DropTail, Limit, Queue, Queued};
use crate::units::Rate;

#[derive(Debug)]
pub struct Policer<P> {
    packets: DropTail<P>,
    rate: Rate,
    bucket: Duration,
    /// When the bucket will be full again.
    full_at: Duration,
}

impl<P> Policer<P> {
    /// `bucket` is the time in which `rate` fills an empty one.
    pub fn new(limit: Limit, rate: Rate, bucket: Duration) -> Self {
        Self {
            packets: DropTail::new(limit),
            rate,
            bucket,
            full_at: Duration::ZERO,
        }
    }
}

impl<P> Queue<P> for Policer<P> {
    fn enqueue(&mut self, now: Duration, packet: Queued<P>) -> Option<Queued<P>> {
        let full_at = self.full_at.max(now) + self.rate.time_to_send(packet.bytes);
        if full_at > now + self.bucket {
            return Some(packet);
        }
        self.full_at = full_at;
        self.packets.enqueue(now, packet)
    }

    fn dequeue(&mut self, now: Duration) -> Option<Queued<P>> {
        self.packets.dequeue(now)
    }

    fn backlog(&self) -> Backlog {
        self.packets.backlog()
    }
}
