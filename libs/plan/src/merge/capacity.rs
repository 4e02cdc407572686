//! Refuses, whole, the changes that a table or profile has no room for, so that they displace nothing.

use std::collections::BTreeMap;
use std::fmt::Display;

use p4k_artifact::{Interface, ProfileId, TableId};

use crate::resolve::Content;
use crate::versions::ObjectVersions;
use crate::{Problem, Reason};

/// A selector's weights may add up to this much for each member that it can hold, or to the minimum if that is more.
const WEIGHT_PER_MEMBER: usize = 32;
const MIN_TOTAL_WEIGHT: usize = 1 << 15;

/// Something of limited size that objects share.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Capacity {
    Entries(TableId),
    Members(ProfileId),
    /// The weights of all of a selector's groups, since the kernel lists a member as often as its weight.
    Weights(ProfileId),
}

/// How much of a capacity one version of an object takes.
struct Demand {
    capacity: Capacity,
    amount: usize,
}

/// An object whose change takes more than its earlier version does.
struct Growth {
    object: usize,
    held: usize,
    wanted: Demand,
}

impl Capacity {
    /// How much objects can take in all.
    pub fn room(self, interface: &Interface) -> usize {
        match self {
            Self::Entries(id) => {
                let table = &interface.tables[id.index()];
                (table.size as usize).saturating_sub(table.entries.len())
            }
            Self::Members(id) => interface.profiles[id.index()].size as usize,
            Self::Weights(id) => {
                (Self::Members(id).room(interface) * WEIGHT_PER_MEMBER).max(MIN_TOTAL_WEIGHT)
            }
        }
    }

    /// The problem of an object that there is no room for.
    pub fn exceeded(self, interface: &Interface, detail: impl Display) -> Problem {
        let full = |field, name: &str, size| {
            let message = format!("{name} is full: its size in the program is {size}, and {detail}");
            Problem::new(Reason::TableFull, field, message)
        };

        match self {
            Self::Entries(id) => {
                let table = &interface.tables[id.index()];
                full("spec.entries", &table.name, table.size)
            }
            Self::Members(id) => {
                let profile = &interface.profiles[id.index()];
                full("spec.members", &profile.name, profile.size)
            }
            Self::Weights(_) => {
                let message =
                    format!("a selector's weights add up to at most {}, and {detail}", self.room(interface));
                Problem::new(Reason::TableFull, "spec.groups", message)
            }
        }
    }
}

pub fn refuse_overflow(interface: &Interface, objects: &mut [ObjectVersions]) {
    admit(interface, objects, item_demand);
    admit(interface, objects, weight_demand);
}

/// First every object keeps what it already holds. Then those that grow share what is left, oldest first.
fn admit(interface: &Interface, objects: &mut [ObjectVersions], demand_of: fn(&Content) -> Option<Demand>) {
    let mut used: BTreeMap<Capacity, usize> = BTreeMap::new();
    let mut growing = Vec::new();

    for (object, versions) in objects.iter().enumerate() {
        let Some(wanted) = versions.content().and_then(demand_of) else { continue };

        let held = if versions.can_refuse() {
            let earlier = versions.earlier_content().and_then(demand_of);
            earlier.filter(|earlier| earlier.capacity == wanted.capacity).map_or(0, |earlier| earlier.amount)
        } else {
            wanted.amount
        };

        *used.entry(wanted.capacity).or_default() += held.min(wanted.amount);
        if wanted.amount > held {
            growing.push(Growth { object, held, wanted });
        }
    }

    for Growth { object, held, wanted } in growing {
        let Demand { capacity, amount } = wanted;
        let used = used.entry(capacity).or_default();
        let free = capacity.room(interface).saturating_sub(*used - held);

        if amount <= free {
            *used += amount - held;
        } else {
            let detail = format_args!("this object needs room for {amount} where there is room for {free}");
            objects[object].refuse(capacity.exceeded(interface, detail));
        }
    }
}

fn weight_demand(content: &Content) -> Option<Demand> {
    let Content::Profile(profile) = content else { return None };

    Some(Demand { capacity: Capacity::Weights(profile.profile), amount: profile.total_weight })
}

fn item_demand(content: &Content) -> Option<Demand> {
    match content {
        Content::Table(table) => {
            Some(Demand { capacity: Capacity::Entries(table.table), amount: table.added_entries })
        }
        Content::Profile(profile) => {
            Some(Demand { capacity: Capacity::Members(profile.profile), amount: profile.member_count })
        }
        _ => None,
    }
}
