//! Gives each object an id and an alias.
//!
//! The top byte of an id is the object's kind, and the rest is its `@id` or a hash of its name. A collision takes the
//! next free id.
//!
//! ```text
//! action NoAction  ->  0x01 << 24 | hash("NoAction") & 0xff_ffff  =  21257015
//! ```

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::declarations::{Member, Object, ObjectKind};
use p4k_artifact::names;

/// Ids depend on names and not on positions, so they survive edits elsewhere in the program.
pub struct ObjectIds<'a> {
    objects: &'a [Object],
    ids: BTreeMap<(ObjectKind, &'a str), u32>,
}

impl<'a> ObjectIds<'a> {
    pub fn new(objects: &'a [Object]) -> Self {
        let mut taken = BTreeSet::new();
        let mut ids = BTreeMap::new();
        let mut unnumbered = Vec::new();
        for object in objects {
            match object.wanted_id().filter(|id| taken.insert(*id)) {
                Some(id) => _ = ids.insert((object.kind, &*object.name), id),
                None => unnumbered.push(object),
            }
        }

        unnumbered.sort_by_key(|object| object.published_name());
        for object in unnumbered {
            let first = hash(object.published_name());
            let mut probes =
                (0..).map(|step| (object.kind as u32) << 24 | first.wrapping_add(step) & 0xff_ffff);
            ids.insert((object.kind, &*object.name), probes.find(|id| taken.insert(*id)).unwrap_or_default());
        }
        Self { objects, ids }
    }

    /// Takes the name that the interface has. Zero for an object that is not described.
    pub fn get(&self, kind: ObjectKind, name: &str) -> u32 {
        self.ids.get(&(kind, name)).copied().unwrap_or(0)
    }

    pub fn alias<'o>(&self, object: &'o Object) -> &'o str {
        names::shortest(object.published_name(), self.objects.iter().map(Object::published_name))
    }
}

/// The ids of keys, parameters or fields. Those with no `@id` count up from 1, and pass over the ids that are taken.
pub fn member_ids(members: &[Member]) -> Vec<u32> {
    let mut taken = BTreeSet::new();
    let wanted =
        Vec::from_iter(members.iter().map(|member| member.wanted_id().filter(|id| taken.insert(*id))));

    let mut next = 1;
    let choose = |wanted| {
        if let Some(id) = wanted {
            next += 1;
            return id;
        }
        while !taken.insert(next) {
            next += 1;
        }
        next
    };
    wanted.into_iter().map(choose).collect()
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
        let objects = [(ObjectKind::Action, "NoAction"), (ObjectKind::Register, "ingress.reg")];
        let objects = objects.map(|(kind, name)| Object::new(kind, name, &[]));
        let all = ObjectIds::new(&objects);
        assert_eq!(all.get(ObjectKind::Action, "NoAction"), 21_257_015);
        assert_eq!(all.get(ObjectKind::Register, "ingress.reg"), 382_856_063);
    }
}
