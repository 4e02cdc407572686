//! What is really in the kernel, and the writes that are no part of a desired state.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::Duration;

use p4k_artifact::interface::Cells;
use p4k_artifact::layout::{CellArray, LOST_DIGESTS_WORD};
use p4k_artifact::state::{Entry, Match, MeterRates};
use p4k_artifact::{CounterId, MeterId, RegisterId, TableId, Value};

use super::cells::DEFAULT_ACTION_CELL;
use super::installed::{InstalledDefault, InstalledEntry, Occupancy};
use super::meters::Meters;
use super::registers::Register;
use super::row::RowHeader;
use super::storage::TableView;
use super::{Count, DigestReader, State, arena, counters, learnt};
use crate::error::{Result, StateError};
use crate::kernel::memory;

impl State {
    /// A table's entries, in order of precedence where priorities apply. Learnt entries come last.
    pub fn entries(&self, id: TableId) -> Result<Vec<InstalledEntry>> {
        let view = self.storage.table(id)?;
        let mut entries = describe(view, &arena::read_rows(view)?)?;
        entries.extend(learnt::read(view)?);
        Ok(entries)
    }

    /// The control plane's or the program's entry with this key and priority. The time that it takes does not grow
    /// with the table.
    pub fn entry(&self, id: TableId, key: &[Match], priority: u32) -> Result<Option<InstalledEntry>> {
        let view = self.storage.table(id)?;
        let mut sought = vec![0; view.layout.row.words];
        view.encode_identity(key, priority, &mut sought)?;

        let row = self.tables[id.index()].contents.find(view, &sought)?;
        Ok(describe(view, &row.unwrap_or_default())?.pop())
    }

    /// The control plane's entries that have not been hit for their idle timeout.
    pub fn idle_entries(&self, id: TableId) -> Result<Vec<InstalledEntry>> {
        if !self.storage.table(id)?.declared.tracks_idle_time {
            return Ok(Vec::new());
        }

        let mut entries = self.entries(id)?;
        entries.retain(|it| {
            let timeout = Duration::from_nanos(it.entry.idle_timeout_ns);
            !it.is_learnt && !timeout.is_zero() && it.idle >= Some(timeout)
        });
        Ok(entries)
    }

    pub fn default_action(&self, id: TableId) -> Result<InstalledDefault> {
        let view = self.storage.table(id)?;
        let maps = &self.storage.maps;
        let cell = DEFAULT_ACTION_CELL;

        let meters = view.meters().next().map(|cells| Meters::open(maps, cells)).transpose()?;
        let miss = arena::read_miss(view)?;
        let mut counts = Vec::new();
        for (id, cells) in view.counters() {
            counts.push((id, counters::read(maps, cells, cell..cell + 1)?[0]));
        }

        Ok(InstalledDefault {
            action: miss.and_then(|row| view.decode_call(RowHeader::decode(row[0]).action, &row[1..])),
            cell,
            counters: counts,
            meter: meters.and_then(|meters| meters.get(cell)),
        })
    }

    pub fn occupancy(&self, id: TableId) -> Result<Occupancy> {
        let view = self.storage.table(id)?;
        let entries = arena::count_entries(view)?;
        let learnt = learnt::count(view)?;
        Ok(Occupancy { entries, learnt, capacity: view.layout.capacity })
    }

    /// The cells in `range` that exist, summed over CPUs.
    pub fn counter(&self, id: CounterId, range: Range<u32>) -> Result<Vec<Count>> {
        let cells = self.counter_cells(id)?;
        counters::read(&self.storage.maps, cells, clip(range, cells))
    }

    pub fn write_counter(&self, id: CounterId, index: u32, value: Count) -> Result<()> {
        let cells = self.counter_cells(id)?;
        StateError::check_index(&self.interface().counters[id.index()].name, index, cells.count)?;
        counters::write(&self.storage.maps, cells, &[index], value)
    }

    pub fn reset_counter(&self, id: CounterId) -> Result<()> {
        let cells = self.counter_cells(id)?;
        counters::clear(&self.storage.maps, cells, &Vec::from_iter(0..cells.count))?;

        match self.interface().counters[id.index()].cells {
            Cells::Direct(table) => learnt::clear_counter(self.storage.table(table)?, id),
            Cells::Indexed { .. } => Ok(()),
        }
    }

    /// The rates of the cells in `range` that exist.
    pub fn meter(&self, id: MeterId, range: Range<u32>) -> Result<Vec<Option<MeterRates>>> {
        let cells = self.storage.layout.meters.get(id.index()).ok_or(StateError::unknown("meter", id.0))?;
        let range = clip(range, cells);
        let meters = Meters::open_some(&self.storage.maps, cells, &range)?;
        Ok(range.map(|cell| meters.get(cell)).collect())
    }

