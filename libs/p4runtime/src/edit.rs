//! Writes one table entry for a caller that does not speak the protocol, under the same rules as one that does.

use p4k_artifact::TableId;
use p4k_artifact::state::{ActionCall, Match};

use crate::pb::table_action::Type as Action;
use crate::pb::update::Type;
use crate::{Pipeline, Result, Status, codec, pb, write};

/// Which of a table's entries to write.
#[derive(Clone, Debug)]
pub enum EntryName {
    Keyed { key: Vec<Match>, priority: u32 },
    Default,
}

/// The default entry always exists. Adding it modifies it, and deleting it restores the program's.
#[derive(Clone, Debug)]
pub enum Edit {
    Add(ActionCall),
    Modify(ActionCall),
    Delete,
}

/// The ids are those of the interface in the pipeline's store.
pub fn edit_entry(pipeline: &mut dyn Pipeline, id: TableId, name: &EntryName, edit: &Edit) -> Result<()> {
    let schema = pipeline.store().schema.clone();
    let Some((_, ids)) = schema.tables.iter().find(|(_, ids)| ids.table == id) else {
        return Err(Status::not_found("the P4Info that a controller has set lacks this table"));
    };
    let table = schema.table(ids);

    let (kind, call) = match edit {
        Edit::Add(call) => (Type::Insert, Some(call)),
        Edit::Modify(call) => (Type::Modify, Some(call)),
        Edit::Delete => (Type::Delete, None),
    };
    let is_default_action = matches!(name, EntryName::Default);
    let action = call.map(|call| codec::encode_action(ids, call)).map(|action| match table.profile {
        Some(_) if !is_default_action => one_shot(action),
        _ => Action::Action(action),
    });

    let mut entry = pb::TableEntry {
        table_id: ids.id,
        action: action.map(|action| pb::TableAction { r#type: Some(action) }),
        is_default_action,
        ..Default::default()
    };
    if let EntryName::Keyed { key, priority } = name {
        entry.r#match = codec::encode_key(table, ids, key);
        entry.priority =
            (*priority).try_into().map_err(|_| Status::out_of_range("a priority has 31 bits"))?;
    }

    let update = pb::Update {
        r#type: if is_default_action { Type::Modify } else { kind }.into(),
        entity: Some(pb::Entity { entity: Some(pb::entity::Entity::TableEntry(entry)) }),
    };
    let request = pb::WriteRequest { updates: vec![update], ..Default::default() };
    write::write(pipeline, &request)?.into_iter().collect()
}

/// In a table with a selector, an entry has a set of actions.
fn one_shot(action: pb::Action) -> Action {
    let only = pb::ActionProfileAction { action: Some(action), weight: 1, ..Default::default() };
    let mut set = pb::ActionProfileActionSet::default();
    set.action_profile_actions.push(only);
    Action::ActionProfileActionSet(set)
}
