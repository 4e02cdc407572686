//! Resolves the rows that name a member or a group of an action profile.
//!
//! A member's action is copied into the row, so that an action profile costs a packet nothing. A group's row
//! points to a list in which each member appears as often as its weight, and the selector's hash picks from it:
//!
//! ```text
//! entry's row                   list             members' rows
//! is_group, list, length 3 ---> A, A, B --+--->  A (weight 2): action, parameters
//!                                         +--->  B (weight 1): action, parameters
//! ```

use std::collections::BTreeMap;

use p4k_artifact::state::{ActionCall, Target, WeightedMember};
use p4k_artifact::{GroupId, MemberId};

use super::contents::Settings;
use super::index::Space;
use super::row::RowHeader;
use super::storage::TableView;
use crate::bits::{pair, words_of_u32s};
use crate::error::StateError;

/// The offsets of the members' rows, and the lists of the groups, that an image has.
#[derive(Default)]
pub struct Resolver {
    members: BTreeMap<MemberId, u32>,
    groups: BTreeMap<GroupId, u64>,
}

/// What a row's member or group stands for.
enum Meaning<'a> {
    Call(Option<&'a ActionCall>),
    Group(GroupId, &'a [WeightedMember]),
}

/// The lists and members that precede an image.
struct Preamble {
    start: u32,
    limit: u32,
    words: Vec<u64>,
}

impl Space for Preamble {
    type Error = ();

    fn add(&mut self, words: &[u64]) -> Result<u32, ()> {
        let offset = self.start + 8 * self.words.len() as u32;
        self.words.extend_from_slice(words);
        if 8 * self.words.len() <= self.limit as usize { Ok(offset) } else { Err(()) }
    }
}

impl Resolver {
    /// Resolves the rows of a new image. Also returns the words to put at `start`, in whole cache lines.
    pub fn for_image(
        view: TableView,
        settings: &Settings,
        rows: &mut [u64],
        start: u32,
        limit: u32,
    ) -> Result<(Self, Vec<u64>), StateError> {
        let mut resolver = Self::default();
        let mut preamble = Preamble { start, limit, words: Vec::new() };
        for row in rows.chunks_exact_mut(view.layout.row.words) {
            if !resolver.resolve(view, settings, row, &mut preamble)? {
                return Err(view.no_room(limit));
            }
        }

        preamble.words.resize(preamble.words.len().next_multiple_of(8), 0);
        Ok((resolver, preamble.words))
    }

    /// Gives the row the action or the list of its member or group. Returns false if `space` has no room for that.
    pub fn resolve(
        &mut self,
        view: TableView,
        settings: &Settings,
        row: &mut [u64],
        space: &mut impl Space,
    ) -> Result<bool, StateError> {
        let Some(meaning) = meaning(view, settings, row)? else { return Ok(true) };

        // A row that was read back from the arena has been resolved before.
        row[1..view.layout.row.value].fill(0);
        RowHeader::update(row, |header| {
            header.action = None;
            header.is_group = matches!(meaning, Meaning::Group(..));
        });

        match meaning {
            Meaning::Call(None) => {}
            Meaning::Call(Some(call)) => view.encode_call(call, row)?,
            Meaning::Group(id, members) => {
                let Some(list) = self.list(view, settings, id, members, space)? else { return Ok(false) };
                row[1] = list;
            }
        }
        Ok(true)
    }

    /// The offset and length of a list that has each member as often as its weight. `None` if there is no room.
    fn list(
        &mut self,
        view: TableView,
        settings: &Settings,
        id: GroupId,
        members: &[WeightedMember],
        space: &mut impl Space,
    ) -> Result<Option<u64>, StateError> {
        if let Some(&list) = self.groups.get(&id) {
            return Ok(Some(list));
        }

        let mut list = Vec::new();
        for &WeightedMember { member: id, weight } in members {
            let offset = match self.members.get(&id) {
                Some(&offset) => offset,
                None => {
                    let mut row = vec![0; view.layout.row.value];
                    view.encode_call(member(settings, id)?, &mut row)?;
                    let Ok(offset) = space.add(&row) else { return Ok(None) };
                    *self.members.entry(id).or_insert(offset)
                }
            };

            let length = list.len() + weight as usize;
            if 4 * length > view.layout.arena.bytes as usize {
                return Ok(None);
            }
            list.resize(length, offset);
        }

        let Ok(offset) = space.add(&words_of_u32s(&list)) else { return Ok(None) };
        Ok(Some(*self.groups.entry(id).or_insert(pair(offset, list.len() as u32))))
    }
}

/// Checks that the profile has whatever the row names.
pub fn check(view: TableView, settings: &Settings, row: &[u64]) -> Result<(), StateError> {
    meaning(view, settings, row).map(drop)
}

fn meaning<'a>(
    view: TableView<'a>,
    settings: &'a Settings,
    row: &[u64],
) -> Result<Option<Meaning<'a>>, StateError> {
    let id = match view.profile_target(row) {
        Some(Target::Member(id)) => return Ok(Some(Meaning::Call(Some(member(settings, id)?)))),
        Some(Target::Group(id)) => id,
        _ => return Ok(None),
    };

    let profiles = &view.storage.interface.profiles;
    if !view.declared.profile.is_some_and(|id| profiles[id.index()].has_selector) {
        return Err(view.malformed("a group, since it has no selector"));
    }

    let members = settings.profile.groups.get(&id).ok_or(StateError::unknown("group", id.0))?;
    if members.iter().all(|member| member.weight == 0) {
        let call = view.declared.empty_group_action.as_ref().or(settings.default_action.as_ref());
        return Ok(Some(Meaning::Call(call)));
    }
    Ok(Some(Meaning::Group(id, members)))
}

fn member(settings: &Settings, id: MemberId) -> Result<&ActionCall, StateError> {
    settings.profile.members.get(&id).ok_or(StateError::unknown("member", id.0))
}
