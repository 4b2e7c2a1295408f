//! `ack-shaper demo`.

use std::time::Duration;

use ack_shaper_core::Policy;
use ack_shaper_lab::bench::{Awake, Case, Figures, Load, Metric, Run, ShaperCommand, Variant};
use ack_shaper_lab::link::{Direction, LinkConfig};
use ack_shaper_lab::table::{Table, figure};
use ack_shaper_lab::testbed::{Family, Hosts};
use ack_shaper_lab::units::{Percent, Rate, Time};
use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::bench::{congestion_control, this_binary};
use crate::output;

const ROWS: [(Metric, &str); 6] = [
    (Metric::GoodputMbit, "goodput (Mbit/s)"),
    (Metric::Acks, "ACKs on the wire"),
    (Metric::AcksPer100Segments, "ACKs per 100 segments"),
    (Metric::UpQueueMs, "uplink queue (ms)"),
    (Metric::DownQueueMs, "downlink queue (ms)"),
    (Metric::Retransmissions, "retransmissions"),
];

/// Download over an emulated link, without and with the shaper
///
/// Both ends are the kernel's own TCP, in network namespaces that vanish when the demo ends. Your
/// interfaces are not touched. Needs root.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  sudo ack-shaper demo
  sudo ack-shaper demo --down 24mbit --up 256kbit --rtt 80ms --sender bbr
  sudo ack-shaper demo --up 100mbit --down-buffer 300ms --low-latency")]
pub struct Args {
    /// The downlink's rate
    #[arg(long, value_name = "RATE", default_value = "100mbit")]
    down: Rate,
    /// The uplink's rate
    #[arg(long, value_name = "RATE", default_value = "1mbit")]
    up: Rate,
    /// The round-trip time with empty queues
    #[arg(long, value_name = "TIME", default_value = "40ms")]
    rtt: Time,
    /// How long the downlink's full queue takes to drain [default: the RTT]
    #[arg(long, value_name = "TIME")]
    down_buffer: Option<Time>,
    /// How long the uplink's full queue takes to drain
    #[arg(long, value_name = "TIME", default_value = "200ms")]
    up_buffer: Time,
    /// The share of the downlink's frames that is lost at random
    #[arg(long, value_name = "PERCENT", default_value = "0%")]
    loss: Percent,
    /// The sender's congestion control, such as cubic, reno, bbr or cubic-paced
    #[arg(long, value_name = "NAME", default_value = "cubic", value_parser = congestion_control)]
    sender: String,
    /// Download over IPv6
    #[arg(long)]
    ipv6: bool,
    /// How long each download lasts
    #[arg(long, value_name = "TIME", default_value = "10s")]
    time: Time,
    /// The shaper's policy
    #[arg(long, default_value = "auto")]
    policy: Policy,
    /// Also keep the downlink's queue short
    #[arg(long)]
    low_latency: bool,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let case = args.case()?;
    // A lack of root or of the sender shows now, before anything is announced.
    Hosts::veth()?.connect(case.family, &case.sender)?;
    if !args.json {
        output::line(args.description())?;
    }
    let shaper = this_binary(Vec::new())?;
    let _awake = Awake::during(&case);
    let stock = download(&case, &Variant::Stock, &shaper, args.time)?;
    let shaped = download(
        &case,
        &Variant::Shaped(args.policy.to_string()),
        &shaper,
        args.time,
    )?;
    if args.json {
        output::json(&serde_json::json!({ "stock": stock, "shaped": shaped }))?;
    } else {
        output::write(format!("\n{}", comparison(&stock, &shaped)))?;
    }
    if [Metric::LatenessMs, Metric::WakeDelayMs]
        .iter()
        .flat_map(|metric| stock.get(metric).into_iter().chain(shaped.get(metric)))
        .any(|&late_ms| late_ms > ack_shaper_lab::bench::OVERLOAD_LATENESS_MS)
    {
        output::note("note: the CPU could not keep up with this link, so the figures are rough");
    }
    Ok(())
}

impl Args {
    fn case(&self) -> Result<Case> {
        let (rtt, time) = (self.rtt.0, self.time.0);
        ensure!(rtt <= Duration::from_secs(5), "--rtt must be at most 5s");
        ensure!(
            self.loss.0 <= 20.0,
            "--loss must be at most 20%: beyond that TCP hardly runs"
        );
        ensure!(
            time >= Duration::from_millis(200),
            "--time must be at least 200ms"
        );
        ensure!(time >= 2 * rtt, "--time must be at least twice the RTT");
        let link = LinkConfig::new(self.down, self.up, rtt)
            .with_buffer(Direction::Down, self.down_buffer.unwrap_or(self.rtt).0)
            .with_buffer(Direction::Up, self.up_buffer.0)
            .with_loss(Direction::Down, self.loss);
        Ok(Case {
            family: if self.ipv6 { Family::V6 } else { Family::V4 },
            low_latency: self.low_latency,
            ..Case::new(Some(link), Load::download(time), &self.sender)
        })
    }

    fn description(&self) -> String {
        let Self {
            down,
            up,
            rtt,
            up_buffer,
            sender,
            time,
            ..
        } = self;
        let loss = if self.loss.0 > 0.0 {
            format!(", {} loss", self.loss)
        } else {
            String::new()
        };
        let family = if self.ipv6 { " over IPv6" } else { "" };
        format!(
            "Link: {down} down, {up} up, {rtt} round trip, {up_buffer} uplink buffer{loss}\n\
             Downloading{family} from a {sender} sender for {time}, without and then with the shaper"
        )
    }
}

/// Runs one download under a progress bar, which shows only on a terminal.
fn download(case: &Case, variant: &Variant, shaper: &ShaperCommand, time: Time) -> Result<Figures> {
    let style = ProgressStyle::with_template("{prefix:6} [{bar:30}] {msg}")?.progress_chars("=> ");
    let name = if *variant == Variant::Stock {
        "stock"
    } else {
        "shaped"
    };
    let bar = ProgressBar::new(time.0.as_millis() as u64)
        .with_style(style)
        .with_prefix(name);
    let mut acks = 0;
    let figures = Run {
        case,
        variant,
        seed: 1,
        shaper,
        is_traced: false,
    }
    .measure(&mut |tick| {
        acks += tick.wire.traffic.up.pure_acks;
        bar.set_message(format!(
            "{:>5} Mbit/s {acks:>7} ACKs",
            figure(tick.goodput_mbit)
        ));
        bar.set_position(tick.at.as_millis() as u64);
    });
    bar.finish_and_clear();
    if let Ok(Some(&goodput)) = figures
        .as_ref()
        .map(|figures| figures.get(&Metric::GoodputMbit))
    {
        output::note(format!("{name}: {} Mbit/s", figure(goodput)));
    }
    figures
}

fn comparison(stock: &Figures, shaped: &Figures) -> Table {
    let mut table = Table::new(["", "stock", "shaped", "change"]);
    for (metric, label) in ROWS {
        let Some((&before, &after)) = stock.get(&metric).zip(shaped.get(&metric)) else {
            continue;
        };
        let change = match metric {
            Metric::GoodputMbit | Metric::Acks | Metric::AcksPer100Segments if before > 0.0 => {
                format!("{:+.0}%", 100.0 * (after / before - 1.0))
            }
            _ => String::new(),
        };
        table.push([
            label,
            &metric.format(before),
            &metric.format(after),
            &change,
        ]);
    }
    table
}
