//! One end of a connection with a shaper in front of it.

use ack_shaper_core::{Policy, Reason, Segment, Settings, Shaper, Verdict};

use super::Savings;

/// The mean of the values that were known.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    fn add(&mut self, value: u64) {
        self.sum += value as f64;
        self.count += u64::from(value != 0);
    }

    pub(super) fn get(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}

#[derive(Debug)]
pub(super) struct Replay {
    shaper: Shaper,
    /// The size of the ACK that is being held, which counts as saved until it leaves.
    held_len: u64,
    pub(super) savings: Savings,
    pub(super) passed: [u64; Reason::COUNT],
    pub(super) isat_ns: Mean,
    pub(super) rtt_ns: Mean,
    pub(super) cwnd_est: Mean,
    pub(super) min_rtt_ns: Option<u64>,
}

impl Replay {
    pub(super) fn new(mut settings: Settings) -> Self {
        // `observe` is `auto` told that the sender got every ACK, as the captured sender did.
        if settings.policy == Policy::Auto {
            settings.policy = Policy::Observe;
        }
        Self {
            shaper: Shaper::new(settings),
            held_len: 0,
            savings: Savings::default(),
            passed: [0; Reason::COUNT],
            isat_ns: Mean::default(),
            rtt_ns: Mean::default(),
            cwnd_est: Mean::default(),
            min_rtt_ns: None,
        }
    }

    pub(super) fn receive(&mut self, now_ns: u64, segment: &Segment) {
        self.release_by(now_ns);
        self.savings.bytes_received += u64::from(segment.payload_len);
        self.shaper.on_ingress(now_ns, segment);
    }

    pub(super) fn send(&mut self, now_ns: u64, segment: &Segment, frame_len: u64) {
        self.release_by(now_ns);
        // In an exchange one frame leaves and one of the same size stays, so it counts as a pass.
        let verdict = if frame_len == self.held_len && self.shaper.exchange(now_ns, segment) {
            Verdict::Pass(Reason::Uncovered)
        } else {
            self.shaper.on_egress(now_ns, segment).verdict
        };
        match verdict {
            Verdict::Forward => return,
            Verdict::Pass(reason) => {
                self.passed[reason as usize] += 1;
                self.savings.acks_out += 1;
            }
            Verdict::Hold => {
                self.held_len = frame_len;
                self.savings.acks_saved += 1;
                self.savings.bytes_saved += frame_len;
            }
        }
        self.savings.acks_in += 1;
        self.savings.ack_bytes += frame_len;
        self.sample(now_ns);
    }

    /// Lets the held ACK go if its deadline is no later than `now_ns`.
    pub(super) fn release_by(&mut self, now_ns: u64) {
        if let Some(deadline_ns) = self.shaper.deadline()
            && deadline_ns <= now_ns
            && self.shaper.on_deadline(deadline_ns)
        {
            self.savings.acks_out += 1;
            self.savings.acks_saved -= 1;
            self.savings.bytes_saved -= self.held_len;
        }
    }

    /// The last estimates describe only a transfer's tail, so they are gathered all along.
    fn sample(&mut self, now_ns: u64) {
        let Some(snapshot) = self.shaper.snapshot(now_ns) else {
            return;
        };
        self.isat_ns.add(snapshot.isat_ns);
        self.rtt_ns.add(snapshot.rtt_ns);
        self.cwnd_est.add(snapshot.cwnd_est.into());
        if snapshot.min_rtt_ns != 0 {
            self.min_rtt_ns = Some(snapshot.min_rtt_ns.min(self.min_rtt_ns.unwrap_or(u64::MAX)));
        }
    }
}
