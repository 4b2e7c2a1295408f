//! The median of a time over the last rounds.

/// More than half of this many rounds must agree on a change.
const ROUNDS: usize = 15;

/// The rounds before the first count as 0.
#[derive(Clone, Debug, Default)]
pub struct Median {
    rounds_ns: [f64; ROUNDS],
    ns: f64,
}

impl Median {
    pub fn note(&mut self, ns: f64) {
        self.rounds_ns.rotate_right(1);
        self.rounds_ns[0] = ns;
        let mut rounds_ns = self.rounds_ns;
        self.ns = *rounds_ns
            .select_nth_unstable_by(ROUNDS / 2, f64::total_cmp)
            .1;
    }

    pub fn ns(&self) -> f64 {
        self.ns
    }
}
