//! One direction of a simulated link.
//!
//! RED and fair queueing run on the lab's [`Link`]. In a drop-tail queue a packet's fate is known
//! as it enters, so those paths take a shortcut that is several times as fast. A test holds the
//! two to the same results.

use std::collections::VecDeque;
use std::time::Duration;

use ack_shaper_stack::Nanos;

use super::fair::RoundRobin;
use super::red::Red;
use super::{Packet, PathSpec, QueueOutcome};
use crate::link::{Both, Direction, DropTail, Limit, Link, LinkConfig, Medium, PathConfig, Queue};

pub(super) struct Path {
    spec: PathSpec,
    /// `None` takes the shortcut.
    link: Option<Box<Link<Packet>>>,
    /// The shortcut's packets, with their times of arrival; or the one that has just left the link.
    under_way: VecDeque<(Nanos, Packet)>,
    /// When each waiting packet starts to be sent.
    starts: VecDeque<Nanos>,
    busy_until: Nanos,
    /// The last size sent and its time, which spares most packets a division.
    last_size: (usize, Nanos),
    random: fastrand::Rng,
    waited: u128,
    max_packets: usize,
    drops: u64,
    bytes_sent: u64,
}

impl Path {
    pub fn new(spec: PathSpec, mut random: fastrand::Rng) -> Self {
        Self {
            link: (spec.red.is_some() || spec.fair).then(|| Box::new(model(&spec, &mut random))),
            spec,
            under_way: VecDeque::new(),
            starts: VecDeque::new(),
            busy_until: 0,
            last_size: (0, 0),
            random,
            waited: 0,
            max_packets: 0,
            drops: 0,
            bytes_sent: 0,
        }
    }

    /// Offers a packet that is `bytes` long, and tells `on_drop` of the one that this costs, if any.
    #[inline(always)]
    pub fn send(
        &mut self,
        now: Nanos,
        packet: &Packet,
        bytes: usize,
        on_drop: impl FnOnce(Packet),
    ) {
        let is_lost = self.spec.loss.0 > 0.0 && self.random.f64() < self.spec.loss.fraction();
        if self.link.is_some() && !is_lost {
            return self.send_on_link(now, *packet, bytes).map_or((), on_drop);
        }
        while self.starts.pop_front_if(|start| *start < now).is_some() {}
        if is_lost || self.starts.len() >= self.spec.queue {
            self.drops += 1;
            return on_drop(*packet);
        }
        if self.busy_until >= now && self.busy_until != 0 {
            self.starts.push_back(self.busy_until);
            self.waited += u128::from(self.busy_until - now);
            self.max_packets = self.max_packets.max(self.starts.len());
        }
        if bytes != self.last_size.0 {
            self.last_size = (
                bytes,
                self.spec.rate.time_to_send(bytes).as_nanos() as Nanos,
            );
        }
        self.busy_until = self.busy_until.max(now).saturating_add(self.last_size.1);
        self.bytes_sent += bytes as u64;
        self.under_way
            .push_back((self.busy_until.saturating_add(self.spec.delay), *packet));
    }

    #[inline(never)]
    fn send_on_link(&mut self, now: Nanos, packet: Packet, bytes: usize) -> Option<Packet> {
        let (link, now) = (self.link.as_mut()?, Duration::from_nanos(now));
        let dropped = link.send(now, Direction::Down, packet, bytes);
        self.max_packets = self
            .max_packets
            .max(link.backlog(now, Direction::Down).packets);
        self.drops += u64::from(dropped.is_some());
        dropped
    }

    /// No packet arrives before this.
    #[inline(always)]
    pub fn deadline(&self) -> Option<Nanos> {
        match &self.link {
            None => self.under_way.front().map(|&(at, _)| at),
            Some(link) => deadline_of(link),
        }
    }

    /// Whether one more packet leaves the deadline as it is, because it cannot overtake.
    #[inline(always)]
    pub fn has_fixed_deadline(&self) -> bool {
        !self.under_way.is_empty()
    }

    /// The packet that arrives at the deadline, if one does. It is lent, since a copy would cost
    /// more than most of what is done with it. Call [`Self::pop`] next.
    #[inline(always)]
    pub fn arrival(&mut self, deadline: Nanos) -> Option<&Packet> {
        if self.link.is_some() {
            self.poll_link(deadline);
        }
        self.under_way.front().map(|(_, packet)| packet)
    }

    #[inline(always)]
    pub fn pop(&mut self) {
        self.under_way.pop_front();
    }

    #[inline(never)]
    fn poll_link(&mut self, now: Nanos) {
        if let Some(link) = &mut self.link
            && let Some(delivery) = link.poll(Duration::from_nanos(now))
        {
            self.waited += delivery.queued_for.as_nanos();
            self.bytes_sent = link.counters(Direction::Down).bytes_sent;
            self.under_way.push_back((now, delivery.packet));
        }
    }

    pub fn outcome(&self, now: Nanos) -> QueueOutcome {
        let not_yet_waited: u128 = self
            .starts
            .iter()
            .map(|start| u128::from(start.saturating_sub(now)))
            .sum();
        let busy = 8e9 * self.bytes_sent as f64 / self.spec.rate.bits_per_s() as f64;
        let duration = now.max(1) as f64;
        QueueOutcome {
            // Little's law.
            mean_packets: (self.waited - not_yet_waited) as f64 / duration,
            max_packets: self.max_packets,
            drops: self.drops,
            utilisation: ((busy - self.busy_until.saturating_sub(now) as f64) / duration)
                .clamp(0.0, 1.0),
        }
    }
}

#[inline(never)]
fn deadline_of(link: &Link<Packet>) -> Option<Nanos> {
    link.deadline().map(|at| at.as_nanos() as Nanos)
}

