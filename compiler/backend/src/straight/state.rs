//! What a straight path knows at one point.

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::VarId;

use super::bits::{self, Bit, Bits};
use super::facts::Facts;
use crate::graph::BlockId;

/// An instruction's block and its position there.
pub type InstId = (BlockId, usize);

/// A header combination: the bounds checks that the parser passes, and how many bytes they come to.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Combination {
    pub checks: Vec<InstId>,
    pub bytes: u32,
}

/// What has a value: a variable of the general program, or a note of what was done to the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Slot {
    Var(VarId),
    EthernetWritten,
    Edited,
    EditedPastEthernet,
}

/// How well a later stage's parser has kept to the headers that are in the frame.
#[derive(Clone, Copy, Default)]
pub struct Reparse {
    /// Where the stage began, and the frame's growth then. Only states that agree in this are compared.
    pub stage: (BlockId, i32),
    /// The loads of just such a header, and the negated number of other loads.
    pub score: (u32, i32),
}

#[derive(Clone, Default)]
pub struct State {
    /// A slot that is absent is zero.
    pub values: BTreeMap<Slot, Bits>,
    pub facts: Facts,
    /// Lower bounds of the variables that hold the frame's length.
    pub at_least: BTreeMap<VarId, u32>,

    /// The start of the frame as the program now sees it. The real frame is still as it arrived.
    pub frame: Vec<Bit>,
    /// How many bytes of the real frame have passed a bounds check.
    pub reached: u32,
    /// How many bytes of the real frame the general program would have made linear.
    pub pulled: u32,
    /// The offset and size of each header in `frame`.
    pub headers: BTreeSet<(u32, u32)>,

    pub parsed: Combination,
    /// The position of `parsed` among the chosen combinations, once the first parser is over.
    pub chosen: Option<usize>,
    pub reparse: Reparse,
    /// The place that the general program can resume from, since nothing unrepeatable has happened since.
    pub checkpoint: Option<usize>,
}

impl State {
    pub fn value(&self, slot: Slot, width: u32) -> Bits {
        self.values.get(&slot).cloned().unwrap_or_else(|| bits::filled(false, width))
    }

    pub fn simplest(&self, bits: &[Bit]) -> Vec<Bit> {
        bits.iter().map(|&bit| self.facts.simplest_but_frame(bit)).collect()
    }

    pub fn frame_bytes(&self) -> u32 {
        self.frame.len() as u32 / 8
    }

    /// How many bytes longer the program takes the frame to be than it is.
    pub fn growth(&self) -> i32 {
        self.frame_bytes() as i32 - self.reached as i32
    }

    /// Adds `growth` bytes at the front of the frame, or removes them.
    pub fn resize(&mut self, growth: i32) {
        let removed = 8 * growth.min(0).unsigned_abs() as usize;
        self.frame.splice(..removed, vec![Bit::Known(false); 8 * growth.max(0) as usize]);

        let moved = |&(offset, size): &(u32, u32)| Some((offset.checked_add_signed(growth)?, size));
        self.headers = self.headers.iter().filter_map(moved).collect();
    }
}
