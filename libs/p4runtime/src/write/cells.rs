//! Counters, meters, registers, and the settings of digests.

use std::sync::Arc;

use p4k_artifact::TableId;
use p4k_artifact::state::CellSettings;

use super::entries::Found;
use super::{CellWrite, Writer, check_presence, read_only};
use crate::codec::{self, invalid};
use crate::pb::update::Type;
use crate::schema::cell_count;
use crate::store::{DigestConfig, EntryKey, Record};
use crate::{Result, Status, pb};

/// The entry that a direct counter or meter belongs to.
struct CellOwner {
    table: TableId,
    /// `None` for the default entry.
    entry: Option<EntryKey>,
    record: Option<Record>,
    /// A resource has set it, so a controller cannot change its meter.
    is_declared: bool,
}

impl Writer<'_> {
    pub(super) fn counter(&mut self, given: &pb::CounterEntry) -> Result<()> {
        let id = *self.schema.counters.get(given.counter_id)?;
        let cells =
            codec::decode_index(given.index, cell_count(&self.schema.interface.counters[id.index()].cells))?;
        let count = given.data.map(codec::decode_count).transpose()?;

        self.cell_writes.extend(count.map(|count| CellWrite::Counter(id, cells, count)));
        Ok(())
    }

    pub(super) fn direct_counter(&mut self, given: &pb::DirectCounterEntry) -> Result<()> {
        let CellOwner { table, entry, .. } = self.owner_of_cell(given.table_entry.as_ref())?;
        if self.schema.direct_counters(table).next().is_none() {
            return invalid("the table has no direct counter");
        }

        let count = given.data.map(codec::decode_count).transpose()?;
        self.cell_writes.extend(count.map(|count| CellWrite::DirectCounter(table, entry, count)));
        Ok(())
    }

    pub(super) fn meter(&mut self, given: &pb::MeterEntry) -> Result<()> {
        codec::refuse_meter_counters(given.counter_data)?;
        let id = *self.schema.meters.get(given.meter_id)?;
        let size = cell_count(&self.schema.interface.meters[id.index()].cells);
        let cells = codec::decode_index(given.index, size)?;
        let rates = codec::decode_rates(given.config)?;

        let declared = self.declared.meters.get(&id);
        if declared.is_some_and(|it| it.all.is_some() || it.cells.range(cells.clone()).next().is_some()) {
            return Err(read_only("meter's rate"));
        }

        let meter = Arc::make_mut(self.content.meters.entry(id).or_default());
        match (given.index, rates) {
            (None, all) => *meter = CellSettings { all, ..CellSettings::default() },
            (Some(_), Some(rates)) => _ = meter.cells.insert(cells.start, rates),
            (Some(_), None) => {
                // To reset one cell, a rate that was set for all must first be spelt out for each.
                if let Some(all) = meter.all.take() {
                    for cell in 0..size {
                        meter.cells.entry(cell).or_insert(all);
                    }
                }
                meter.cells.remove(&cells.start);
            }
        }
        Ok(())
    }

    pub(super) fn direct_meter(&mut self, given: &pb::DirectMeterEntry) -> Result<()> {
        codec::refuse_meter_counters(given.counter_data)?;
        let CellOwner { table, record, is_declared, .. } = self.owner_of_cell(given.table_entry.as_ref())?;
        let rates = codec::decode_rates(given.config)?;
        if !self.schema.has_direct_meter(table) {
            return invalid("the table has no direct meter");
        }
        if is_declared {
            return Err(read_only("entry"));
        }

        match record {
            Some(mut record) => {
                record.entry.meter = rates.map(Box::new);
                self.put_entry(table, record);
            }
            None => {
                self.table_content(table).default_meter = rates;
                self.changes_more = true;
            }
        }
        Ok(())
    }

    pub(super) fn register(&mut self, given: &pb::RegisterEntry) -> Result<()> {
        let (id, data_type) = self.schema.registers.get(given.register_id)?;
        let cells = codec::decode_index(given.index, self.schema.interface.registers[id.index()].size)?;
        let mut fields = Vec::new();
        data_type.decode(&given.data.clone().unwrap_or_default(), &mut fields)?;

        self.cell_writes.push(CellWrite::Register(*id, cells, fields));
        Ok(())
    }

    pub(super) fn digest(&mut self, kind: Type, given: &pb::DigestEntry) -> Result<()> {
        let (id, _) = self.schema.digests.get(given.digest_id)?;
        check_presence(kind, "digest entry", false, self.content.digests.contains_key(id))?;
        if kind == Type::Delete {
            self.content.digests.remove(id);
            return Ok(());
        }

        let Some(it) = given.config else { return invalid("the config is missing") };
        let (Ok(max_timeout_ns), Ok(max_list_size), Ok(ack_timeout_ns)) =
            (it.max_timeout_ns.try_into(), it.max_list_size.try_into(), it.ack_timeout_ns.try_into())
        else {
            return invalid("times and sizes cannot be negative");
        };

        self.content.digests.insert(*id, DigestConfig { max_timeout_ns, max_list_size, ack_timeout_ns });
        Ok(())
    }

    fn owner_of_cell(&mut self, given: Option<&pb::TableEntry>) -> Result<CellOwner> {
        let Some(given) = given else { return invalid("the table entry is missing") };
        let ids = self.schema.tables.get(given.table_id)?;
        let table = ids.table;
        if given.is_default_action {
            let is_declared = self.declared.tables.get(&table).is_some_and(|it| it.default_meter.is_some());
            return Ok(CellOwner { table, entry: None, record: None, is_declared });
        }

        let id = self.decode_entry_key(given)?;
        let Found { record, is_declared, .. } = self.find(ids, &id);
        if !is_declared && record.is_none() {
            return Err(Status::not_found("there is no such entry"));
        }
        Ok(CellOwner { table, entry: Some(id), record, is_declared })
    }
}
