//! Gives each object an id and an alias.
//!
//! The top byte of an id is the object's kind, and the rest is a hash of its name. A collision takes the next free id.
//!
//! ```text
//! action NoAction  ->  0x01 << 24 | hash("NoAction") & 0xff_ffff  =  21257015
//! ```

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::names;

use crate::info::Preamble;

/// The top byte of an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Action = 0x01,
    Table = 0x02,
    ValueSet = 0x03,
    ControllerHeader = 0x04,
    Profile = 0x11,
    Counter = 0x12,
    DirectCounter = 0x13,
    Meter = 0x14,
    DirectMeter = 0x15,
    Register = 0x16,
    Digest = 0x17,
}

/// Ids depend on names and not on positions, so they survive edits elsewhere in the program.
pub struct Preambles<'a>(BTreeMap<(Kind, &'a str), Preamble>);

impl<'a> Preambles<'a> {
    pub fn new(objects: BTreeSet<(Kind, &'a str)>) -> Self {
        let mut taken = BTreeSet::new();
        let mut preambles = BTreeMap::new();
        for &(kind, name) in &objects {
            let mut ids = (0..).map(|probe| (kind as u32) << 24 | hash(name).wrapping_add(probe) & 0xff_ffff);
            let id = ids.find(|id| taken.insert(*id)).unwrap_or_default();
            let alias = names::shortest(name, objects.iter().map(|(_, name)| *name));

            let preamble = Preamble { id, name: name.into(), alias: alias.into(), annotations: Vec::new() };
            preambles.insert((kind, name), preamble);
        }
        Self(preambles)
    }

    pub fn get(&self, kind: Kind, name: &'a str) -> Option<Preamble> {
        self.0.get(&(kind, name)).cloned()
    }

    pub fn id(&self, kind: Kind, name: &'a str) -> u32 {
        self.0.get(&(kind, name)).map_or(0, |preamble| preamble.id)
    }
}

/// Bob Jenkins's one-at-a-time hash, which gives the ids that p4c gives.
fn hash(name: &str) -> u32 {
    let mix = |hash: u32, byte: u8| {
        let hash = hash.wrapping_add(byte.into()).wrapping_mul(1 + (1 << 10));
        hash ^ hash >> 6
    };
    let hash = name.bytes().fold(0, mix).wrapping_mul(1 + (1 << 3));
    (hash ^ hash >> 11).wrapping_mul(1 + (1 << 15))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_those_that_controllers_already_know() {
        let all = Preambles::new([(Kind::Action, "NoAction"), (Kind::Register, "ingress.reg")].into());
        assert_eq!(all.id(Kind::Action, "NoAction"), 21_257_015);
        assert_eq!(all.id(Kind::Register, "ingress.reg"), 382_856_063);
    }
}
