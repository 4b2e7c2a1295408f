//! Why a pure ACK passed instead of being held.

macro_rules! reasons {
    ($($variant:ident, $name:literal, $description:literal;)+) => {
        /// Why a pure ACK passed instead of being held.
        #[repr(u8)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Reason {
            $(#[doc = $description] $variant,)+
        }

        impl Reason {
            /// Every reason, in the order of their numbers.
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            /// The name in JSON and metrics.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            /// The meaning, for people.
            pub const fn describe(self) -> &'static str {
                match self { $(Self::$variant => $description,)+ }
            }
        }
    };
}

reasons! {
    Untracked, "untracked", "the flow has not received enough to be tracked";
    Due, "due", "it took the place of the ACKs held before it";
    NoSlack, "no_slack", "the sender needs each ACK at once";
    Thin, "thin", "the flow has just started, been idle or sent a request";
    ShortSegment, "short_segment", "the sender has run out of data";
    Closing, "closing", "the connection is closing";
    NotAdvancing, "not_advancing", "it is a window update, a probe or a reply to one";
    Duplicate, "duplicate", "it reports a loss";
    Dsack, "dsack", "it reports data that arrived twice";
    GapFilled, "gap_filled", "it reports that a gap was filled";
    Uncovered, "uncovered", "it does not repeat all that the held ACK says";
    Ecn, "ecn", "it carries congestion feedback";
    Flags, "flags", "it has flags other than ACK";
    Options, "options", "it has options other than timestamps and SACK";
    Window, "window", "the receive window is zero or retreating";
    WindowLimited, "window_limited", "the receive window limits the flow";
    NoRtt, "no_rtt", "the round-trip time is not known";
    Exempt, "exempt", "a rule exempts the flow";
    Unsupported, "unsupported", "the frame is too long to keep, or is source-routed";
    NoDaemon, "no_daemon", "the daemon has not answered";
    TableFull, "table_full", "the flow table is full";
    RingFull, "ring_full", "the daemon's ring buffer is filling up";
    TimerFailed, "timer_failed", "neither the kernel nor the daemon could keep a deadline";
    Upload, "upload", "an upload has just begun, and fewer ACKs behind it would cause a burst";
    Contended, "contended", "two CPUs were handling the flow at once";
}

impl Reason {
    pub const COUNT: usize = Self::ALL.len();
}
