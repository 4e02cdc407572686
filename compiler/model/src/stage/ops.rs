//! What each operation does to the frame and to the pipeline's state.

use std::ops::ControlFlow::{self, Break, Continue};

use p4k_artifact::interface::Cells;
use p4k_artifact::state::{ActionCall, MeterRates};
use p4k_artifact::{MeterId, PortId, TableId, Value};
use p4k_ir::{Cell, Colour, Label, Op, SegmentId, hash};

use super::{ActiveLookup, Stage};
use crate::run::PacketRun;
use crate::{CellIndex, Digest, Event, Model, Observer, frame};

impl<'p> Stage<'p> {
    /// Breaks with a label to jump to.
    pub(super) fn execute(&mut self, op: &Op, run: &mut PacketRun<'_, 'p>) -> ControlFlow<Label> {
        let model = &mut *run.model;
        match op {
            Op::Require { bytes, too_short } | Op::Advance { bytes, too_short } => {
                let bytes = self.number(bytes) as usize;
                if self.frame.rest().len() < bytes {
                    run.observer.observe(Event::TooShort { segment: None });
                    return Break(*too_short);
                }
                if matches!(op, Op::Advance { .. }) {
                    self.frame.advance(bytes);
                }
            }
            Op::Extract { segment, advance, too_short } => {
                if !self.extract(*segment, *advance, run.observer) {
                    return Break(*too_short);
                }
            }
            Op::Emit(segment) => {
                self.emit(*segment, run.observer);
                run.observer.observe(Event::Emitted { segment: *segment });
            }
            Op::Deparse => self.frame.deparse(),
            Op::Truncate(bytes) => self.frame.truncate(self.number(bytes) as usize),
            Op::FrameLength(var) => self.set(*var, u64::from(self.frame.length()).into()),
            Op::PayloadSum(var) => self.set(*var, u64::from(hash::ones_sum(self.frame.rest())).into()),
            Op::Now(var) => self.set(*var, model.externs.now().into()),
            Op::PortMtu { port, mtu } => {
                let bytes = model.mtus.get(&PortId(self.number(port))).copied().unwrap_or(0);
                self.set(*mtu, u64::from(bytes).into());
            }
            // Each frame has left before the next one comes.
            Op::Queue { result, .. } => self.set(*result, 0.into()),
            Op::Random(var) => self.set(*var, u64::from(model.externs.random()).into()),
            Op::Count { counter, cell } => {
                if let Some(cell) = self.cell(cell, &self.program.interface.counters[counter.index()].cells) {
                    model.externs.count(*counter, cell, self.frame.length());
                }
            }
            Op::Meter { meter, cell, colour, result } => {
                let colour = match self.number(colour) {
                    0 => Colour::Green,
                    1 => Colour::Yellow,
                    _ => Colour::Red,
                };
                let colour = self.meter(*meter, cell, colour, model);
                self.set(*result, (colour as u64).into());
            }
            Op::RegisterRead { register, index, fields } => {
                let values = model.register(*register, self.number(index)).unwrap_or_default();
                for (position, &field) in fields.iter().enumerate() {
                    self.set(field, values.get(position).cloned().unwrap_or_default());
                }
            }
            Op::RegisterWrite { register, index, fields } => {
                model.write_register(*register, self.number(index), self.values(fields));
            }
            // The model has one CPU.
            Op::Lock | Op::Unlock => {}
            Op::Digest { digest, fields } => {
                let digest = Digest { id: *digest, fields: self.values(fields) };
                run.observer.observe(Event::Digested(&digest));
                run.outcome.digests.push(digest);
            }
            Op::Insert { table, key, action, params, idle_ns, done } => {
                let call = ActionCall { action: *action, params: self.values(params) };
                let idle_ns = self.value(idle_ns).limb(0);
                let now = model.externs.now();

                model.forget_learned(*table, self.values(key));
                let inserted = model.tables[table.index()].insert(self.values(key), call, idle_ns, now);
                self.set(*done, u64::from(inserted).into());
            }
            Op::Delete { table, key } => model.forget_learned(*table, self.values(key)),
            Op::SetIdleTime { table, idle_ns } => {
                if let Some(entry) = self.running(*table).and_then(|running| running.entry.as_ref()) {
                    model.tables[table.index()].set_idle_time(entry, self.value(idle_ns).limb(0));
                }
            }
            Op::Replicate { copies, carry } => run.replicate(self, copies, carry),
        }
        Continue(())
    }

    fn segment_length(&self, id: SegmentId) -> usize {
        let most = self.program.segment_bytes(id) as usize;
        self.program.segment(id).length.map_or(most, |length| most.min(self.get(length).limb(0) as usize))
    }

    /// Returns false if the frame is too short.
    fn extract(&mut self, id: SegmentId, advance: bool, observer: &mut dyn Observer) -> bool {
        let segment = self.program.segment(id);
        let length = self.segment_length(id);
        let Some(bytes) = self.frame.rest().get(..length) else {
            observer.observe(Event::TooShort { segment: Some(id) });
            return false;
        };

        let widths: Vec<u32> = segment.fields.iter().map(|&field| self.program.var(field).width).collect();
        let values: Vec<Value> = frame::unpack(bytes, &widths);
        observer.observe(Event::Extracted { segment: id, fields: &values, advanced: advance });

        for (&field, value) in segment.fields.iter().zip(values) {
            self.set(field, value);
        }
        if advance {
            self.frame.advance(length);
        }
        true
    }

    fn emit(&mut self, id: SegmentId, observer: &mut dyn Observer) {
        let fields = self.program.segment(id).fields.iter();
        let mut bytes = frame::pack(fields.map(|&field| (self.get(field), self.program.var(field).width)));
        bytes.truncate(self.segment_length(id));
        observer.emitting(id, &bytes);
        self.frame.emit(&bytes);
    }

    fn running(&self, table: TableId) -> Option<&ActiveLookup> {
        self.running.iter().rfind(|running| running.table == table)
    }

    fn cell(&self, cell: &Cell, cells: &Cells) -> Option<CellIndex> {
        match (cell, cells) {
            (Cell::Index(index), _) => Some(CellIndex::Index(self.number(index))),
            (Cell::Direct, Cells::Direct(table)) => {
                Some(self.running(*table)?.entry.clone().map_or(CellIndex::DefaultAction, CellIndex::Entry))
            }
            (Cell::Direct, Cells::Indexed { .. }) => None,
        }
    }

    fn meter(&self, meter: MeterId, cell: &Cell, colour: Colour, model: &mut Model<'p>) -> Colour {
        let cells = &self.program.interface.meters[meter.index()].cells;
        let Some(cell) = self.cell(cell, cells) else {
            return Colour::Green;
        };

        let rates: Option<MeterRates> = match (&cell, cells) {
            (CellIndex::Index(index), _) => {
                model.state.meters.get(&meter).and_then(|set| set.cells.get(index).copied().or(set.all))
            }
            (_, Cells::Direct(table)) => self.running(*table).and_then(|running| running.meter_rates),
            (_, Cells::Indexed { .. }) => None,
        };

        model.externs.meter(meter, cell, rates, self.frame.length(), colour)
    }
}
