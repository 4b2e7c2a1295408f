//! Which downloads the [onset](super::onset) of an upload would meet.
//!
//! The [`Crowd`](super::Crowd)'s count rises only once ACKs have queued, and by then the unthinned
//! ones of downloads that start together would have flooded the uplink.

use super::path::Sample;
use crate::Report;

/// From this many downloads on, they stay thinned.
const MANY: usize = 3;
/// A flow that has not paused reports again within this many round trips.
const REPORT_TRIPS: f64 = 2.0;

#[derive(Clone, Debug, Default)]
pub struct Roster([Entry; MANY]);

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    born_ns: u64,
    /// When its next report is due.
    due_ns: u64,
}

impl Roster {
    pub fn note(&mut self, report: &Report, sample: &Sample) {
        let born_ns = report.born_ns;
        let trips_ns = (REPORT_TRIPS * sample.rtt_ns) as u64;
        let due_ns = report.end_ns.saturating_add(trips_ns);
        // The flow's own entry, or else the stalest.
        let entries = self.0.iter_mut();
        if let Some(entry) = entries.min_by_key(|entry| (entry.born_ns != born_ns, entry.due_ns)) {
            *entry = Entry { born_ns, due_ns };
        }
    }

    /// By when all downloads will have reported again, if one or two run now.
    pub fn few_until_ns(&self, now_ns: u64) -> Option<u64> {
        let dues_ns = self.0.iter().map(|entry| entry.due_ns);
        let running = dues_ns.filter(|&due_ns| due_ns > now_ns);
        let are_few = running.clone().count() < MANY;
        running.max().filter(|_| are_few)
    }
}
