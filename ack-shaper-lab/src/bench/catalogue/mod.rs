//! The benchmark's cases and their targets.
//!
//! Unless a case says otherwise, it is one download of 10 s, and each queue holds one
//! bandwidth-delay product.

mod low_latency;
mod networks;
mod thin_uplinks;
mod uploads;

use std::time::Duration;

use super::case::Variant::{Cake, Stock};
use super::case::{AckFilter, Case, Load, Stream};
use super::links::{symmetric, thin};
use super::metric::Metric::*;
use super::metric::Target;
use crate::link::Direction::{Down, Up};
use crate::link::{LinkConfig, Medium, Reordering};
use crate::testbed::Exchange;
use crate::units::{Percent, Rate};

/// Every case, for one sender.
pub fn cases(sender: &str) -> Vec<Case> {
    let mut catalogue = Catalogue {
        sender,
        cases: Vec::new(),
    };
    catalogue.thin_uplinks();
    catalogue.small_buffers();
    catalogue.crowded_uplinks();
    catalogue.two_way_load_and_cake();
    catalogue.wide_links();
    catalogue.no_harm();
    catalogue.fast_and_shallow();
    catalogue.paced_senders();
    catalogue.beside_an_upload();
    catalogue.interrupted_by_an_upload();
    catalogue.other_downlinks();
    catalogue.short_transfers();
    catalogue.low_latency();
    catalogue.cases
}

