//! Puts the shaper's own code between a receiver and the network.

use ack_shaper_core::{self as core, Options, Policy, SackBlock, Seq, Settings, Shaper, Verdict};

use crate::{Nanos, ReceiverConfig, Segment};

#[derive(Debug)]
pub(super) struct Shaped {
    pub shaper: Shaper,
    observes: bool,
    held: Option<Segment>,
}

impl Shaped {
    pub fn new(policy: Policy, config: &ReceiverConfig) -> Self {
        let defaults = Settings::new(policy);
        let mut shaper = Shaper::new(Settings {
            low_latency: config.spec.low_latency,
            fixed_rtt: config.spec.fixed_rtt,
            max_hold_ns: config.max_ack_delay.unwrap_or(defaults.max_hold_ns),
            ..defaults
        });
        if let Some(tolerance) = config.accumulate_tolerance {
            shaper.controller_mut().set_accumulate_tolerance(tolerance);
        }
        Self {
            shaper,
            observes: policy == Policy::Observe,
            held: None,
        }
    }

    pub fn on_ingress(&mut self, now: Nanos, segment: &Segment) {
        self.shaper.on_ingress(now, &as_parsed(segment));
    }

    /// What leaves now: the segment, the held ACK whose place it takes, or nothing.
    pub fn on_egress(&mut self, now: Nanos, segment: Segment) -> Option<Segment> {
        let parsed = as_parsed(&segment);
        if self.shaper.exchange(now, &parsed) {
            return if self.observes {
                Some(segment)
            } else {
                self.held.replace(segment)
            };
        }
        let outcome = self.shaper.on_egress(now, &parsed);
        let segment = Segment {
            window: outcome.window,
            ..segment
        };
        if outcome.verdict == Verdict::Hold && !self.observes {
            self.held = Some(segment);
            return None;
        }
        Some(segment)
    }

    /// The held ACK, if its time has come.
    pub fn release(&mut self, now: Nanos) -> Option<Segment> {
        let is_due = self
            .shaper
            .deadline()
            .is_some_and(|deadline| deadline <= now);
        if is_due && self.shaper.on_deadline(now) {
            self.held.take()
        } else {
            None
        }
    }
}

/// What the shaper's parser would make of `segment` on the wire.
fn as_parsed(segment: &Segment) -> core::Segment {
    let mut parsed = core::Segment {
        seq: Seq(segment.seq),
        ack: Seq(segment.ack),
        flags: core::Flags(segment.flags.0.into()),
        payload_len: segment.payload_len.into(),
        window: segment.window,
        ..core::Segment::default()
    };
    if let Some(scale) = segment.window_scale {
        parsed.options = parsed.options | Options::WINDOW_SCALE;
        parsed.window_scale = scale.into();
    }
    if let Some(stamps) = segment.timestamps {
        parsed.options = parsed.options | Options::TIMESTAMPS;
        (parsed.tsval, parsed.tsecr) = (Seq(stamps.value), Seq(stamps.echo));
    }
    for (block, &(start, end)) in parsed.sack.iter_mut().zip(segment.sack.as_slice()) {
        parsed.options = parsed.options | Options::SACK;
        *block = SackBlock {
            start: Seq(start),
            end: Seq(end),
        };
    }
    parsed
}
