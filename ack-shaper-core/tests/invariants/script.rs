//! What can happen to a download, and random series of it.

use ack_shaper_core::{Flags, Guidance, MICROSECOND, MILLISECOND, Options, Report, SECOND};
use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed, TestRunner},
};

/// What the two ends have agreed on, and what the path is like.
#[derive(Clone, Copy, Debug)]
pub struct Peers {
    /// Where sequence numbers and timestamps begin.
    pub origin: u32,
    pub timestamps: bool,
    pub sack: bool,
    pub window_scale: Option<u8>,
    /// The shaper was there for the handshake.
    pub handshake_seen: bool,
    pub segments_per_ack: u32,
    pub rtt_ns: u64,
    /// From one segment to the next.
    pub spacing_ns: u64,
}

impl Peers {
    pub const USUAL: Self = Self {
        origin: 1000,
        timestamps: true,
        sack: true,
        window_scale: Some(7),
        handshake_seen: true,
        segments_per_ack: 1,
        rtt_ns: 10 * MILLISECOND,
        spacing_ns: 100 * MICROSECOND,
    };
}

/// One thing that the sender, the path or the receiving stack does.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// This many full segments arrive, one by one.
    Data(u32),
    /// They arrive as one, merged by GRO.
    Merged(u32),
    /// A segment of this many bytes, after which the sender has nothing more.
    Short(u32),
    /// This many segments never arrive.
    Lose(u32),
    /// One segment of this many bytes never arrives.
    LoseShort(u32),
    /// This many times, one segment is lost and two arrive. As many retransmissions follow.
    Gaps(u32),
    /// The first segment of the gap with this index arrives.
    Retransmit(usize),
    /// The whole lowest gap arrives, with the segment after it once more.
    RetransmitTooMuch,
    /// A segment arrives a second time.
    Repeat,
    /// A segment arrives with a congestion mark.
    Mark,
    /// A segment arrives with CWR.
    Cwr,
    /// The receive buffer becomes this large; the stack announces that only if it grew.
    Buffer(u32),
    /// The stack takes back half of its window in the next ACK.
    Renege,
    /// The next ACK has these flags too.
    OddFlags(Flags),
    /// The next ACK has these options too.
    OddOptions(Options),
    /// A segment arrives, and its ACK rides on data.
    Request,
    /// A segment arrives, and its ACK rides on data that the peer has already.
    Resend,
    /// A segment arrives, and its ACK rides on a keep-alive or a window probe.
    Probe,
    /// The peer sends a probe.
    PeerProbe,
    /// Segments that the stack ignores, this far ahead of the stream.
    Forge {
        count: u32,
        ahead: u32,
        bytes: u32,
        flags: Flags,
    },
    Pause(u64),
    /// The ACKs on their way are this much later, and the sender waits for them.
    Queue(u64),
    /// A pause far longer than any round trip.
    Idle,
    /// The sender's FIN arrives. Until `Reopen`, data can only be retransmitted.
    Fin,
    /// A new connection begins on the same ports.
    Reopen,
}

#[derive(Clone, Debug)]
pub struct Script {
    pub peers: Peers,
    pub steps: Vec<Step>,
}

/// A runner that makes the same `cases` each time, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES`
/// asks for others.
pub fn runner(cases: u32) -> TestRunner {
    let config = Config::default();
    let cases = std::env::var_os("PROPTEST_CASES").map_or(cases, |_| config.cases);
    let rng_seed = match config.rng_seed {
        RngSeed::Random => RngSeed::Fixed(1),
        chosen => chosen,
    };
    TestRunner::new(Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..config
    })
}

/// Scripts that begin with enough plain data for shaping to start, and end as a download does.
pub fn scripts() -> impl Strategy<Value = Script> {
    (peers(), vec(step(), 0..120)).prop_map(|(peers, mut steps)| {
        steps.insert(0, Step::Data(300));
        steps.extend([Step::Data(20), Step::Fin]);
        Script { peers, steps }
    })
}