    /// The fields of the cells in `range` that exist.
    pub fn register(&self, id: RegisterId, range: Range<u32>) -> Result<Vec<Vec<Value>>> {
        let (register, range) = self.open_register(id, range)?;
        Ok(range.map(|at| register.read(at)).collect())
    }

    pub fn write_register(&self, id: RegisterId, index: u32, fields: &[Value]) -> Result<()> {
        self.fill_register(id, index..index.saturating_add(1), fields)?;
        let declared = &self.interface().registers[id.index()];
        Ok(StateError::check_index(&declared.name, index, declared.size)?)
    }

    /// Writes the cells in `range` that exist.
    pub fn fill_register(&self, id: RegisterId, range: Range<u32>, fields: &[Value]) -> Result<()> {
        let (register, range) = self.open_register(id, range)?;
        range.for_each(|at| register.write(at, fields));
        Ok(())
    }

    /// Sets some fields, given by their positions, of the cells in `range` that exist.
    pub fn edit_register(&self, id: RegisterId, range: Range<u32>, changes: &[(usize, Value)]) -> Result<()> {
        let (register, range) = self.open_register(id, range)?;

        for at in range {
            let mut fields = register.read(at);
            for (position, value) in changes {
                if let Some(field) = fields.get_mut(*position) {
                    field.clone_from(value);
                }
            }
            register.write(at, &fields);
        }
        Ok(())
    }

    /// `None` if the program has neither a digest nor a log.
    pub fn digests(&self) -> Result<Option<DigestReader>> {
        DigestReader::open(&self.storage)
    }

    /// How many messages were dropped because nobody had read those before them.
    pub fn lost_digests(&self) -> Result<u64> {
        let common = self.storage.maps.cells(&self.storage.layout.common)?;
        Ok(common[LOST_DIGESTS_WORD as usize].load(Ordering::Relaxed))
    }

    fn counter_cells(&self, id: CounterId) -> Result<&CellArray> {
        Ok(self.storage.layout.counters.get(id.index()).ok_or(StateError::unknown("counter", id.0))?)
    }

    fn open_register(&self, id: RegisterId, range: Range<u32>) -> Result<(Register<'_>, Range<u32>)> {
        let layout =
            self.storage.layout.registers.get(id.index()).ok_or(StateError::unknown("register", id.0))?;
        let range = clip(range, &layout.cells);
        Ok((Register::open(&self.storage.maps, layout, &range)?, range))
    }
}

/// The entries of these rows, with what their direct externs hold.
fn describe(view: TableView, rows: &[u64]) -> Result<Vec<InstalledEntry>> {
    let maps = &view.storage.maps;
    let rows = || rows.chunks_exact(view.layout.row.words);
    let cells = || rows().map(|row| RowHeader::decode(row[0]).cell);
    let (Some(first), Some(last)) = (cells().min(), cells().max()) else { return Ok(Vec::new()) };
    let range = first..last + 1;

    let mut counts = Vec::new();
    for (id, counter) in view.counters() {
        counts.push((id, counters::read(maps, counter, range.clone())?));
    }
    let meters = view.meters().next().map(|cells| Meters::open_some(maps, cells, &range)).transpose()?;
    let last_hits = view.layout.last_hits.as_ref().map(|cells| maps.some_cells(cells, &range)).transpose()?;
    let now = memory::coarse_now()?;

    let decode = |row: &[u64]| {
        let cell = RowHeader::decode(row[0]).cell;
        let at = (cell - first) as usize;
        let meter = meters.as_ref().and_then(|meters| meters.get(cell)).map(Box::new);
        let last_hit = last_hits.as_ref().map(|times| times[at].load(Ordering::Relaxed));

        InstalledEntry {
            entry: Entry { meter, ..view.decode(row) },
            is_learnt: false,
            cell: (view.layout.cells > 0).then_some(cell),
            counters: counts.iter().map(|(id, counts)| (*id, counts[at])).collect(),
            idle: last_hit.map(|time| Duration::from_nanos(now.saturating_sub(time))),
        }
    };
    Ok(rows().map(decode).collect())
}

/// The part of `range` that exists.
fn clip(range: Range<u32>, cells: &CellArray) -> Range<u32> {
    let clipped = range.start..range.end.min(cells.count);
    if clipped.is_empty() { 0..0 } else { clipped }
}
