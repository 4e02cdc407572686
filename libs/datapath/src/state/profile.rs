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

use p4k_artifact::state::{ActionCall, ProfileState, Target};
use p4k_artifact::{GroupId, MemberId};

use super::index::Image;
use super::row::RowHeader;
use super::storage::TableView;
use crate::bits::pair;
use crate::error::StateError;

struct Resolver<'a> {
    view: TableView<'a>,
    profile: &'a ProfileState,
    limit: u32,
    /// The offsets of the members' rows, and the lists of the groups, that the image has so far.
    members: BTreeMap<MemberId, u32>,
    groups: BTreeMap<GroupId, Option<u64>>,
}

pub fn resolve(
    view: TableView,
    profile: &ProfileState,
    default_action: Option<&ActionCall>,
    image: &mut Image,
    limit: u32,
) -> Result<(), StateError> {
    let mut resolver = Resolver { view, profile, limit, members: BTreeMap::new(), groups: BTreeMap::new() };

    for at in 0..image.row_count() {
        let call = match view.profile_target(image.row_mut(at)) {
            Some(Target::Member(id)) => Some(resolver.member(id)?),
            Some(Target::Group(id)) => match resolver.group(id, image)? {
                Some(list) => {
                    let row = image.row_mut(at);
                    RowHeader::update(row, |header| header.is_group = true);
                    row[1] = list;
                    None
                }
                None => view.declared.empty_group_action.as_ref().or(default_action),
            },
            _ => None,
        };
        if let Some(call) = call {
            view.encode_call(call, image.row_mut(at))?;
        }
    }
    Ok(())
}

impl<'a> Resolver<'a> {
    fn member(&self, id: MemberId) -> Result<&'a ActionCall, StateError> {
        self.profile.members.get(&id).ok_or(StateError::unknown("member", id.0))
    }

    /// The offset and length of a list that has each member as often as its weight, unless that is empty.
    fn group(&mut self, id: GroupId, image: &mut Image) -> Result<Option<u64>, StateError> {
        if let Some(&list) = self.groups.get(&id) {
            return Ok(list);
        }

        let profiles = &self.view.storage.interface.profiles;
        if !self.view.declared.profile.is_some_and(|id| profiles[id.index()].has_selector) {
            return Err(self.view.malformed("a group, since it has no selector"));
        }

        let mut list = Vec::new();
        for weighted in self.profile.groups.get(&id).ok_or(StateError::unknown("group", id.0))? {
            let row = self.member_row(weighted.member, image)?;
            let length = list.len() + weighted.weight as usize;
            if image.bytes() as usize + 4 * length.next_multiple_of(2) > self.limit as usize {
                return Err(self.view.no_room(self.limit));
            }
            list.resize(length, row);
        }

        let list = (!list.is_empty()).then(|| pair(image.push_u32s(&list), list.len() as u32));
        self.groups.insert(id, list);
        Ok(list)
    }

    fn member_row(&mut self, id: MemberId, image: &mut Image) -> Result<u32, StateError> {
        if let Some(&offset) = self.members.get(&id) {
            return Ok(offset);
        }

        let mut row = vec![0; 1 + self.view.layout.row.param_words];
        self.view.encode_call(self.member(id)?, &mut row)?;
        let offset = image.push(&row);
        self.members.insert(id, offset);
        Ok(offset)
    }
}
