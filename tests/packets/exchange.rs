//! A held SACK that leaves in the buffer of one that does not cover it.

use ack_shaper::datapath::{Config, Program, now_ns};
use ack_shaper_core::{
    Reason, SECOND, Settings,
    packet::{Direction::Egress, Framing},
    records::HeldFrame,
};
use anyhow::{Context, Result, bail, ensure};

use super::{
    Download, LABELS,
    object::{self, Metadata, Object},
};
use crate::support::{
    scripted::{
        frames::Envelope,
        script::Step::{Data, Lose},
    },
    wait_until,
};

const MAX_HOLD_NS: u64 = SECOND;

/// An ACK that reports a new gap, with a complete checksum, and what left when it was sent.
struct GapReport {
    sent: Vec<u8>,
    left: Option<Vec<u8>>,
}

impl Download<'_> {
    /// Loses a segment and receives the next.
    fn report_gap(&mut self, labels: Metadata) -> Result<GapReport> {
        self.traffic.play(Lose(1));
        self.traffic.play(Data(1));
        let mut last = None;
        for event in self.traffic.events.drain(..) {
            let sent = self.envelope.frame(event.direction, &event.segment);
            let left = self.object.run(event.direction, &sent, labels)?;
            self.object.answer_reports()?;
            last = (event.direction == Egress).then_some(GapReport { sent, left });
        }
        last.context("nothing was acknowledged")
    }

    /// Reports a gap with each of `labels`, from the first ACK that has no room for another block.
    ///
    /// Returns `None` if the machine paused meanwhile. The object reads the real clock, so it then
    /// rightly takes the flow for idle or the hold for over.
    fn report_gaps(&mut self, labels: &[Metadata]) -> Result<Option<Vec<GapReport>>> {
        let start_ns = now_ns();
        self.hold()?;
        let before = self.object.datapath.counters()?;
        self.play(&[Lose(1), Data(4)])?;
        self.report_gap(LABELS)?;
        let reports = labels.iter().map(|&labels| self.report_gap(labels));
        let reports = reports.collect::<Result<_>>()?;
        let after = self.object.datapath.counters()?;
        let was_idle = after.passed_for(Reason::Thin) > before.passed_for(Reason::Thin);
        Ok((!was_idle && now_ns() - start_ns < MAX_HOLD_NS).then_some(reports))
    }
}

pub fn a_held_sack_leaves_whole_in_place_of_the_next_unless_their_labels_differ() -> Result<()> {
    let config = Config {
        settings: Settings {
            max_hold_ns: MAX_HOLD_NS,
            ..Settings::default()
        },
        ..object::config()
    };
    let mut object = Object::load(&config, Program::TcIngress)?;
    let marked = Metadata { mark: 1, ..LABELS };
    for envelope in Envelope::all(Framing::Ethernet) {
        let mut reports = None;
        wait_until("the gaps are reported without a pause", || {
            let labels = [LABELS, LABELS, LABELS, LABELS, marked];
            reports = Download::new(&mut object, envelope).report_gaps(&labels)?;
            Ok(reports.is_some())
        })?;
        let Some([alike @ .., other]) = reports.as_deref() else {
            bail!("no gap was reported");
        };
        if other.sent.len() > HeldFrame::CAPACITY {
            continue;
        }
        let mut held = None;
        for GapReport { sent, left } in alike {
            ensure!(left.as_ref() == held, "{left:02x?} left in {envelope:?}");
            held = Some(sent);
        }
        let GapReport { sent, left } = other;
        ensure!(
            left.as_ref() == Some(sent),
            "{left:02x?} left in {envelope:?}"
        );
        object.wait_for_release(held.context("nothing was held")?)?;
    }
    Ok(())
}