fn ms(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

fn s(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn bulk(streams: &[Stream], from_s: u64, until_s: u64) -> Load {
    Load::Bulk {
        streams: streams.to_vec(),
        from: s(from_s),
        until: s(until_s),
    }
}

fn no_harm_targets() -> Vec<Target> {
    vec![
        GoodputMbit.at_least(0.98).times(Stock),
        Retransmissions.at_most(1.25).times(Stock),
        Timeouts.at_most(1.0).times(Stock),
        LossProbes.at_most(1.0).times(Stock),
    ]
}

struct Catalogue<'a> {
    sender: &'a str,
    cases: Vec<Case>,
}

impl Catalogue<'_> {
    fn add(&mut self, name: &str, description: &str, link: Option<LinkConfig>) -> &mut Case {
        self.cases.push_mut(Case {
            name: format!("{name}/{}", self.sender),
            description: description.into(),
            ..Case::new(link, Load::download(s(10)), self.sender)
        })
    }

    fn is_bbr(&self) -> bool {
        self.sender.starts_with("bbr")
    }

    /// BBR's window is only a cap on its pacing, so there is nothing to estimate.
    fn window_target(&self) -> Option<Target> {
        (!self.is_bbr()).then(|| CwndErrorPercent.at_most(15.0))
    }

    fn two_way_load_and_cake(&mut self) {
        let both_ways = bulk(
            &[[Stream::DOWNLOAD; 4], [Stream::UPLOAD; 4]].concat(),
            0,
            10,
        );
        let [off, on, aggressive] =
            [AckFilter::Off, AckFilter::On, AckFilter::Aggressive].map(Cake);
        let (link, about) = (thin(30, 1000, 50), "30/1 Mbit/s, 50 ms, 4 flows each way");

        let description = format!("{about}, 200 ms drop-tail uplink");
        let case = self.add("two-way/30-1", &description, Some(link.clone()));
        case.load = both_ways.clone();
        case.targets = vec![
            GoodputMbit.at_least(0.95).times(Stock),
            UploadMbit.at_least(1.8).times(Stock),
        ];

        let description = "30/0.3 Mbit/s, 50 ms; the shaper runs without CAKE";
        let case = self.add("cake/30-0.3", description, Some(thin(30, 300, 50)));
        case.peers = vec![on.clone(), aggressive.clone(), Stock];
        for peer in [&on, &aggressive] {
            case.targets
                .push(GoodputMbit.at_least(1.0).times(peer.clone()));
            case.targets.push(Acks.at_most(0.25).times(peer.clone()));
        }

        let description = format!("{about}; the shaper runs over CAKE with its filter off");
        let case = self.add("cake/30-1-two-way", &description, Some(link));
        (case.load, case.over_cake) = (both_ways, true);
        case.peers = vec![aggressive.clone(), on, off];
        case.targets = vec![
            GoodputMbit.at_least(1.0).times(aggressive.clone()),
            UploadMbit.above(1.0).times(aggressive),
        ];
    }

    fn wide_links(&mut self) {
        let window = self.window_target();
        let case = self.add("wide/50-50", "50/50 Mbit/s, 40 ms", Some(symmetric(50, 40)));
        case.targets = no_harm_targets();
        case.targets
            .extend(window.into_iter().chain([InKernelPercent.at_least(90.0)]));

        let mut link = symmetric(100, 10)
            .with_buffer(Down, ms(50))
            .with_buffer(Up, ms(50));
        link.medium = Medium::HalfDuplex {
            frame_overhead: Duration::from_micros(80),
        };
        let about = "100 Mbit/s half duplex, 80 µs per frame, 10 ms, 50 ms buffers, 5 s";
        let case = self.add("wide/half-duplex", about, Some(link));
        case.load = Load::download(s(5));
        case.targets = vec![GoodputMbit.at_least(1.2).times(Stock)];

        let link = symmetric(100, 1)
            .with_buffer(Down, ms(20))
            .with_buffer(Up, ms(20));
        let case = self.add(
            "wide/lan",
            "100/100 Mbit/s, 1 ms, 20 ms buffers, 5 s",
            Some(link),
        );
        case.load = Load::download(s(5));
        case.targets = vec![
            GoodputMbit.at_least(0.99).times(Stock),
            Acks.at_most(0.07).times(Stock),
        ];

        let about = "20/20 Mbit/s, 40 ms, beside an unshaped host's download, 20 s";
        let case = self.add("wide/share", about, Some(symmetric(20, 40)));
        case.load = bulk(&[Stream::DOWNLOAD, Stream::RIVAL], 0, 20);
        case.targets = vec![SharePercent.at_least(40.0), SharePercent.at_most(60.0)];

        let case = self.add("veth/unlimited", "a veth pair with no limit, 2 s", None);
        case.load = Load::download(s(2));
        case.targets = vec![GoodputMbit.at_least(0.97).times(Stock)];
    }

    /// One factor at a time departs from 20/20 Mbit/s at 40 ms.
    fn no_harm(&mut self) {
        let base = || symmetric(20, 40);
        let mut add = |name: &str, about: &str, link, seconds| {
            let about = format!("20/20 Mbit/s, {about}");
            let case = self.add(&format!("harm/{name}"), &about, Some(link));
            (case.load, case.targets) = (Load::download(s(seconds)), no_harm_targets());
        };
        for bdp in [0.1, 0.5, 2.0, 8.0] {
            let link = base().with_buffer(Down, ms(40).mul_f64(bdp));
            add(
                &format!("buffer-{bdp}bdp"),
                &format!("40 ms, buffer of {bdp} BDP"),
                link,
                10,
            );
        }
        for (rtt_ms, seconds) in [(1, 10), (10, 10), (150, 10), (600, 20)] {
            let about = format!("{rtt_ms} ms, {seconds} s");
            add(
                &format!("rtt-{rtt_ms}ms"),
                &about,
                symmetric(20, rtt_ms),
                seconds,
            );
        }
        for loss in [Percent(0.1), Percent(1.0)] {
            let about = format!("40 ms, {loss} of data lost");
            add(
                &format!("loss-{}", loss.0),
                &about,
                base().with_loss(Down, loss),
                10,
            );
        }
        add(
            "ack-loss",
            "40 ms, 5% of ACKs lost",
            base().with_loss(Up, Percent(5.0)),
            10,
        );

        let mut link = symmetric(20, 10);
        let (usual, stall) = (link.paths.up.delay.at(Duration::ZERO), ms(20));
        for at in (1..10).map(s) {
            let delay = link.paths.up.delay.then(at, usual + stall);
            link.paths.up.delay = delay.then(at + stall, usual);
        }
        let about = "10 ms, ACKs 20 ms late for 20 ms of each second";
        add("hiccups", about, link, 10);

        let mut link = base().with_buffer(Down, ms(10)).with_jitter(Up, ms(10));
        let about = "40 ms, buffer of 0.25 BDP, the uplink's turns up to 10 ms apart";
        add("jitter", about, link.clone(), 10);

        let usual = link.paths.up.delay.at(Duration::ZERO);
        let delay = link.paths.up.delay.then(ms(600), usual + stall);
        link.paths.up.delay = delay.then(ms(800), usual);
        let about = "as jitter, and once ACKs are 20 ms late for 200 ms";
        add("jitter-hiccup", about, link, 20);

        let mut link = base();
        link.paths.down.reordering = Reordering {
            share: Percent(1.0),
            extra_delay: ms(5),
        };
        add("reordering", "40 ms, 1% of data 5 ms late", link, 10);

        let mut link = base();
        link.paths.down.rate = link
            .paths
            .down
            .rate
            .then(s(3), Rate::mbit(40))
            .then(s(6), Rate::mbit(10));
        add(
            "rate-steps",
            "40 ms, down 40 Mbit/s from 3 s and 10 Mbit/s from 6 s",
            link,
            10,
        );
    }

    /// At this rate a hold of a millisecond already makes a burst of a dozen segments.
    fn fast_and_shallow(&mut self) {
        let link = symmetric(150, 40).with_buffer(Down, ms(4));
        let about = "150/150 Mbit/s, 40 ms, buffer of 0.1 BDP";
        self.add("harm/fast-0.1bdp", about, Some(link)).targets = no_harm_targets();
    }

    fn short_transfers(&mut self) {
        let mut add = |name: &str, about: String, load| {
            let about = format!("50/50 Mbit/s, 40 ms, {about}");
            let case = self.add(&format!("short/{name}"), &about, Some(symmetric(50, 40)));
            (case.load, case.targets) = (load, vec![CompletionMs.at_most(1.02).times(Stock)]);
        };
        let files = [
            ("10kB", 10, 5),
            ("100kB", 100, 5),
            ("1MB", 1000, 3),
            ("10MB", 10_000, 1),
        ];
        for (name, kilobytes, count) in files {
            let load = Load::Files {
                bytes: kilobytes * 1000,
                count,
            };
            add(
                name,
                format!("{count} × {name}, each over a new connection"),
                load,
            );
        }
        for (kilobytes, count) in [(1, 20), (50, 20), (500, 10)] {
            let exchange = Exchange {
                request_bytes: 200,
                response_bytes: kilobytes * 1000,
                count,
            };
            let about = format!("{count} requests for {kilobytes} kB over one connection");
            add(
                &format!("requests-{kilobytes}kB"),
                about,
                Load::Exchange(exchange),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_case_has_its_own_name_and_runs_the_peers_that_its_targets_name() {
        let mut names = HashSet::new();
        for case in cases("cubic") {
            assert!(!case.targets.is_empty(), "{}", case.name);
            for peer in case
                .targets
                .iter()
                .filter_map(|target| target.times.as_ref())
            {
                assert!(case.peers.contains(peer), "{} lacks {peer}", case.name);
            }
            assert!(names.insert(case.name));
        }
    }
}
