//! Limits how often items may be repeated. Items times pods could otherwise exhaust an agent's memory.

use p4k_artifact::Interface;

/// A pipeline may expand as often as its tables have room, which the namespace's quota limits, and this much more.
const SPARE_EXPANSIONS: usize = 1_000_000;

/// One object's share of a pipeline's expansions. Objects spend in turn, oldest first.
#[derive(Clone, Copy, Debug)]
pub struct ExpansionBudget {
    /// For the whole pipeline.
    pub limit: usize,
    /// What older objects have left.
    available: usize,
    /// What this object has used of that.
    spent: usize,
    ran_short: bool,
}

impl ExpansionBudget {
    pub fn of(interface: &Interface) -> Self {
        let table_sizes: usize = interface.tables.iter().map(|table| table.size as usize).sum();
        let limit = table_sizes + SPARE_EXPANSIONS;

        Self { limit, available: limit, spent: 0, ran_short: false }
    }

    /// Returns whether there was enough.
    pub fn spend(&mut self, expansions: usize) -> bool {
        if self.spent + expansions > self.available {
            self.ran_short = true;
            return false;
        }

        self.spent += expansions;
        true
    }

    /// The next object's budget, once an object has spent what `used` records.
    pub fn after(self, used: Self) -> Self {
        Self { available: self.available - used.spent, ..self }
    }

    /// Whether the object that spent this budget would resolve the same with `other`.
    pub fn gives_same_result_as(self, other: Self) -> bool {
        if self.ran_short { self.available == other.available } else { self.spent <= other.available }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn objects_share_it_and_one_that_ran_short_tries_again_with_more() {
        let whole = ExpansionBudget::of(&Interface::default());
        let mut first = whole;
        assert!(first.spend(600_000));

        let mut second = whole.after(first);
        assert!(!second.spend(600_000) && second.spend(400_000));
        assert!(second.gives_same_result_as(whole.after(first)) && !second.gives_same_result_as(whole));
        assert!(!first.gives_same_result_as(whole.after(first)));
    }
}