fn peers() -> impl Strategy<Value = Peers> {
    let mostly = || prop::bool::weighted(0.8);
    (
        prop_oneof![any::<u32>(), (0..400_000_u32).prop_map(u32::wrapping_neg)],
        [mostly(), mostly(), mostly()],
        prop::option::weighted(0.9, 0..=14_u8),
        1..=2_u32,
        2 * MILLISECOND..20 * MILLISECOND,
        20 * MICROSECOND..400 * MICROSECOND,
    )
        .prop_map(
            |(
                origin,
                [timestamps, sack, handshake_seen],
                window_scale,
                segments_per_ack,
                rtt_ns,
                spacing_ns,
            )| Peers {
                origin,
                timestamps,
                sack,
                window_scale,
                handshake_seen,
                segments_per_ack,
                rtt_ns,
                spacing_ns,
            },
        )
}

fn step() -> impl Strategy<Value = Step> {
    const ODD_FLAGS: &[Flags] = &[
        Flags::PSH,
        Flags::URG,
        Flags::PSH,
        Flags::URG,
        Flags::CWR,
        Flags::AE,
        Flags(0x800),
    ];
    const ODD_OPTIONS: &[Options] = &[Options::MPTCP, Options::SIGNATURE, Options::UNKNOWN];
    const FORGED_FLAGS: &[Flags] = &[
        Flags::ACK,
        Flags::ACK,
        Flags::FIN,
        Flags::RST,
        Flags::SYN,
        Flags::CWR,
    ];
    const BUFFERS: &[u32] = &[0, 5000, 60_000, 1 << 20, 1 << 22, 1 << 24];
    const OTHERS: &[Step] = &[
        Step::RetransmitTooMuch,
        Step::Repeat,
        Step::Mark,
        Step::Cwr,
        Step::Renege,
        Step::Request,
        Step::Resend,
        Step::Probe,
        Step::PeerProbe,
    ];
    let forge = (
        1..200_u32,
        prop_oneof![Just(0), any::<u32>()],
        0..3000_u32,
        select(FORGED_FLAGS),
    )
        .prop_map(|(count, ahead, bytes, flags)| Step::Forge {
            count,
            ahead,
            bytes,
            flags,
        });
    prop_oneof![
        60 => (1..40_u32).prop_map(Step::Data),
        10 => (2..=5_u32).prop_map(Step::Merged),
        3 => (1..500_u32).prop_map(Step::Short),
        14 => (1..=4_u32).prop_map(Step::Lose),
        3 => (1..500_u32).prop_map(Step::LoseShort),
        1 => (4..7_u32).prop_map(Step::Gaps),
        50 => Just(Step::Retransmit(0)),
        6 => (1..4_usize).prop_map(Step::Retransmit),
        40 => select(OTHERS),
        5 => select(BUFFERS).prop_map(Step::Buffer),
        2 => select(ODD_FLAGS).prop_map(Step::OddFlags),
        3 => select(ODD_OPTIONS).prop_map(Step::OddOptions),
        3 => forge,
        8 => (0..60 * MILLISECOND).prop_map(Step::Pause),
        3 => (0..200 * MILLISECOND).prop_map(Step::Queue),
        3 => select(&[Step::Idle, Step::Fin, Step::Reopen, Step::Reopen][..]),
    ]
}

/// Guidance under which each policy holds all that it may for as long as it may. The cap on the
/// window jumps about.
pub fn greedy(report: &Report) -> Guidance {
    Guidance {
        rtt_ns: 1,
        hold_ns: SECOND,
        max_segments: u32::MAX,
        cwnd_est: 10_000 * u64::from(Guidance::ONE),
        window_cap_bytes: [300_000, 30_000, 1, 0, 100_000][report.number as usize % 5],
        ..Guidance::answering(report)
    }
}
