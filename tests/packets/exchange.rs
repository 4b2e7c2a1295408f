//! A held SACK that leaves in the buffer of one that does not cover it.

use ack_shaper::datapath::{Config, Program};
use ack_shaper_core::{
    SECOND, Settings,
    packet::{Direction::Egress, Framing},
    records::HeldFrame,
};
use anyhow::{Context, Result, ensure};

use super::{
    Download, LABELS,
    object::{self, Metadata, Object},
};
use crate::support::scripted::{
    frames::Envelope,
    script::Step::{Data, Lose},
};

impl Download<'_> {
    /// Loses a segment. Returns the ACK of the next, with a complete checksum, and what leaves.
    fn report_gap(&mut self, labels: Metadata) -> Result<(Vec<u8>, Option<Vec<u8>>)> {
        self.traffic.play(Lose(1));
        self.traffic.play(Data(1));
        let mut last = None;
        for event in self.traffic.events.drain(..) {
            let frame = self.envelope.frame(event.direction, &event.segment);
            let output = self.object.run(event.direction, &frame, labels)?;
            self.object.answer_reports()?;
            last = (event.direction == Egress).then_some((frame, output));
        }
        last.context("nothing was acknowledged")
    }
}

pub fn a_held_sack_leaves_whole_in_place_of_the_next_unless_their_labels_differ() -> Result<()> {
    let config = Config {
        settings: Settings {
            max_hold_ns: SECOND,
            ..Settings::default()
        },
        ..object::config()
    };
    let mut object = Object::load(&config, Program::TcIngress)?;
    for envelope in Envelope::all(Framing::Ethernet) {
        let mut download = Download::new(&mut object, envelope);
        download.hold()?;
        download.play(&[Lose(1), Data(4)])?;
        download.report_gap(LABELS)?;
        let (mut held, _) = download.report_gap(LABELS)?;
        if held.len() > HeldFrame::CAPACITY {
            continue;
        }
        for _ in 0..3 {
            let (newer, left) = download.report_gap(LABELS)?;
            ensure!(left == Some(held), "{left:02x?} left in {envelope:?}");
            held = newer;
        }
        let (newer, left) = download.report_gap(Metadata { mark: 1, ..LABELS })?;
        ensure!(left == Some(newer), "{left:02x?} left in {envelope:?}");
        object.wait_for_release(&held)?;
    }
    Ok(())
}
