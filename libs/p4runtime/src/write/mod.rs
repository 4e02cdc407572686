//! The `Write` RPC.
//!
//! Each update is checked, and applied to a copy of the store. The copy is then committed once for the whole batch.
//! Counts and register values are not part of the store, so they are written to the kernel after that.
//!
//! What the program or a resource has set is *declared*. A controller can read it, but not change it.

mod cells;
mod profiles;
mod replication;
mod tables;

use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use p4k_artifact::state::{Match, PipelineState};
use p4k_artifact::{CounterId, RegisterId, TableId, Value};
use p4k_datapath::state::{Count, State};

use crate::codec::invalid;
use crate::host::kernel_failure;
use crate::pb::entity::Entity;
use crate::pb::update::Type;
use crate::pb::write_request::Atomicity;
use crate::schema::Schema;
use crate::store::{Content, EntryKey, entry_key};
use crate::{Pipeline, Result, Status, Store, pb};

const MAX_VARIABLE_BYTES: usize = 64 << 20;

/// Applies updates to `content`. An update that fails leaves it as it was.
struct Writer<'a> {
    schema: &'a Schema,
    declared: &'a PipelineState,
    content: Content,
    /// The keys and priorities of the declared entries, indexed when first needed.
    declared_keys: BTreeMap<TableId, HashSet<(&'a [Match], u32)>>,
    cell_writes: Vec<CellWrite>,
}

/// A write to cells that the data plane owns, which no desired state describes.
enum CellWrite {
    Counter(CounterId, Range<u32>, Count),
    /// The direct counters of an entry, or of the default action.
    DirectCounter(TableId, Option<EntryKey>, Count),
    Register(RegisterId, Range<u32>, Vec<Value>),
}

/// Returns one result for each update.
pub fn write(pipeline: &mut dyn Pipeline, request: &pb::WriteRequest) -> Result<Vec<Result<()>>> {
    if request.atomicity == Atomicity::DataplaneAtomic as i32 {
        return Err(Status::unimplemented("each table changes at one instant, but a whole batch does not"));
    }

    let store = pipeline.store().clone();
    let mut writer = Writer {
        schema: &store.schema,
        declared: pipeline.declared(),
        content: store.content.clone(),
        declared_keys: BTreeMap::new(),
        cell_writes: Vec::new(),
    };
    let results: Vec<_> = request.updates.iter().map(|update| writer.update(update)).collect();
    let Writer { content, cell_writes, .. } = writer;

    let must_roll_back =
        request.atomicity() == Atomicity::RollbackOnError && results.iter().any(Result::is_err);
    let outcome = if must_roll_back {
        Err(Status::aborted("another update of the batch failed"))
    } else {
        check_growth(request, &content).and_then(|()| pipeline.commit(Store { content, ..store.clone() }))
    };
    let outcome = outcome
        .and_then(|()| write_cells(pipeline.kernel()?, &store.schema, cell_writes).map_err(kernel_failure));

    // If the batch failed as a whole, so did each update that was fine by itself.
    Ok(results.into_iter().map(|result| result.and(outcome.clone())).collect())
}

impl<'a> Writer<'a> {
    fn update(&mut self, update: &pb::Update) -> Result<()> {
        let kind = update.r#type();
        let entity = update.entity.as_ref().and_then(|it| it.entity.as_ref());
        let modify =
            || if kind == Type::Modify { Ok(()) } else { invalid("this entity can only be modified") };

        match entity {
            _ if kind == Type::Unspecified => invalid("the update has no type"),
            None => invalid("the update has no entity"),
            Some(Entity::ExternEntry(_)) => Err(Status::unimplemented("there are no vendor externs")),
            Some(Entity::TableEntry(it)) if it.is_default_action => {
                modify().and_then(|()| self.default_entry(it))
            }
            Some(Entity::TableEntry(it)) => self.table_entry(kind, it),
            Some(Entity::ValueSetEntry(it)) => modify().and_then(|()| self.value_set(it)),
            Some(Entity::ActionProfileMember(it)) => self.member(kind, it),
            Some(Entity::ActionProfileGroup(it)) => self.group(kind, it),
            Some(Entity::CounterEntry(it)) => modify().and_then(|()| self.counter(it)),
            Some(Entity::DirectCounterEntry(it)) => modify().and_then(|()| self.direct_counter(it)),
            Some(Entity::MeterEntry(it)) => modify().and_then(|()| self.meter(it)),
            Some(Entity::DirectMeterEntry(it)) => modify().and_then(|()| self.direct_meter(it)),
            Some(Entity::RegisterEntry(it)) => modify().and_then(|()| self.register(it)),
            Some(Entity::PacketReplicationEngineEntry(it)) => self.replication(kind, it),
            Some(Entity::DigestEntry(it)) => self.digest(kind, it),
        }
    }

    fn declared_keys(&mut self, table: TableId) -> &HashSet<(&'a [Match], u32)> {
        let batches = self.declared.tables.get(&table).into_iter().flat_map(|state| &state.batches);
        let all = batches
            .flat_map(|batch| &*batch.entries)
            .chain(&self.schema.interface.tables[table.index()].entries);
        self.declared_keys
            .entry(table)
            .or_insert_with(|| all.map(|entry| (&*entry.key, entry.priority)).collect())
    }
}

/// Measuring the store visits every entry, so it is done only for a batch that can add metadata or replicas.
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

type KernelResult<T> = std::result::Result<T, p4k_datapath::Error>;

fn write_cells(kernel: &State, schema: &Schema, writes: Vec<CellWrite>) -> KernelResult<()> {
    let mut cells_by_table = BTreeMap::new();
    for write in writes {
        match write {
            CellWrite::Counter(id, range, count) if range.len() > 1 && count == Count::default() => {
                kernel.reset_counter(id)?
            }
            CellWrite::Counter(id, mut range, count) => {
                range.try_for_each(|at| kernel.write_counter(id, at, count))?
            }
            CellWrite::Register(id, range, fields) => kernel.fill_register(id, range, &fields)?,
            CellWrite::DirectCounter(table, entry, count) => {
                let cells = match cells_by_table.entry(table) {
                    Occupied(known) => known.into_mut(),
                    Vacant(unread) => unread.insert(direct_cells(kernel, table)?),
                };

                // A later update of the batch may have deleted the entry.
                let Some(&Some(cell)) = cells.get(&entry) else { continue };
                schema.direct_counters(table).try_for_each(|id| kernel.write_counter(id, cell, count))?;
            }
        }
    }
    Ok(())
}

/// Each entry's cell in the table's direct counters. The key `None` stands for the default entry.
fn direct_cells(kernel: &State, table: TableId) -> KernelResult<BTreeMap<Option<EntryKey>, Option<u32>>> {
    let entries = kernel.entries(table)?.into_iter();
    let mut cells = BTreeMap::from_iter(entries.map(|it| (Some(entry_key(&it.entry)), it.cell)));
    cells.insert(None, Some(kernel.default_action(table)?.cell));
    Ok(cells)
}
