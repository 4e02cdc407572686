//! An interpreter of the IR: what a pipeline does to a frame, with no kernel and no privileges.
//!
//! It is the reference that the kernel back ends are tested against, so it prefers the plain way to the
//! fast one. Time is virtual and randomness is seeded: the same calls always give the same results.
//!
//! | Module | Job |
//! | --- | --- |
//! | `paths`, `run`, `arrival` | Take a frame from stage to stage, and make its copies |
//! | `stage`, `frame` | Run one stage's statements on a frame |
//! | `table`, `externs`, `meter`, `register` | The pipeline's state |
//! | `outcome`, `observer` | What came of a frame, and the steps on its way |
//!
//! ```
//! use p4k_artifact::PortId;
//! use p4k_ir::{Expr, Program, Stmt, Verdict};
//! use p4k_model::{Destination, Model};
//!
//! let send = Verdict::Send { port: Expr::constant(32, 2u8), class_of_service: Expr::zero(8) };
//! let program = Program { ingress: vec![Stmt::Verdict(send)], ..Program::default() };
//!
//! let mut model = Model::new(&program, [PortId(1), PortId(2)]);
//! let outcome = model.receive(PortId(1), &[0; 60]);
//! assert_eq!(outcome.outputs[0].destination, Destination::Port(PortId(2)));
//! ```

mod arrival;
mod externs;
mod frame;
mod meter;
mod observer;
mod outcome;
mod paths;
mod register;
mod run;
mod stage;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use p4k_artifact::state::PipelineState;
use p4k_artifact::{CounterId, PortId, RegisterId, TableId, Value};
use p4k_ir::Program;

use externs::Externs;
pub use externs::{CellIndex, Count};
pub use observer::{Event, Lookup, Observer, Origin, StageKind};
pub use outcome::{Destination, Digest, DropCause, Outcome, Output};
use run::PacketRun;
pub use table::EntryId;
use table::Table;

/// How far the clock moves for each frame, so that no two frames have the same timestamp.
const FRAME_TIME: Duration = Duration::from_micros(1);

/// One pipeline and all its state. The program must have passed `p4k_ir::validate`.
#[derive(Clone)]
pub struct Model<'p> {
    program: &'p Program,
    ports: BTreeSet<PortId>,
    mtus: BTreeMap<PortId, u32>,
    state: PipelineState,
    tables: Vec<Table<'p>>,
    externs: Externs<'p>,
}

impl<'p> Model<'p> {
    pub fn new(program: &'p Program, ports: impl IntoIterator<Item = PortId>) -> Self {
        Self {
            program,
            ports: ports.into_iter().collect(),
            mtus: BTreeMap::new(),
            state: PipelineState::default(),
            tables: program.interface.tables.iter().map(Table::new).collect(),
            externs: Externs::new(&program.interface),
        }
    }

    /// Makes a port an interface with this MTU. Without one it takes frames of any length, as a link does.
    pub fn set_mtu(&mut self, port: PortId, mtu: u32) {
        self.mtus.insert(port, mtu);
    }

    /// Replaces what the control plane has set. Entries that stay keep their counters and meters.
    pub fn apply(&mut self, state: &PipelineState) {
        for (id, table) in (0..).map(TableId).zip(&mut self.tables) {
            table.apply(state.tables.get(&id));
            self.externs.forget_entries(id, |entry| table.holds(entry));
        }

        self.externs.apply_registers(&self.state, state);
        self.state = state.clone();
    }

    /// Takes a frame through the pipeline, with every copy and further pass that it causes.
    pub fn receive(&mut self, port: PortId, frame: &[u8]) -> Outcome {
        self.trace(port, frame, &mut |_: Event<'_>| {})
    }

    /// Like [`Self::receive`], telling `observer` of each step. Trace a clone to leave the state as it is.
    pub fn trace(&mut self, port: PortId, frame: &[u8], observer: &mut dyn Observer) -> Outcome {
        self.advance_clock(FRAME_TIME);
        PacketRun::new(self, observer).process(port, frame)
    }

    pub fn advance_clock(&mut self, time: Duration) {
        self.externs.advance_clock(time);
        for (id, table) in (0..).map(TableId).zip(&mut self.tables) {
            if table.expire(self.externs.now()) {
                self.externs.forget_entries(id, |entry| table.holds(entry));
            }
        }
    }

    pub fn counter(&self, counter: CounterId, cell: &CellIndex) -> Count {
        self.externs.counter(counter, cell)
    }

    /// One value for each field, or `None` if there is no such cell.
    pub fn register(&self, register: RegisterId, index: u32) -> Option<&[Value]> {
        self.externs.registers.get(register.index())?.read(index)
    }

    pub fn write_register(&mut self, register: RegisterId, index: u32, fields: Vec<Value>) {
        if let Some(register) = self.externs.registers.get_mut(register.index()) {
            register.write(index, fields);
        }
    }

    /// Gives each cell the value that the program declares.
    pub fn reset_register(&mut self, register: RegisterId) {
        if let Some(register) = self.externs.registers.get_mut(register.index()) {
            register.reset();
        }
    }

    fn forget_learned(&mut self, id: TableId, key: Vec<Value>) {
        let table = &mut self.tables[id.index()];
        table.delete(key);
        self.externs.forget_entries(id, |entry| table.holds(entry));
    }
}
