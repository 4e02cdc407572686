//! Bounds the work and the memory of `forEachPod`, which are items times the pods that they select.

use p4k_artifact::Interface;

/// What a pipeline may expand beyond what its tables hold, which its namespace's quota has paid for.
const SPARE_EXPANSIONS: usize = 1_000_000;

/// A pipeline's expansions, as one object finds and leaves them. The oldest object spends first.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub limit: usize,
    available: usize,
    spent: usize,
    ran_short: bool,
}

impl Budget {
    pub fn of(interface: &Interface) -> Self {
        let limit =
            SPARE_EXPANSIONS + interface.tables.iter().map(|table| table.size as usize).sum::<usize>();
        Self { limit, available: limit, spent: 0, ran_short: false }
    }

    /// Returns whether there was enough.
    pub fn spend(&mut self, expansions: usize) -> bool {
        let is_enough = self.spent + expansions <= self.available;
        self.spent += if is_enough { expansions } else { 0 };
        self.ran_short |= !is_enough;
        is_enough
    }

    /// What the next object finds, once one has spent as `used` did.
    pub fn after(self, used: Self) -> Self {
        Self { available: self.available - used.spent, ..self }
    }

    /// Whether an object that spent this would do just the same with `other`.
    pub fn is_as_good_as(self, other: Self) -> bool {
        if self.ran_short { self.available == other.available } else { self.spent <= other.available }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn objects_share_it_and_one_that_ran_short_tries_again_with_more() {
        let whole = Budget::of(&Interface::default());
        let mut first = whole;
        assert!(first.spend(600_000));
        let mut second = whole.after(first);
        assert!(!second.spend(600_000) && second.spend(400_000));
        assert!(second.is_as_good_as(whole.after(first)) && !second.is_as_good_as(whole));
        assert!(!first.is_as_good_as(whole.after(first)));
    }
}
