//! Both halves of one flow, joined as if the daemon answered in no time.

use bytemuck::Zeroable;

use super::{Controller, Snapshot};
use crate::{
    Candidate, Flags, Flow, Reason, Segment, Settings, Verdict,
    flow::{Expiry, Outcome},
};

/// Shapes one connection outside the kernel, with the kernel's code.
///
/// The caller keeps the held frame: it replaces it on each [`Verdict::Hold`], and sends it when
/// [`Shaper::on_deadline`] says so. Under `observe` the verdicts are those of `auto`, and the
/// caller sends everything anyway; that is also the policy for replaying a capture.
#[derive(Clone, Debug)]
pub struct Shaper {
    settings: Settings,
    candidate: Candidate,
    flow: Option<Flow>,
    controller: Controller,
}

impl Shaper {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            candidate: Candidate::default(),
            flow: None,
            controller: Controller::new(settings),
        }
    }

    pub fn controller_mut(&mut self) -> &mut Controller {
        &mut self.controller
    }

    /// Notes a segment from the peer.
    pub fn on_ingress(&mut self, now_ns: u64, segment: &Segment) {
        let Some(flow) = &mut self.flow else {
            return self.candidate.on_ingress(now_ns, segment);
        };
        let mut answer = None;
        flow.on_ingress(&self.settings, now_ns, segment, |report| {
            answer = Some(self.controller.on_report(&report))
        });
        if let Some(guidance) = answer {
            flow.guide(&guidance);
        }
    }

    /// Returns whether the held ACK leaves now and `segment` is held in its place. If not, go on
    /// with [`Shaper::on_egress`]. Without this step, both would leave.
    pub fn exchange(&mut self, now_ns: u64, segment: &Segment) -> bool {
        self.flow.as_mut().is_some_and(|flow| {
            flow.wants_exchange(&self.settings, segment)
                && flow.exchange(&self.settings, now_ns, segment).is_some()
        })
    }

    /// Decides on a segment for the peer. Look at [`Shaper::deadline`] afterwards, whatever the
    /// verdict: a segment that leaves may make the held ACK due at once.
    pub fn on_egress(&mut self, now_ns: u64, segment: &Segment) -> Outcome {
        let is_syn = segment.flags.any(Flags::SYN);
        if is_syn {
            self.flow = None;
        }
        if let Some(flow) = &mut self.flow {
            return flow.on_egress(&self.settings, now_ns, segment, None);
        }
        if (is_syn || segment.is_pure_ack()) && self.candidate.on_egress(now_ns, segment) {
            self.flow
                .insert(Flow::zeroed())
                .start(now_ns, &self.candidate, segment);
            self.candidate.restart();
        }
        let verdict = if segment.is_pure_ack() {
            Verdict::Pass(Reason::Untracked)
        } else {
            Verdict::Forward
        };
        Outcome {
            verdict,
            window: segment.window,
            timer_ns: None,
        }
    }

    /// When the held ACK must leave, if one is held.
    pub fn deadline(&self) -> Option<u64> {
        self.flow.as_ref()?.deadline_ns()
    }

    /// Returns whether the held ACK leaves now.
    pub fn on_deadline(&mut self, now_ns: u64) -> bool {
        let Some(flow) = &mut self.flow else {
            return false;
        };
        let release = flow.on_timer(now_ns) == Expiry::Release;
        if release {
            flow.note_held_sent(now_ns);
        }
        release
    }

    /// The flow's state, once it has received enough to be tracked.
    pub fn snapshot(&self, now_ns: u64) -> Option<Snapshot> {
        Some(self.flow.as_ref()?.snapshot(&self.settings, now_ns))
    }
}
