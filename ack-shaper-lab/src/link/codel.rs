//! A queue that keeps itself short, as in home routers with SQM: CoDel, RFC 8289.

use std::time::Duration;

use super::config::FULL_FRAME_BYTES;
use super::queue::{Backlog, DropTail, Limit, Queue, Queued};

/// The wait that may stand in the queue,
const TARGET: Duration = Duration::from_millis(5);
/// and for how long a longer one is taken for a passing burst.
const INTERVAL: Duration = Duration::from_millis(100);
/// A spell of drops that follows the last within this many intervals resumes at its pace.
const MEMORY_INTERVALS: u32 = 16;

#[derive(Debug)]
pub struct CoDel<P> {
    packets: DropTail<P>,
    /// Since when every packet has waited longer than the target.
    late_since: Option<Duration>,
    is_dropping: bool,
    next_drop: Duration,
    /// The drops of a spell come ever faster, by the square root of this.
    count: u32,
    first_count: u32,
}

impl<P> CoDel<P> {
    pub fn new(limit: Limit) -> Self {
        Self {
            packets: DropTail::new(limit),
            late_since: None,
            is_dropping: false,
            next_drop: Duration::ZERO,
            count: 0,
            first_count: 0,
        }
    }

    /// Notes the wait of the packet that is leaving, and returns whether the queue stands.
    fn note_wait(&mut self, now: Duration, wait: Duration) -> bool {
        if wait < TARGET || self.packets.backlog().bytes <= FULL_FRAME_BYTES {
            self.late_since = None;
            return false;
        }
        now >= *self.late_since.get_or_insert(now) + INTERVAL
    }

    fn drops(&mut self, now: Duration, wait: Duration) -> bool {
        if !self.note_wait(now, wait) {
            self.is_dropping = false;
            return false;
        }
        if !self.is_dropping {
            let is_recent = now < self.next_drop + MEMORY_INTERVALS * INTERVAL;
            let gained = self.count - self.first_count;
            self.count = if is_recent { gained.max(1) } else { 1 };
            (self.is_dropping, self.first_count, self.next_drop) = (true, self.count, now);
        } else if now >= self.next_drop {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        self.next_drop += INTERVAL.div_f64(f64::from(self.count).sqrt());
        true
    }
}

impl<P> Queue<P> for CoDel<P> {
    fn enqueue(&mut self, now: Duration, packet: Queued<P>) -> Option<Queued<P>> {
        self.packets.enqueue(now, packet)
    }

    fn dequeue(&mut self, now: Duration) -> Option<Queued<P>> {
        loop {
            let packet = self.packets.dequeue(now)?;
            if !self.drops(now, now.saturating_sub(packet.since)) {
                return Some(packet);
            }
        }
    }

    fn backlog(&self) -> Backlog {
        self.packets.backlog()
    }
}
