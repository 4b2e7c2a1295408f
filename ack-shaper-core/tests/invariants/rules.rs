//! The pass list and "says at least as much", as an onlooker can apply them to packets.

use ack_shaper_core::{Flags, Options, Segment, Seq};

/// An entry of the pass list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Duty {
    /// It has a payload, or flags other than ACK and ECE.
    Impure,
    Options,
    /// The window is zero or retreats.
    Window,
    Dsack,
    NotAdvancing,
    Ecn,
    Handshake,
    Fin,
    Probe,
    Duplicate,
    GapFilled,
    /// It closes a gap in mid-recovery, and SACK reports others. A tight uplink lifts this one.
    OneGapClosed,
    Thin,
}

/// How far `point` lies ahead of `origin`, or behind it.
pub fn offset(point: Seq, origin: Seq) -> i64 {
    point.0.wrapping_sub(origin.0).cast_signed().into()
}

/// The SACK blocks, measured from `origin`.
fn blocks(segment: &Segment, origin: Seq) -> impl Iterator<Item = (i64, i64)> {
    let used = segment
        .sack
        .into_iter()
        .filter(|block| block.start != block.end);
    used.map(move |block| (offset(block.start, origin), offset(block.end, origin)))
}

/// Why `segment` must pass, whatever came before it.
pub fn duty_of(segment: &Segment) -> Option<Duty> {
    let repeatable = Options::PADDING | Options::SACK | Options::TIMESTAMPS;
    let mut blocks = blocks(segment, segment.ack);
    let is_dsack = blocks.next().is_some_and(|(start, end)| {
        end <= 0
            || blocks
                .next()
                .is_some_and(|outer| outer.0 <= start && start < end && end <= outer.1)
    });
    first_of([
        (
            segment.payload_len != 0 || segment.flags.0 & !Flags::ECE.0 != Flags::ACK.0,
            Duty::Impure,
        ),
        (segment.options.0 & !repeatable.0 != 0, Duty::Options),
        (segment.window == 0, Duty::Window),
        (is_dsack, Duty::Dsack),
    ])
}

/// Why `segment` must pass, given the one that the stack sent before it.
pub fn duty_after(previous: &Segment, segment: &Segment) -> Option<Duty> {
    let ecn_bits = Flags::ECE | Flags::CWR | Flags::AE;
    let has_sack_news =
        blocks(segment, segment.ack).any(|block| !reports(previous, segment.ack, block));
    let reorders_blocks = segment.sack[0] != previous.sack[0] && segment.options.any(Options::SACK);
    first_of([
        (
            offset(segment.ack, previous.ack) <= 0 && !has_sack_news && !reorders_blocks,
            Duty::NotAdvancing,
        ),
        // On data, CWR is about the other direction.
        (
            (segment.flags.0 ^ previous.flags.0)
                & if previous.payload_len == 0 {
                    ecn_bits.0
                } else {
                    Flags::ECE.0
                }
                != 0,
            Duty::Ecn,
        ),
    ])
}

/// Whether a sender that gets `newer` would learn nothing from `older`.
pub fn says_as_much(newer: &Segment, older: &Segment) -> bool {
    let is_timed = newer.options.any(Options::TIMESTAMPS) && older.options.any(Options::TIMESTAMPS);
    newer.flags.any(Flags::ACK)
        && !newer.flags.any(Flags::RST)
        // RFC 9293, section 3.10.7.4: the acknowledgment in an old segment is not even read.
        && offset(newer.seq, older.seq) >= 0
        && offset(newer.ack, older.ack) >= 0
        && (!is_timed || offset(newer.tsval, older.tsval) >= 0)
        && blocks(older, newer.ack).all(|block| reports(newer, newer.ack, block))
}

/// Whether `segment` acknowledges all of a block that is measured from `origin`.
fn reports(segment: &Segment, origin: Seq, (start, end): (i64, i64)) -> bool {
    end <= offset(segment.ack, origin)
        || blocks(segment, origin).any(|outer| outer.0 <= start && end <= outer.1)
}

fn first_of<const N: usize>(rules: [(bool, Duty); N]) -> Option<Duty> {
    rules
        .into_iter()
        .find_map(|(applies, duty)| applies.then_some(duty))
}
