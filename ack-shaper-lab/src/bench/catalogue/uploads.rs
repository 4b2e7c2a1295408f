//! The no-harm cases beside an upload.

use super::{Catalogue, bulk, ms, no_harm_targets, s};
use crate::bench::case::Stream;
use crate::bench::links::{symmetric, thin};
use crate::link::Direction::Down;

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

    /// The download has filled the link, with few ACKs, when the upload's first window stops them.
    pub(super) fn interrupted_by_an_upload(&mut self) {
        let about = "30/1 Mbit/s, 50 ms, 200 ms uplink buffer, an upload begins after 3 s";
        let case = self.add("harm/mid-upload-30-1", about, Some(thin(30, 1000, 50)));
        let upload = Stream {
            start: s(3),
            ..Stream::UPLOAD
        };
        case.load = bulk(&[Stream::DOWNLOAD, upload], 0, 12);
        case.targets = no_harm_targets();
    }
}
