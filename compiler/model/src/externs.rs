//! The state of counters, meters and registers, with the clock and the source of randomness.

use std::collections::BTreeMap;
use std::time::Duration;

use p4k_artifact::interface::{Cells, MeterUnit};
use p4k_artifact::state::{CellSettings, MeterRates, PipelineState};
use p4k_artifact::{CounterId, Interface, MeterId, RegisterId, TableId};
use p4k_ir::Colour;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::meter::Marker;
use crate::register::Register;
use crate::table::EntryId;

/// As on a real machine, the clock is well past zero when the first frame comes.
const START_NS: u64 = 1_000_000_000;

/// One cell of a counter or a meter.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CellIndex {
    Index(u32),
    Entry(EntryId),
    DefaultAction,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone)]
pub struct Externs<'p> {
    interface: &'p Interface,
    counts: BTreeMap<(CounterId, CellIndex), Count>,
    markers: BTreeMap<(MeterId, CellIndex), Marker>,
    pub registers: Vec<Register<'p>>,
    now: u64,
    random: Xoshiro256PlusPlus,
}

impl<'p> Externs<'p> {
    pub fn new(interface: &'p Interface) -> Self {
        Self {
            interface,
            counts: BTreeMap::new(),
            markers: BTreeMap::new(),
            registers: interface.registers.iter().map(Register::new).collect(),
            now: START_NS,
            random: Xoshiro256PlusPlus::seed_from_u64(0),
        }
    }

    pub fn now(&self) -> u64 {
        self.now
    }

    pub fn advance_clock(&mut self, time: Duration) {
        self.now = self.now.saturating_add(u64::try_from(time.as_nanos()).unwrap_or(u64::MAX));
    }

    pub fn random(&mut self) -> u32 {
        self.random.random()
    }

    pub fn counter(&self, counter: CounterId, cell: &CellIndex) -> Count {
        self.counts.get(&(counter, cell.clone())).copied().unwrap_or_default()
    }

    pub fn count(&mut self, counter: CounterId, cell: CellIndex, length: u32) {
        if has_cell(&self.interface.counters[counter.index()].cells, &cell) {
            let count = self.counts.entry((counter, cell)).or_default();
            count.packets += 1;
            count.bytes += u64::from(length);
        }
    }

    pub fn meter(
        &mut self,
        meter: MeterId,
        cell: CellIndex,
        rates: Option<MeterRates>,
        length: u32,
        colour: Colour,
    ) -> Colour {
        let declared = &self.interface.meters[meter.index()];
        let Some(rates) = rates.filter(|_| has_cell(&declared.cells, &cell)) else {
            return Colour::Green;
        };

        let amount = match declared.unit {
            MeterUnit::Packets => 1,
            MeterUnit::Bytes => length,
        };
        let marker = self.markers.entry((meter, cell)).or_insert_with(|| Marker::new(rates, self.now));
        marker.mark(rates, self.now, amount, colour)
    }

    /// Clears the direct cells of the entries that `table` no longer `holds`.
    pub fn forget_entries(&mut self, table: TableId, holds: impl Fn(&EntryId) -> bool) {
        let stays = |cells: &Cells, cell: &CellIndex| match cell {
            CellIndex::Entry(entry) if *cells == Cells::Direct(table) => holds(entry),
            _ => true,
        };

        self.counts.retain(|(id, cell), _| stays(&self.interface.counters[id.index()].cells, cell));
        self.markers.retain(|(id, cell), _| stays(&self.interface.meters[id.index()].cells, cell));
    }

    pub fn apply_registers(&mut self, old: &PipelineState, new: &PipelineState) {
        let unset = CellSettings::default();
        for (id, register) in (0..).map(RegisterId).zip(&mut self.registers) {
            let old = old.registers.get(&id).unwrap_or(&unset);
            let new = new.registers.get(&id).unwrap_or(&unset);
            register.apply(old, new);
        }
    }
}

fn has_cell(cells: &Cells, cell: &CellIndex) -> bool {
    match (cells, cell) {
        (Cells::Indexed { size, .. }, CellIndex::Index(index)) => index < size,
        (Cells::Direct(_), CellIndex::Entry(_) | CellIndex::DefaultAction) => true,
        _ => false,
    }
}
