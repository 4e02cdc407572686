//! Gives each id or cell to the oldest object that asks for it.

use std::fmt::Display;
use std::hash::Hash;

use crate::versions::ObjectVersions;
use crate::{FastMap, Problem};

/// A part of an object that is left out of the plan.
#[derive(Debug)]
pub struct Omission {
    /// The object's position, counting from the oldest.
    pub object: usize,
    pub problem: Problem,
}

/// Objects must claim their keys in order, oldest first.
pub struct Owners<'a, K> {
    objects: &'a [ObjectVersions],
    by_key: FastMap<K, usize>,
    pub omissions: Vec<Omission>,
}

impl<'a, K: Hash + Eq> Owners<'a, K> {
    pub fn new(objects: &'a [ObjectVersions]) -> Self {
        Self { objects, by_key: FastMap::default(), omissions: Vec::new() }
    }

    /// Returns whether `object` gets `key`. If not, records a conflict that names `field` and `what`.
    pub fn claim(&mut self, object: usize, key: K, field: &str, what: impl Display) -> bool {
        let owner = *self.by_key.entry(key).or_insert(object);
        if owner != object {
            self.omit(object, self.objects[owner].conflict(field, what));
        }
        owner == object
    }

    /// Keeps only the first problem of each object.
    pub fn omit(&mut self, object: usize, problem: Problem) {
        if self.omissions.last().is_none_or(|last| last.object != object) {
            self.omissions.push(Omission { object, problem });
        }
    }
}
