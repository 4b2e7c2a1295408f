//! The cases for `--low-latency`, all but one behind a bloated downlink buffer.

use super::{Catalogue, bulk, ms, s};
use crate::bench::case::Stream;
use crate::bench::case::Variant::Stock;
use crate::bench::links::{symmetric, thin};
use crate::bench::metric::Metric::*;
use crate::bench::metric::Target;
use crate::link::Direction::{Down, Up};
use crate::link::FULL_FRAME_BYTES;
use crate::units::Rate;

/// The part of an IPv4 frame that is payload, given the timestamp option.
const PAYLOAD_SHARE: f64 = 1448.0 / FULL_FRAME_BYTES as f64;

impl Catalogue<'_> {
    pub(super) fn low_latency(&mut self) {
        let bloated = |mbit, rtt_ms| symmetric(mbit, rtt_ms).with_buffer(Down, ms(300));
        let mut add = |name: &str, about: &str, link, load, targets: &[Target]| {
            let about = format!("300 ms buffer, {about}");
            let case = self.add(&format!("low-latency/{name}"), &about, Some(link));
            (case.load, case.low_latency, case.targets) = (load, true, targets.to_vec());
        };
        let short_queue = DownQueueMs.at_most(10.0);
        let as_fast_as_stock = [short_queue.clone(), GoodputMbit.at_least(0.97).times(Stock)];
        for flows in [1, 4, 8] {
            let name = format!("flows-{flows}");
            let about = format!("50/50 Mbit/s, 40 ms, flows: {flows}");
            let load = bulk(&vec![Stream::DOWNLOAD; flows], 0, 10);
            add(&name, &about, bloated(50, 40), load, &as_fast_as_stock);
        }
        for (name, direction) in [("down", Down), ("up", Up)] {
            for (suffix, flows) in [("", 1), ("-4", 4)] {
                let about = format!(
                    "20 Mbit/s, 40 ms, the {name}link's turns up to 10 ms apart, flows: {flows}"
                );
                let link = bloated(20, 40).with_jitter(direction, ms(10));
                let load = bulk(&vec![Stream::DOWNLOAD; flows], 0, 10);
                let name = format!("jitter-{name}{suffix}");
                add(&name, &about, link, load, &as_fast_as_stock);
            }
        }
        // Flows that mistake each other's queue for the path's take a while to fill the buffer.
        for (name, gap_s, start) in [("crowd", 0, "together"), ("arrivals", 1, "a second apart")] {
            let stream = |number: u64| Stream {
                start: s(number * gap_s),
                ..Stream::DOWNLOAD
            };
            let about = format!("20 Mbit/s, 40 ms, 8 flows that start {start}, 20 s");
            let load = bulk(&(0..8).map(stream).collect::<Vec<_>>(), 0, 20);
            add(name, &about, bloated(20, 40), load, &as_fast_as_stock);
        }
        let load = bulk(&[Stream::DOWNLOAD; 8], 0, 20);
        let about = "20 Mbit/s, 200 ms, 8 flows that start together, 20 s";
        add(
            "crowd-far",
            about,
            bloated(20, 200),
            load,
            &as_fast_as_stock,
        );

        // Over a few seconds, one recovery behind this buffer moves stock's goodput by a tenth.
        // So the cases that look at a late stretch compare with what the link can carry.
        let settled = |mbit: u64| {
            [
                short_queue.clone(),
                GoodputMbit.at_least(0.97 * PAYLOAD_SHARE * mbit as f64),
            ]
        };
        let download = [Stream::DOWNLOAD];
        for (name, after) in [("rate-doubles", 40), ("rate-halves", 10)] {
            let mut link = bloated(20, 40);
            link.paths.down.rate = link.paths.down.rate.then(s(4), Rate::mbit(after));
            let about = format!("40 ms, 20 then {after} Mbit/s from 4 s, measured from 6 to 8 s");
            add(name, &about, link, bulk(&download, 6, 8), &settled(after));
        }
        for (name, before, after) in [("rtt-doubles", 40, 80), ("rtt-halves", 80, 40)] {
            let mut link = bloated(20, before);
            for path in [&mut link.paths.down, &mut link.paths.up] {
                path.delay = path.delay.clone().then(s(3), ms(after / 2));
            }
            let about =
                format!("20 Mbit/s, {before} then {after} ms from 3 s, measured from 14 to 18 s");
            add(name, &about, link, bulk(&download, 14, 18), &settled(20));
        }
        let rival = Stream {
            length: Some(s(6)),
            ..Stream::RIVAL
        };
        let load = bulk(
            &[
                rival,
                Stream {
                    start: s(5),
                    ..Stream::DOWNLOAD
                },
            ],
            14,
            18,
        );
        let about = "20 Mbit/s, 40 ms, starting at 5 s behind a download that ends at 6 s, \
                     measured from 14 to 18 s";
        add("late-start", about, bloated(20, 40), load, &settled(20));

        let not_starved = [SharePercent.at_least(10.0)];
        for (name, flows) in [("share", 1), ("share-4", 4)] {
            let about = format!(
                "20 Mbit/s, 40 ms, beside an unshaped host's download, 20 s, flows: {flows}"
            );
            let mut streams = vec![Stream::DOWNLOAD; flows];
            streams.push(Stream::RIVAL);
            let load = bulk(&streams, 0, 20);
            add(name, &about, bloated(20, 40), load, &not_starved);
        }
        let rival = Stream {
            start: s(3),
            ..Stream::RIVAL
        };
        let load = bulk(&[Stream::DOWNLOAD, rival], 10, 25);
        let about = "20 Mbit/s, 150 ms, an unshaped host's download from 3 s, \
                     measured from 10 to 25 s";
        add("share-far", about, bloated(20, 150), load, &not_starved);

        let targets = [&as_fast_as_stock[..], &[UpQueueMs.at_most(10.0)]].concat();
        for flows in [4, 8] {
            let link = thin(30, 300, 40).with_buffer(Down, ms(300));
            let load = bulk(&vec![Stream::DOWNLOAD; flows], 0, 10);
            let about = format!("30/0.3 Mbit/s, 40 ms, {flows} flows");
            add(&format!("thin-{flows}"), &about, link, load, &targets);
        }

        let link = thin(8, 128, 40).with_buffer(Down, ms(300));
        let load = bulk(&[Stream::DOWNLOAD], 0, 10);
        add("thin-slow", "8/0.128 Mbit/s, 40 ms", link, load, &targets);

        let as_fast = [GoodputMbit.at_least(0.97).times(Stock)];
        let link = thin(20, 2000, 40).with_buffer(Down, ms(300));
        let late = Stream {
            start: s(3),
            ..Stream::DOWNLOAD
        };
        let load = bulk(&[Stream::UPLOAD, late], 3, 18);
        let about = "20/2 Mbit/s, 40 ms, a download of 15 s that starts 3 s after an upload";
        add("upload", about, link, load, &as_fast);

        let link = thin(20, 1000, 40).with_buffer(Down, ms(300));
        let foreign = Stream {
            by_neighbour: true,
            start: s(2),
            ..Stream::UPLOAD
        };
        let load = bulk(&[Stream::DOWNLOAD, foreign], 0, 15);
        let about = "20/1 Mbit/s, 40 ms, 15 s, an unshaped host's upload from 2 s";
        let keeps_half = [GoodputMbit.at_least(0.5).times(Stock)];
        add("share-upload", about, link, load, &keeps_half);

        let link = symmetric(20, 40).with_buffer(Down, ms(10));
        let about = "10 ms buffer, 20 Mbit/s, 40 ms";
        let case = self.add("low-latency/small-buffer", about, Some(link));
        (case.low_latency, case.targets) = (true, as_fast.to_vec());
    }
}
