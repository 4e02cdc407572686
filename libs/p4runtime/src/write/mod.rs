//! The `Write` RPC.
//!
//! Each update is checked, and applied to a copy of the store. The copy is then committed once for the whole batch.
//! Counts and register values are not part of the store, so they are written to the kernel after that.
//!
//! A batch that changes only one entry of a table has the kernel's table edited in place. For any other change the
//! table is built again, which is what makes that change atomic.
//!
//! What a resource has set is *declared*. A controller can read it, but not change it.

mod cells;
mod entries;
mod live_cells;
mod profiles;
mod replication;
mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use live_cells::CellWrite;
use p4k_artifact::TableId;
use p4k_artifact::state::PipelineState;
use p4k_datapath::state::EntryChange;

use crate::codec::{self, invalid};
use crate::pb::entity::Entity;
use crate::pb::update::Type;
use crate::pb::write_request::Atomicity;
use crate::schema::Schema;
use crate::store::{Content, DeclaredEntries};
use crate::{Pipeline, Result, Status, Store, pb};

const MAX_VARIABLE_BYTES: usize = 64 << 20;
const MAX_STAGED_CELL_WRITES: usize = 1 << 20;

/// Applies updates to `content`. An update that fails leaves it as it was.
struct Writer<'a> {
    pipeline: &'a dyn Pipeline,
    schema: &'a Schema,
    declared: &'a PipelineState,
    declared_entries: BTreeMap<TableId, Arc<DeclaredEntries>>,
    content: Content,
    entry_changes: Vec<(TableId, EntryChange)>,
    /// `content` differs from the store's by more than `entry_changes`.
    changes_more: bool,
    cell_writes: Vec<CellWrite>,
}

/// Returns one result for each update.
pub fn write(pipeline: &mut dyn Pipeline, request: &pb::WriteRequest) -> Result<Vec<Result<()>>> {
    let rolls_back = match Atomicity::try_from(request.atomicity) {
        Ok(Atomicity::ContinueOnError) => false,
        Ok(Atomicity::RollbackOnError) => true,
        Ok(Atomicity::DataplaneAtomic) | Err(_) => {
            return Err(Status::unimplemented(
                "each table changes at one instant, but a whole batch does not",
            ));
        }
    };

    let store = pipeline.store();
    let mut writer = Writer {
        pipeline,
        schema: &store.schema,
        declared: pipeline.declared(),
        declared_entries: BTreeMap::new(),
        content: store.content.clone(),
        entry_changes: Vec::new(),
        changes_more: false,
        cell_writes: Vec::new(),
    };
    let results: Vec<_> = request.updates.iter().map(|update| writer.update(update)).collect();
    let Writer { content, entry_changes, changes_more, cell_writes, .. } = writer;

    let outcome = if rolls_back && results.iter().any(Result::is_err) {
        Err(Status::aborted("another update of the batch failed"))
    } else {
        let store = Store { content, ..store.clone() };
        let tables = BTreeSet::from_iter(entry_changes.iter().map(|(table, _)| table));
        let edits = (!changes_more && tables.len() == entry_changes.len()).then_some(&entry_changes[..]);
        check_growth(request, &store.content).and_then(|()| commit(pipeline, store, edits, cell_writes))
    };

    // If the batch failed as a whole, so did each update that was fine by itself.
    Ok(results.into_iter().map(|result| result.and(outcome.clone())).collect())
}

fn commit(
    pipeline: &mut dyn Pipeline,
    mut store: Store,
    edits: Option<&[(TableId, EntryChange)]>,
    cell_writes: Vec<CellWrite>,
) -> Result<()> {
    if let Some(staging) = &mut store.staging {
        staging.cell_writes.extend(cell_writes);
        if staging.cell_writes.len() > MAX_STAGED_CELL_WRITES {
            let message = format!("at most {MAX_STAGED_CELL_WRITES} writes to cells can wait for COMMIT");
            return Err(Status::resource_exhausted(message));
        }
        return pipeline.commit(store);
    }

    match edits {
        Some(edits) => pipeline.commit_entries(store, edits)?,
        None => pipeline.commit(store)?,
    }
    cell_writes.iter().try_for_each(|write| write.apply(pipeline.kernel()?, &pipeline.store().schema))
}

