//! The cases in which the uplink cannot carry all of the stack's ACKs.

use super::{Catalogue, bulk, ms, s};
use crate::bench::case::Variant::{Stock, WideUplink};
use crate::bench::case::{Case, Load, Stream};
use crate::bench::links::thin;
use crate::bench::metric::Metric::*;
use crate::link::Direction::{Down, Up};
use crate::testbed::Family;
use crate::units::Rate;

impl Catalogue<'_> {
    fn thin_uplink(&mut self, down_mbit: u64, up_kbit: u64, rtt_ms: u64, ip: Family) -> &mut Case {
        let up_mbit = Rate::kbit(up_kbit).as_mbit();
        let (suffix, note) = if ip == Family::V6 {
            ("-ipv6", ", IPv6")
        } else {
            ("", "")
        };
        let case = self.add(
            &format!("thin/{down_mbit}-{up_mbit}{suffix}"),
            &format!("{down_mbit}/{up_mbit} Mbit/s, {rtt_ms} ms, 200 ms uplink buffer{note}"),
            Some(thin(down_mbit, up_kbit, rtt_ms)),
        );
        case.family = ip;
        case.targets = vec![UpQueueMs.at_most(2.0)];
        case
    }

    pub(super) fn thin_uplinks(&mut self) {
        let near_wide = GoodputMbit.at_least(0.97).times(WideUplink);
        let fewer_acks = |share: f64| AcksPer100Segments.at_most(1.0 - share).times(Stock);
        let (window, in_kernel) = (self.window_target(), InKernelPercent.at_least(90.0));
        for (down_mbit, up_kbit, rtt_ms) in [(100, 1000, 40), (100, 500, 40), (1000, 10_000, 20)] {
            let case = self.thin_uplink(down_mbit, up_kbit, rtt_ms, Family::V4);
            case.peers.push(WideUplink);
            case.targets
                .extend([near_wide.clone(), fewer_acks(0.95), in_kernel.clone()]);
            if up_kbit == 1000 {
                case.targets.push(GoodputMbit.at_least(90.0));
                case.targets.extend(window.clone());
            } else if down_mbit == 1000 {
                case.description += ", 5 s";
                case.load = Load::download(s(5));
                case.targets.push(DaemonCpuPercent.at_most(2.0));
            }
        }
        let case = self.thin_uplink(100, 1000, 40, Family::V6);
        case.targets
            .extend([GoodputMbit.at_least(90.0), fewer_acks(0.9)]);
        for (down_mbit, up_kbit, rtt_ms) in [(24, 256, 80), (50, 400, 25)] {
            let case = self.thin_uplink(down_mbit, up_kbit, rtt_ms, Family::V4);
            case.targets.extend([
                GoodputMbit.at_least(0.9 * down_mbit as f64),
                fewer_acks(0.9),
            ]);
        }
        let about = "50/0.5 Mbit/s, 200 ms, 200 ms uplink buffer";
        let case = self.add("thin/50-0.5-far", about, Some(thin(50, 500, 200)));
        case.peers.push(WideUplink);
        case.targets = vec![UpQueueMs.at_most(2.0), near_wide];
        let link = thin(50, 500, 40).with_jitter(Up, ms(10));
        let about = "50/0.5 Mbit/s, 40 ms, 200 ms uplink buffer, its turns up to 10 ms apart";
        self.add("thin/50-0.5-jitter", about, Some(link)).targets = vec![
            UpQueueMs.at_most(2.0),
            GoodputMbit.at_least(45.0),
            fewer_acks(0.9),
        ];
    }

    /// The stack's ACKs, spaced by the uplink, pace the sender. Fewer ACKs make it send in bursts.
    pub(super) fn small_buffers(&mut self) {
        let far_and_shallow = || thin(50, 1000, 200).with_buffer(Down, ms(20));
        for (name, about, link) in [
            (
                "50-0.5-jitter-shallow",
                "as 50-0.5-jitter, with a downlink buffer of 0.2 BDP",
                thin(50, 500, 40)
                    .with_jitter(Up, ms(10))
                    .with_buffer(Down, ms(8)),
            ),
            (
                "100-1-shallow",
                "as 100-1, with a downlink buffer of 0.1 BDP",
                thin(100, 1000, 40).with_buffer(Down, ms(4)),
            ),
            (
                "50-1-shallow",
                "50/1 Mbit/s, 40 ms, 200 ms uplink buffer, downlink buffer of 0.1 BDP",
                thin(50, 1000, 40).with_buffer(Down, ms(4)),
            ),
            (
                "40-1-shallow",
                "40/1 Mbit/s, 50 ms, 200 ms uplink buffer, downlink buffer of 0.1 BDP",
                thin(40, 1000, 50).with_buffer(Down, ms(5)),
            ),
            (
                "20-0.2-far-shallow",
                "20/0.2 Mbit/s, 200 ms, 200 ms uplink buffer, downlink buffer of 0.1 BDP",
                thin(20, 200, 200).with_buffer(Down, ms(20)),
            ),
            (
                "50-1-far-shallow",
                "50/1 Mbit/s, 200 ms, 200 ms uplink buffer, downlink buffer of 0.1 BDP",
                far_and_shallow(),
            ),
            (
                "50-1-far-shallow-jitter",
                "as 50-1-far-shallow, the uplink's turns up to 10 ms apart",
                far_and_shallow().with_jitter(Up, ms(10)),
            ),
            (
                "50-1-far-shallow-batches",
                "as 50-1-far-shallow, the downlink's turns up to 5 ms apart",
                far_and_shallow().with_jitter(Down, ms(5)),
            ),
            (
                "50-1-far-shallow-stall",
                "as 50-1-far-shallow, and the downlink stalls for 100 ms in slow start",
                far_and_shallow().with_stall(Down, ms(580), ms(100)),
            ),
        ] {
            let case = self.add(&format!("thin/{name}"), about, Some(link));
            case.peers.push(WideUplink);
            case.targets = vec![GoodputMbit.at_least(0.98).times(Stock)];
        }
    }

    /// Each flow draws few ACKs, and only their sum floods the uplink.
    pub(super) fn crowded_uplinks(&mut self) {
        for (down_mbit, up_kbit, flows) in [(100, 1000, 32), (20, 200, 8)] {
            let case = self.thin_uplink(down_mbit, up_kbit, 40, Family::V4);
            let (link, sender) = case.name.rsplit_once('/').unwrap_or_default();
            case.name = format!("{link}-flows-{flows}/{sender}");
            case.description += &format!(", {flows} flows");
            case.load = bulk(&vec![Stream::DOWNLOAD; flows], 0, 10);
            case.peers.push(WideUplink);
            case.targets
                .push(GoodputMbit.at_least(0.97).times(WideUplink));
        }
    }
}
