//! Refuses, whole, the changes that a table or profile has no room for, so that they displace nothing.

use std::collections::{BTreeMap, HashSet};

use p4k_artifact::state::Target;
use p4k_artifact::{Interface, ProfileId, TableId};

use crate::choice::Choice;
use crate::resolve::Content;
use crate::{Problem, Reason};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Store {
    Table(TableId),
    Profile(ProfileId),
    /// The weights of all of a selector's groups, since the kernel lists a member as often as its weight.
    Weights(ProfileId),
}

impl Store {
    /// How many items resources can put there.
    pub fn room(self, interface: &Interface) -> usize {
        match self {
            Self::Table(id) => {
                let table = &interface.tables[id.index()];
                (table.size as usize).saturating_sub(table.entries.len())
            }
            Self::Profile(id) => interface.profiles[id.index()].size as usize,
            Self::Weights(id) => (Self::Profile(id).room(interface) * 32).max(1 << 15),
        }
    }

    pub fn full(self, interface: &Interface, detail: impl std::fmt::Display) -> Problem {
        let (field, name, size) = match self {
            Self::Weights(_) => {
                let message =
                    format!("a selector's weights add up to at most {}, and {detail}", self.room(interface));
                return Problem::new(Reason::TableFull, "spec.groups", message);
            }
            Self::Table(id) => {
                ("spec.entries", &interface.tables[id.index()].name, interface.tables[id.index()].size)
            }
            Self::Profile(id) => {
                ("spec.members", &interface.profiles[id.index()].name, interface.profiles[id.index()].size)
            }
        };
        Problem::new(
            Reason::TableFull,
            field,
            format!("{name} is full: its size in the program is {size}, and {detail}"),
        )
    }
}

pub fn refuse_overflow(interface: &Interface, choices: &mut [Choice]) {
    admit(interface, choices, items);
    admit(interface, choices, weights);
}

fn admit(interface: &Interface, choices: &mut [Choice], demand: fn(&Content) -> Option<(Store, usize)>) {
    let mut used: BTreeMap<Store, usize> = BTreeMap::new();
    let mut growing = Vec::new();
    for (position, choice) in choices.iter().enumerate() {
        let Some((store, wanted)) = choice.content().and_then(demand) else { continue };
        let held = match choice.content_if_refused() {
            Some(earlier) => {
                earlier.and_then(demand).filter(|(at, _)| *at == store).map_or(0, |(_, held)| held)
            }
            None => wanted,
        };
        *used.entry(store).or_default() += held.min(wanted);
        if wanted > held {
            growing.push((position, store, held, wanted));
        }
    }
    for (position, store, held, wanted) in growing {
        let used = used.entry(store).or_default();
        let free = store.room(interface).saturating_sub(*used - held);
        if wanted <= free {
            *used += wanted - held;
        } else {
            let detail = format_args!("this object needs room for {wanted} where there is room for {free}");
            choices[position].refuse(store.full(interface, detail));
        }
    }
}

fn weights(content: &Content) -> Option<(Store, usize)> {
    let Content::Profile(profile) = content else { return None };
    Some((
        Store::Weights(profile.profile),
        profile.groups.values().flatten().map(|(_, weight)| *weight as usize).sum(),
    ))
}

fn items(content: &Content) -> Option<(Store, usize)> {
    match content {
        Content::Table(table) => Some((Store::Table(table.table), table.weight)),
        Content::Profile(profile) => {
            let targets = profile.groups.values().flatten().map(|(target, _)| target);
            let in_place: HashSet<&Target> =
                targets.filter(|target| matches!(target, Target::Action(_))).collect();
            Some((Store::Profile(profile.profile), profile.members.len() + in_place.len()))
        }
        _ => None,
    }
}