impl Writer<'_> {
    fn update(&mut self, update: &pb::Update) -> Result<()> {
        let kind = update.r#type();
        let Some(entity) = update.entity.as_ref().and_then(|it| it.entity.as_ref()) else {
            return invalid("the update has no entity");
        };
        let modify =
            || if kind == Type::Modify { Ok(()) } else { invalid("this entity can only be modified") };

        // Those that return at once record for themselves what they change.
        match entity {
            _ if kind == Type::Unspecified => return invalid("the update has no type"),
            Entity::TableEntry(it) => {
                check_written_fields(kind, it)?;
                if !it.is_default_action {
                    return self.table_entry(kind, it);
                }
                modify().and_then(|()| self.default_entry(it))?;
            }
            Entity::CounterEntry(it) => return modify().and_then(|()| self.counter(it)),
            Entity::DirectCounterEntry(it) => return modify().and_then(|()| self.direct_counter(it)),
            Entity::DirectMeterEntry(it) => return modify().and_then(|()| self.direct_meter(it)),
            Entity::RegisterEntry(it) => return modify().and_then(|()| self.register(it)),
            Entity::ExternEntry(_) => return Err(Status::unimplemented("there are no vendor externs")),
            Entity::ValueSetEntry(it) => modify().and_then(|()| self.value_set(it))?,
            Entity::ActionProfileMember(it) => self.member(kind, it)?,
            Entity::ActionProfileGroup(it) => self.group(kind, it)?,
            Entity::MeterEntry(it) => modify().and_then(|()| self.meter(it))?,
            Entity::PacketReplicationEngineEntry(it) => self.replication(kind, it)?,
            Entity::DigestEntry(it) => self.digest(kind, it)?,
        }

        self.changes_more = true;
        Ok(())
    }

    fn declared_entries(&mut self, table: TableId) -> Arc<DeclaredEntries> {
        let index = || self.pipeline.store().declared.get(self.declared, table);
        self.declared_entries.entry(table).or_insert_with(index).clone()
    }
}

/// Refuses the fields of an entry that only a server may set. A delete ignores all but one of them.
fn check_written_fields(kind: Type, entry: &pb::TableEntry) -> Result<()> {
    match kind {
        _ if entry.is_const => invalid("only the server sets is_const"),
        Type::Delete => Ok(()),
        _ if entry.time_since_last_hit.is_some() => invalid("only the server sets time_since_last_hit"),
        _ => codec::refuse_meter_counters(entry.meter_counter_data),
    }
}

/// Measuring the store visits every list of replicas, so it is done only for a batch that can add metadata or replicas.
fn check_growth(request: &pb::WriteRequest, content: &Content) -> Result<()> {
    let adds = |update: &pb::Update| match update.entity.as_ref().and_then(|it| it.entity.as_ref()) {
        _ if update.r#type() == Type::Delete => false,
        Some(Entity::TableEntry(entry)) => !entry.metadata.is_empty(),
        other => matches!(other, Some(Entity::PacketReplicationEngineEntry(_))),
    };

    if request.updates.iter().any(adds) && content.variable_bytes() > MAX_VARIABLE_BYTES {
        let message =
            format!("a device holds at most {} MiB of metadata and replicas", MAX_VARIABLE_BYTES >> 20);
        return Err(Status::resource_exhausted(message));
    }
    Ok(())
}

/// Whether an update may go ahead, given who has written its entity.
fn check_presence(kind: Type, what: &str, is_declared: bool, is_written: bool) -> Result<()> {
    match kind {
        Type::Insert if is_declared || is_written => {
            Err(Status::already_exists(format!("the {what} exists")))
        }
        Type::Modify if is_declared => Err(read_only(what)),
        Type::Delete if is_declared && !is_written => Err(read_only(what)),
        Type::Modify | Type::Delete if !is_written => {
            Err(Status::not_found(format!("there is no such {what}")))
        }
        _ => Ok(()),
    }
}

fn read_only(what: &str) -> Status {
    Status::permission_denied(format!(
        "the {what} comes from the program or a resource, so a controller can only read it"
    ))
}
