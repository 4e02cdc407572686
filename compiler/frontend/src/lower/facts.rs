//! Constant propagation during lowering: which variables have a known value at one point.
//!
//! ```text
//! i = 0;  j = 1;        { i: 0, j: 1 }
//! if (c) { j = 2; }     { i: 0 }            the branches disagree about j
//! ```
//!
//! This is only what it takes to unroll loops and to index header stacks statically. The back end does
//! the thorough propagation.

use std::collections::BTreeMap;
use std::rc::Rc;

use p4k_ir::VarId;

/// Beyond this the oldest variables are forgotten, so that a branch costs little in a large program.
const REMEMBERED: usize = 256;

type Known = Rc<BTreeMap<VarId, u64>>;

#[derive(Clone, Default)]
pub struct Facts {
    /// Kept apart so that they are never forgotten for lack of room: parsers are unrolled by them.
    stack_indexes: Known,
    others: Known,
}

impl Facts {
    pub fn get(&self, var: VarId) -> Option<u64> {
        self.stack_indexes.get(&var).or_else(|| self.others.get(&var)).copied()
    }

    pub fn set(&mut self, var: VarId, value: Option<u64>, is_stack_index: bool) {
        if self.get(var) == value {
            return;
        }

        let known = Rc::make_mut(if is_stack_index { &mut self.stack_indexes } else { &mut self.others });
        match value {
            Some(value) => known.insert(var, value),
            None => known.remove(&var),
        };
        if !is_stack_index && known.len() > REMEMBERED {
            known.pop_first();
        }
    }

    /// Forgets `first` and each later variable.
    pub fn forget_from(&mut self, first: VarId) {
        for known in [&mut self.stack_indexes, &mut self.others] {
            Rc::make_mut(known).split_off(&first);
        }
    }

    /// The facts that hold where two paths join. `None` is a path that cannot be taken.
    pub fn merge(a: Option<Self>, b: Option<Self>) -> Option<Self> {
        let (mut a, b) = match (a, b) {
            (Some(a), Some(b)) => (a, b),
            (a, b) => return a.or(b),
        };

        for (a, b) in [(&mut a.stack_indexes, &b.stack_indexes), (&mut a.others, &b.others)] {
            if !Rc::ptr_eq(a, b) {
                Rc::make_mut(a).retain(|var, value| b.get(var) == Some(value));
            }
        }
        Some(a)
    }
}
