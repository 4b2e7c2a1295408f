//! The papers' claims that reproduce must go on doing so.

use ack_shaper_lab::experiments::{self, Effort, Lab};

/// Runs an experiment and demands every claim but those that have one of `exempt` in their text.
/// `docs/experiments.md` explains each of those.
fn check(name: &str, effort: Effort, exempt: &[&str]) {
    let [experiment] = experiments::select(&name.replace('_', "-"))[..] else {
        panic!("{name} is not one experiment");
    };
    let mut claims = (experiment.run)(&Lab::new(effort, &|_, _| {}))
        .unwrap()
        .claims;
    for text in exempt {
        let before = claims.len();
        claims.retain(|claim| !claim.paper.contains(text));
        assert!(claims.len() < before, "no claim says {text:?}");
    }
    assert!(!claims.is_empty(), "every claim is exempt");
    claims.retain(|claim| !claim.reproduced);
    assert!(claims.is_empty(), "{claims:#?}");
}

macro_rules! reproduced {
    ($($name:ident: $effort:ident $(except [$($exempt:literal),*])?;)*) => {$(
        #[test]
        fn $name() {
            check(stringify!($name), Effort::$effort, &[$($($exempt),*)?]);
        }
    )*};
}

reproduced! {
    smartack_completion: Quick except ["2-2: sooner", "extended"];
    smartack_timeline: Full;
    smartack_estimate: Full;
    smartack_buffers: Quick except ["7 Mbit/s"];
    smartack_red: Quick except ["different-rtt: smartacking is", "different-rtt: extended"];
    smartack_asymmetric: Full;
    smartack_udp: Quick;
    smartack_parking_lot: Quick except ["fairer than NewReno"];
    allman_tables: Quick except ["short", "gains -9%"];
    allman_competition: Quick except ["LBC is a little faster", "RED: delayed ACKs resend"];
    allman_telnet: Full;
    fack_slow_start: Full;
    fack_lost_opportunity: Quick except ["delayed: Reno"];
    fack_jitter: Quick except ["Reno's link", "all timeouts"];
    westwood_tracking: Full;
    westwood_goodput: Quick;
    accumulate_acks: Quick;
    accumulate_loss: Full;
    accumulate_threshold: Quick;
    accumulate_fairness: Full except ["the first"];
}
