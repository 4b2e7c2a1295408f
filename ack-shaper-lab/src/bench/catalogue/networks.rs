//! The cases for what real servers and networks do besides queueing: pace, police, drop early,
//! deliver in batches and stall.

use super::{Catalogue, ms, no_harm_targets};
use crate::bench::case::Variant::Stock;
use crate::bench::links::{symmetric, thin};
use crate::bench::metric::Metric::GoodputMbit;
use crate::link::Direction::Down;
use crate::link::{Discipline, LinkConfig, Schedule};
use crate::testbed::PACED_SUFFIX;
use crate::units::Rate;

fn with_codel(link: LinkConfig) -> LinkConfig {
    link.with_buffer(Down, ms(200))
        .with_discipline(Down, Discipline::CoDel)
}

/// The downlink's rate becomes a policer's, on a wire so fast that no queue stands.
fn policed(mut link: LinkConfig) -> LinkConfig {
    let rate = link.paths.down.rate.at(ms(0));
    link.paths.down.rate = Schedule::constant(Rate::mbit(4 * rate.as_mbit() as u64));
    let bucket = ms(100);
    link.with_discipline(Down, Discipline::Policer { rate, bucket })
}

fn batched(link: LinkConfig) -> LinkConfig {
    link.with_jitter(Down, ms(10))
}

/// The period is no multiple of a round trip, so that the stalls meet each part of a round.
fn stalled(link: LinkConfig) -> LinkConfig {
    (0..5).fold(link, |link, count| {
        link.with_stall(Down, ms(550 + 2030 * count), ms(100))
    })
}

impl Catalogue<'_> {
    pub(super) fn other_downlinks(&mut self) {
        let mut add = |name: &str, about: &str, change: fn(LinkConfig) -> LinkConfig| {
            let (link, what) = (change(symmetric(20, 40)), "20/20 Mbit/s, 40 ms");
            let case = self.add(
                &format!("downlink/{name}"),
                &format!("{what}, {about}"),
                Some(link),
            );
            case.targets = no_harm_targets();
            let (link, what) = (change(thin(50, 500, 40)), "50/0.5 Mbit/s, 40 ms");
            let case = self.add(
                &format!("downlink/{name}-thin"),
                &format!("{what}, {about}"),
                Some(link),
            );
            case.targets = vec![GoodputMbit.at_least(0.98).times(Stock)];
        };
        add("codel", "CoDel on the downlink", with_codel);
        add(
            "policer",
            "the downlink policed with a 100 ms bucket",
            policed,
        );
        add("batches", "the downlink's turns up to 10 ms apart", batched);
        add(
            "stalls",
            "the downlink stalls for 100 ms every 2 s",
            stalled,
        );
    }

    /// A sender that paces ends slow start by other signs. BBR paces in every case.
    pub(super) fn paced_senders(&mut self) {
        if self.is_bbr() || self.sender.ends_with(PACED_SUFFIX) {
            return;
        }
        for (mbit, rtt_ms) in [(50, 40), (20, 150)] {
            let about = format!("{mbit}/{mbit} Mbit/s, {rtt_ms} ms, the sender paces");
            let link = Some(symmetric(mbit, rtt_ms));
            let case = self.add(&format!("harm/paced-{rtt_ms}ms"), &about, link);
            case.sender += PACED_SUFFIX;
            case.targets = no_harm_targets();
        }
    }
}
