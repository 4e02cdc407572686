//! `Write`: checks each update against the resources and the store, and then puts the batch into effect at once.

mod cells;
mod profiles;
mod replication;
mod tables;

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
use crate::store::{Content, Identity, identity};
use crate::{Pipeline, Result, Status, Store, pb};

const MAX_LOOSE_BYTES: usize = 64 << 20;

/// An update either fails and changes nothing here, or succeeds whole.
struct Writer<'a> {
    schema: &'a Schema,
    declared: &'a PipelineState,
    content: Content,
    /// The entries of the resources and of the program, indexed when first needed.
    fixed: BTreeMap<TableId, HashSet<(&'a [Match], u32)>>,
    pokes: Vec<Poke>,
}

/// A write to cells that the data plane owns, which no desired state describes.
enum Poke {
    Counter(CounterId, Range<u32>, Count),
    /// The direct counters of an entry, or of the default action.
    Direct(TableId, Option<Identity>, Count),
    Register(RegisterId, Range<u32>, Vec<Value>),
}

/// One result for each update.
pub fn write(pipeline: &mut dyn Pipeline, request: &pb::WriteRequest) -> Result<Vec<Result<()>>> {
    if request.atomicity == Atomicity::DataplaneAtomic as i32 {
        return Err(Status::unimplemented("each table changes at one instant, but a whole batch does not"));
    }
    let store = pipeline.store().clone();
    let mut writer = Writer {
        schema: &store.schema,
        declared: pipeline.declared(),
        content: store.content.clone(),
        fixed: BTreeMap::new(),
        pokes: Vec::new(),
    };
    let results: Vec<_> = request.updates.iter().map(|update| writer.update(update)).collect();
    let Writer { content, pokes, .. } = writer;
    let outcome =
        match request.atomicity() == Atomicity::RollbackOnError && results.iter().any(Result::is_err) {
            true => Err(Status::aborted("another update of the batch failed")),
            false => check_growth(request, &content)
                .and_then(|()| pipeline.commit(Store { content, ..store.clone() })),
        };
    let outcome =
        outcome.and_then(|()| poke(pipeline.kernel()?, &store.schema, pokes).map_err(kernel_failure));
    Ok(results.into_iter().map(|result| result.and(outcome.clone())).collect())
}

impl<'a> Writer<'a> {
    fn update(&mut self, update: &pb::Update) -> Result<()> {
        let (kind, entity) = (update.r#type(), update.entity.as_ref().and_then(|it| it.entity.as_ref()));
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

    fn fixed(&mut self, table: TableId) -> &HashSet<(&'a [Match], u32)> {
        let batches = self.declared.tables.get(&table).into_iter().flat_map(|state| &state.batches);
        let all = batches
            .flat_map(|batch| &*batch.entries)
            .chain(&self.schema.interface.tables[table.index()].entries);
        self.fixed.entry(table).or_insert_with(|| all.map(|entry| (&*entry.key, entry.priority)).collect())
    }
}

fn check_growth(request: &pb::WriteRequest, content: &Content) -> Result<()> {
    let adds = |update: &pb::Update| match update.entity.as_ref().and_then(|it| it.entity.as_ref()) {
        _ if update.r#type() == Type::Delete => false,
        Some(Entity::TableEntry(entry)) => !entry.metadata.is_empty(),
        other => matches!(other, Some(Entity::PacketReplicationEngineEntry(_))),
    };
    if request.updates.iter().any(adds) && content.loose_bytes() > MAX_LOOSE_BYTES {
        let message =
            format!("a device holds at most {} MiB of metadata and replicas", MAX_LOOSE_BYTES >> 20);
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

fn poke(kernel: &State, schema: &Schema, pokes: Vec<Poke>) -> std::result::Result<(), p4k_datapath::Error> {
    let mut cells = BTreeMap::new();
    for poke in pokes {
        match poke {
            Poke::Counter(id, range, count) if range.len() > 1 && count == Count::default() => {
                kernel.reset_counter(id)?
            }
            Poke::Counter(id, mut range, count) => {
                range.try_for_each(|at| kernel.write_counter(id, at, count))?
            }
            Poke::Register(id, range, fields) => kernel.fill_register(id, range, &fields)?,
            Poke::Direct(table, entry, count) => {
                if let std::collections::btree_map::Entry::Vacant(unread) = cells.entry(table) {
                    let entries =
                        kernel.entries(table)?.into_iter().map(|it| (Some(identity(&it.entry)), it.cell));
                    unread.insert(BTreeMap::from_iter(
                        entries.chain([(None, Some(kernel.default_action(table)?.cell))]),
                    ));
                }
                // A later update of the batch may have deleted the entry.
                let Some(&Some(cell)) = cells[&table].get(&entry) else { continue };
                schema.direct_counters(table).try_for_each(|id| kernel.write_counter(id, cell, count))?;
            }
        }
    }
    Ok(())
}