/// A link of which only the way down is used.
fn model(spec: &PathSpec, random: &mut fastrand::Rng) -> Link<Packet> {
    let limit = Limit::Packets(spec.queue);
    let mut queue: Box<dyn Queue<Packet> + Send> = if spec.fair {
        Box::new(RoundRobin::new(spec.queue))
    } else {
        Box::new(DropTail::new(limit))
    };
    if let Some(config) = spec.red {
        queue = Box::new(Red::new(
            config,
            queue,
            spec.rate.bits_per_s(),
            random.u64(..),
        ));
    }
    let paths =
        Both::from_fn(|_| PathConfig::new(spec.rate, Duration::from_nanos(spec.delay), limit));
    Link::new(&LinkConfig {
        paths,
        medium: Medium::FullDuplex,
        seed: 0,
    })
    .with_queue(Direction::Down, queue)
}

#[cfg(test)]
mod tests {
    use ack_shaper_stack::{Ecn, MILLISECOND, Segment};

    use super::*;
    use crate::sim::{End, RedConfig};
    use crate::units::Rate;

    /// A 1000-byte packet takes 1 ms.
    fn spec(queue: usize) -> PathSpec {
        PathSpec::new(Rate::mbit(8), 3 * MILLISECOND, queue)
    }

    fn path(spec: PathSpec) -> Path {
        Path::new(spec, fastrand::Rng::with_seed(1))
    }

    /// Offers packets as (time, flow, bytes) and returns the arrivals.
    fn carry(
        path: &mut Path,
        ecn: Ecn,
        offers: impl IntoIterator<Item = (Nanos, usize, usize)>,
    ) -> Vec<(Nanos, Packet)> {
        let mut arrivals = Vec::new();
        for (now, flow, bytes) in offers.into_iter().chain([(Nanos::MAX, 0, 0)]) {
            while let Some(at) = path.deadline().filter(|&at| at <= now) {
                arrivals.extend(path.arrival(at).map(|packet| (at, *packet)));
                path.pop();
            }
            if bytes > 0 {
                path.send(
                    now,
                    &Packet::new(
                        now,
                        End::Sender,
                        flow,
                        Segment {
                            ecn,
                            ..Segment::default()
                        },
                    ),
                    bytes,
                    |_| {},
                );
            }
        }
        arrivals
    }

    #[test]
    fn the_shortcut_and_the_link_model_agree_on_every_packet() {
        let mut random = fastrand::Rng::with_seed(2);
        let offers: Vec<_> = (0..5000)
            .map(|flow| (flow as Nanos / 7 * 3_600_000, flow, random.usize(40..1000)))
            .collect();
        let modelled = Path {
            link: Some(Box::new(model(&spec(8), &mut random))),
            ..path(spec(8))
        };
        let [short, full] = [path(spec(8)), modelled].map(|mut path| {
            let arrivals = carry(&mut path, Ecn::NotCapable, offers.clone());
            (
                arrivals
                    .iter()
                    .map(|(at, packet)| (*at, packet.flow))
                    .collect::<Vec<_>>(),
                path.outcome(3000 * MILLISECOND),
            )
        });
        assert!(
            short.1.drops > 100 && short == full,
            "{:?} and {:?}",
            short.1,
            full.1
        );
    }

    #[test]
    fn packets_offered_as_a_transmission_ends_find_it_still_going() {
        let modelled = || Path {
            link: Some(Box::new(model(&spec(2), &mut fastrand::Rng::with_seed(1)))),
            ..path(spec(2))
        };
        // One packet is on the wire for 1 ms. Of a burst, two can wait and one can start at once.
        for (at, carried) in [(MILLISECOND - 1, 3), (MILLISECOND, 3), (MILLISECOND + 1, 4)] {
            for mut path in [path(spec(2)), modelled()] {
                let offers = [0, at, at, at, at].map(|now| (now, 0, 1000));
                assert_eq!(carry(&mut path, Ecn::NotCapable, offers).len(), carried);
            }
        }
    }

    #[test]
    fn fair_queueing_takes_turns_and_drops_from_the_longest_queue() {
        let offers = [0, 0, 0, 0, 0, 0, 1, 1].map(|flow| (0, flow, 1000));
        let arrivals = carry(
            &mut path(PathSpec {
                fair: true,
                ..spec(5)
            }),
            Ecn::NotCapable,
            offers,
        );
        assert_eq!(
            arrivals
                .iter()
                .map(|(_, packet)| packet.flow)
                .collect::<Vec<_>>(),
            [0, 0, 1, 0, 1, 0]
        );
    }

    #[test]
    fn red_drops_early_or_marks_those_that_allow_it() {
        // 5% more than the link carries.
        let overload = |count| (0..count).map(|index| (index * 950_000, 0, 1000));
        let red = PathSpec {
            red: Some(RedConfig::default()),
            ..spec(1000)
        };
        let mut dropping = path(red);
        carry(&mut dropping, Ecn::NotCapable, overload(20_000));
        let queue = dropping.outcome(19_000 * MILLISECOND);
        assert!(
            (5.0..15.0).contains(&queue.mean_packets) && queue.utilisation > 0.98,
            "{queue:?}"
        );

        let arrivals = carry(&mut path(red), Ecn::Capable, overload(2000));
        let marks: Vec<_> = arrivals
            .iter()
            .map(|(_, packet)| packet.segment.ecn == Ecn::Congested)
            .collect();
        assert_eq!(
            (
                marks.len(),
                marks[..100].contains(&true),
                marks[1900..].contains(&false)
            ),
            (2000, false, false)
        );
    }
}
