//! The same download in every form that a file can take, whole or not.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use pcap_file::pcap::{PcapHeader, PcapTsResolution};
use pcap_file::{DataLink, Endianness};

use super::traffic::{
    DOWNLOAD, Download, Packet, ethernet, framed, pcap, pcap_with, pcapng, sll, sll2,
};
use super::{assert_warns, read, replay};
use crate::analyze::Findings;

fn packets() -> Vec<Packet> {
    Download {
        segments: 400,
        ..DOWNLOAD
    }
    .packets()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn error_for(file: &[u8]) -> String {
    read(file).unwrap_err().to_string()
}

#[test]
fn every_file_format_gives_the_same_findings() {
    let packets = packets();
    let expected = replay(DataLink::RAW, &packets);
    assert_eq!((expected.tcp_packets, expected.pure_acks), (604, 201));
    for endianness in [Endianness::Big, Endianness::Little] {
        let classic =
            [PcapTsResolution::MicroSecond, PcapTsResolution::NanoSecond].map(|ts_resolution| {
                let header = PcapHeader {
                    datalink: DataLink::RAW,
                    ts_resolution,
                    endianness,
                    ..PcapHeader::default()
                };
                pcap_with(header, &packets)
            });
        let (early, late) = packets.split_at(300);
        let sections = [pcapng(endianness, early), pcapng(Endianness::Little, late)].concat();
        for file in classic
            .into_iter()
            .chain([pcapng(endianness, &packets), sections])
        {
            let (head, tail) = file.split_at(1000);
            for form in [gzip(&file), [gzip(head), gzip(tail)].concat(), file] {
                assert_eq!(read(form.as_slice()).unwrap(), expected);
            }
        }
    }
}

#[test]
fn a_pipe_that_delivers_single_bytes_gives_the_same_findings() {
    struct Trickle<'a>(&'a [u8]);
    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(1).read(buffer)
        }
    }
    let file = pcapng(Endianness::Little, &packets());
    assert_eq!(
        read(Trickle(&file)).unwrap(),
        read(file.as_slice()).unwrap()
    );
}

#[test]
fn every_link_type_gives_the_same_flow() {
    let pppoe = [0x11, 0, 0, 1, 0, 0, 0, 0x21];
    let headers = [
        (DataLink::ETHERNET, ethernet(&[8, 0])),
        (DataLink::ETHERNET, ethernet(&[0x81, 0, 0, 7, 8, 0])),
        (
            DataLink::ETHERNET,
            ethernet(&[0x88, 0xa8, 0, 9, 0x81, 0, 0, 7, 8, 0]),
        ),
        (
            DataLink::ETHERNET,
            [&ethernet(&[0x81, 0, 0, 7, 0x88, 0x64])[..], &pppoe].concat(),
        ),
        (DataLink::PPP_ETHER, pppoe.to_vec()),
        (DataLink::PPP, vec![0xff, 3, 0, 0x21]),
        (DataLink::PPP, vec![0x21]),
        (DataLink::NULL, vec![2, 0, 0, 0]),
        (DataLink::IPV4, Vec::new()),
        (DataLink::LINUX_SLL, sll(false)),
        (
            DataLink::LINUX_SLL,
            [&sll(false)[..14], &[0x81, 0, 0, 7, 8, 0]].concat(),
        ),
        (DataLink::LINUX_SLL2, sll2(2, false)),
    ];
    let essence = |findings: Findings| {
        let flow = &findings.flows[0];
        let counts = [
            findings.tcp_packets,
            findings.pure_acks,
            flow.savings.acks_out,
        ];
        (
            counts,
            flow.local,
            flow.savings.bytes_received,
            flow.cwnd_est,
            findings.warnings,
        )
    };
    let packets = packets();
    let expected = essence(replay(DataLink::RAW, &packets));
    for (link, header) in headers {
        let findings = replay(link, &framed(&packets, |_| header.clone()));
        assert_eq!(essence(findings), expected, "{link:?} {header:x?}");
    }
}

#[test]
fn a_capture_cut_off_in_its_last_packet_gives_results_and_a_warning() {
    let packets = &packets()[..10];
    let last_len = packets[9].bytes.len();
    for file in [
        pcap(DataLink::RAW, packets),
        pcapng(Endianness::Little, packets),
    ] {
        for missing in [1, 4, last_len, last_len + 15] {
            let findings = read(&file[..file.len() - missing]).unwrap();
            assert_eq!((findings.tcp_packets, &findings.damage), (9, &None));
            assert_warns(&findings, "cut off in its last packet");
        }
    }
}

