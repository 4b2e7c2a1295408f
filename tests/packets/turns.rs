//! ACKs that the timer hands over for good, to wait for their turn.

use ack_shaper::datapath::{Config, Program, now_ns};
use ack_shaper_core::{
    Guidance, Segment,
    packet::{Direction::Egress, parse},
};
use anyhow::{Context, Result, ensure};

use super::{
    Download,
    object::{self, Object},
};
use crate::support::{scripted::frames::Envelope, wait_until};

impl Download<'_> {
    /// Goes on until the timer has handed an ACK over, and returns that.
    fn hand_over(&mut self, config: &Config) -> Result<Segment> {
        let ack = self.hold()?;
        let latest_ns = now_ns() + config.settings.max_hold_ns;
        let frame = self.envelope.frame(Egress, &ack);
        self.object.wait_for_release(&frame)?;
        let ticket = self.object.ticket.take().context("it had no ticket")?;
        ensure!(
            ticket.deadline_ns <= latest_ns && ticket.bytes > 0,
            "{ticket:?}"
        );
        Ok(ack)
    }
}

pub fn the_flow_goes_on_once_its_ack_is_handed_over_with_a_ticket() -> Result<()> {
    let config = object::config();
    let mut object = Object::load(&config, Program::TcIngress)?;
    object.bits = Guidance::TAKE_TURNS;
    let mut download = Download::new(&mut object, Envelope::PLAIN);
    for _ in 0..3 {
        let ack = download.hand_over(&config)?;
        let frame = download.envelope.frame(Egress, &ack);
        let key = parse(frame.as_slice(), config.framing, Egress)
            .ok()
            .context("no frame")?
            .key;
        // Nobody sends the frame, so an ordinary release would stay in the flow's hands.
        wait_until("the hold has ended", || {
            let flow = download.object.datapath.flow(&key).context("no flow")?;
            Ok(!flow.is_holding())
        })?;
    }
    Ok(())
}
