//! The no-harm cases beside an upload.

use std::time::Duration;

use super::{Catalogue, bulk, ms, no_harm_targets, s};
use crate::bench::case::Stream;
use crate::bench::links::{symmetric, thin};
use crate::link::Direction::{Down, Up};

impl Catalogue<'_> {
    /// The uplink's queue is not made of ACKs, so no hold can drain it.
    pub(super) fn beside_an_upload(&mut self) {
        let mut add = |name: &str, link, about: &str, seconds| {
            let about = format!("{about}, beside one upload");
            let case = self.add(&format!("harm/{name}"), &about, Some(link));
            case.load = bulk(&[Stream::DOWNLOAD, Stream::UPLOAD], 0, seconds);
            case.targets = no_harm_targets();
        };
        add("upload-20-20", symmetric(20, 40), "20/20 Mbit/s, 40 ms", 10);
        let about = "20/5 Mbit/s, 40 ms, 200 ms uplink buffer";
        add("upload-20-5", thin(20, 5000, 40), about, 10);
        let link = || thin(50, 1000, 30).with_buffer(Down, ms(15));
        let about = "50/1 Mbit/s, 30 ms, buffer of 0.5 BDP, 200 ms uplink buffer";
        add("upload-50-1", link(), about, 10);
        // Time enough for stock's ACKs to crowd the upload out.
        add("long-upload-50-1", link(), about, 60);

        let mut add = |name: &str, downloads: usize, lead: u64, seconds: u64| {
            let began = match lead {
                0 => "begins a round trip later".to_owned(),
                _ => format!("began {lead} s earlier"),
            };
            let about = format!("{about}, {downloads} down, beside an upload that {began}");
            let case = self.add(&format!("harm/{name}-50-1"), &about, Some(link()));
            // Unless it starts at zero, each flow shakes hands when the one before it has started.
            let start = 1 + lead;
            let stream = |start, stream| Stream {
                start: s(start),
                ..stream
            };
            let mut streams = vec![stream(start, Stream::DOWNLOAD); downloads];
            streams.push(stream(1, Stream::UPLOAD));
            case.load = bulk(&streams, start, start + seconds);
            case.targets = no_harm_targets();
        };
        // These downloads never see the path without the upload's queue.
        add("early-upload", 1, 5, 30);
        add("early-upload-brief", 1, 3, 10);
        add("early-upload-pair", 2, 3, 10);
        // These meet its first window in their slow start.
        add("late-upload", 1, 0, 10);
        add("late-upload-pair", 2, 0, 10);
    }

    /// The download is running, with few ACKs, when the upload's first window stops them.
    pub(super) fn interrupted_by_an_upload(&mut self) {
        let mut add = |name: &str, link, about: &str, start: Duration, seconds| {
            let about = format!("{about}, an upload begins after {} s", start.as_secs_f64());
            let case = self.add(&format!("harm/mid-upload-{name}"), &about, Some(link));
            let upload = Stream {
                start,
                ..Stream::UPLOAD
            };
            case.load = bulk(&[Stream::DOWNLOAD, upload], 0, seconds);
            case.targets = no_harm_targets();
        };
        let about = "30/1 Mbit/s, 50 ms, 200 ms uplink buffer";
        add("30-1", thin(30, 1000, 50), about, s(3), 12);
        let batched = thin(30, 1000, 50).with_jitter(Down, ms(4));
        let about = format!("{about}, the downlink's turns up to 4 ms apart");
        add("30-1-batches", batched, &about, s(3), 12);
        // This uplink is barely slow enough to pace the sender.
        let about = "40/2.5 Mbit/s, 40 ms, 200 ms uplink buffer";
        add("40-2.5", thin(40, 2500, 40), about, s(2), 10);
        // Here the download is still in slow start, and it overflows the buffer 3 s later.
        let far = thin(25, 1000, 600)
            .with_buffer(Down, ms(150))
            .with_buffer(Up, ms(300));
        let about = "25/1 Mbit/s, 600 ms, buffer of 0.25 BDP, 300 ms uplink buffer";
        add("25-1-far", far, about, ms(1600), 20);
    }
}