#[test]
fn a_gzipped_capture_that_is_cut_off_gives_what_it_holds() {
    let file = gzip(&pcap(DataLink::RAW, &packets()));
    let findings = read(&file[..file.len() / 2]).unwrap();
    assert!(
        (200..400).contains(&findings.tcp_packets),
        "{}",
        findings.tcp_packets
    );
    assert_warns(&findings, "cut off");
}

#[test]
fn damage_in_the_middle_keeps_what_came_before_and_is_named() {
    let packets = packets();
    let intact = pcapng(Endianness::Little, &packets[..100]).len();
    let mut file = pcapng(Endianness::Little, &packets);
    file[intact + 4] ^= 1;
    let findings = read(file.as_slice()).unwrap();
    assert_eq!(findings.tcp_packets, 100);
    assert!(findings.damage.unwrap().contains("multiple of 4"));

    // A record that claims 4 GB must not be waited for, or pass for the end of the file.
    let start = [
        pcap(DataLink::RAW, &packets[..100]),
        vec![0; 8],
        vec![0xff; 8],
    ]
    .concat();
    let findings = read(start.as_slice().chain(io::repeat(0))).unwrap();
    assert_eq!(findings.tcp_packets, 100);
    assert!(findings.damage.unwrap().contains("impossible length"));
}

#[test]
fn a_file_that_is_no_capture_gets_an_error_that_says_so() {
    let cases: [(&[u8], &str); 6] = [
        (b"", "empty"),
        (b"12:00:01.000 IP 192.0.2.1.443 > 192.0.2.2", "`-w FILE`"),
        (b"\x7fELF\x02\x01\x01\0", "not a pcap or pcapng capture"),
        (&gzip(b"\x89PNG\r\n"), "not a pcap or pcapng capture"),
        (b"\x28\xb5\x2f\xfd\0\0", "zstd -dc"),
        (&pcap(DataLink::RAW, &[])[..20], "inside its file header"),
    ];
    for (file, words) in cases {
        assert!(error_for(file).contains(words), "{}", error_for(file));
    }
    assert!(error_for(&pcap(DataLink::IEEE802_11_RADIOTAP, &packets())).contains("monitor mode"));
}

#[test]
fn a_capture_without_packets_has_no_verdict() {
    assert!(
        replay(DataLink::RAW, &[])
            .to_string()
            .contains("No verdict")
    );
}

#[test]
fn a_snap_length_that_cuts_headers_or_options_gets_a_warning() {
    // Long enough to outlast slow start, in which a download like this keeps its ACKs.
    let snapped = |length: usize| {
        let mut packets = DOWNLOAD.packets();
        packets
            .iter_mut()
            .for_each(|packet| packet.bytes.truncate(length));
        replay(DataLink::RAW, &packets)
    };
    assert_eq!(snapped(40).pure_acks, 1001);
    let saved = |findings: Findings| findings.downloads.savings.acks_saved;
    assert!(
        2 * saved(snapped(52)) > saved(snapped(100)),
        "only the SYNs lose options"
    );
    assert_warns(&snapped(40), "3004 packets with TCP options cut off");
    assert_warns(&snapped(30), "3004 packets left out");
}

#[test]
fn a_capture_stripped_of_payloads_and_their_lengths_gives_the_same_findings() {
    let mut stripped = packets();
    for packet in &mut stripped {
        packet.wire_len = packet.bytes.len() as u32;
    }
    assert_eq!(
        replay(DataLink::RAW, &stripped),
        replay(DataLink::RAW, &packets())
    );
}

#[test]
fn no_corruption_makes_it_panic_or_invent_packets() {
    let packets = &packets()[..120];
    let files = [
        pcap(DataLink::RAW, packets),
        pcapng(Endianness::Big, packets),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..400 {
        let mut file = files[round % 2].clone();
        for _ in 0..random.usize(1..30) {
            let index = random.usize(..file.len());
            file[index] = random.u8(..);
        }
        if let Ok(findings) = read(file.as_slice()) {
            let savings = findings.downloads.savings;
            assert_eq!(savings.acks_in, savings.acks_out + savings.acks_saved);
            assert!(findings.pure_acks <= findings.tcp_packets && findings.tcp_packets <= 120);
            assert!(findings.to_string().contains("flow"));
        }
    }
}
