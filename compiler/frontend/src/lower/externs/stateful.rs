//! Counters, meters, registers and action profiles.

use std::cell::RefCell;

use p4k_artifact::interface::{Cells, Counter, CounterUnit, Meter, MeterUnit, Profile, Register};
use p4k_artifact::{CounterId, MeterId, ProfileId, RegisterId, TableId};
use p4k_ir::{Cell, Colour, Expr, Op};

use super::Operands;
use crate::lower::Lowerer;
use crate::lower::leaves::ensure_fits;
use crate::lower::leaves::enum_value;
use crate::lower::objects::{Direct, Extern, Selector};
use crate::lower::value::Value;
use crate::problem::{Result, bail};
use crate::scalar::{equal, select};
use crate::source::Span;
use crate::types::Type;

const COLOURS: [(Colour, &str); 3] =
    [(Colour::Green, "GREEN"), (Colour::Yellow, "YELLOW"), (Colour::Red, "RED")];

fn counter_unit(args: &Operands, position: usize) -> Result<CounterUnit> {
    match &*args.member(position)?.to_ascii_lowercase() {
        "packets" => Ok(CounterUnit::Packets),
        "bytes" => Ok(CounterUnit::Bytes),
        "packets_and_bytes" => Ok(CounterUnit::PacketsAndBytes),
        _ => Err(args.misdeclared()),
    }
}

fn meter_unit(args: &Operands, position: usize) -> Result<MeterUnit> {
    Ok(if counter_unit(args, position)? == CounterUnit::Packets {
        MeterUnit::Packets
    } else {
        MeterUnit::Bytes
    })
}

fn colour(colour: Colour) -> Expr {
    Expr::constant(2, colour as u8)
}

/// Appends an item, and returns its position.
fn add<T>(items: &mut Vec<T>, item: T) -> u32 {
    items.push(item);
    items.len() as u32 - 1
}

pub fn direct_counter(name: String, args: &Operands) -> Result<Extern> {
    Ok(Extern::DirectCounter(Direct {
        name,
        unit: counter_unit(args, 0)?,
        span: args.span,
        owners: RefCell::default(),
    }))
}

pub fn direct_meter(name: String, args: &Operands) -> Result<Extern> {
    Ok(Extern::DirectMeter(Direct {
        name,
        unit: meter_unit(args, 0)?,
        span: args.span,
        owners: RefCell::default(),
    }))
}

impl Lowerer<'_> {
    pub(super) fn size_argument(&self, args: &Operands, position: usize) -> Result<u32> {
        args.get(position).and_then(|size| self.capacity(size.value.clone(), size.span))
    }

    fn cells(&mut self, index: Option<&Type>, args: &Operands) -> Result<Cells> {
        Ok(Cells::Indexed { size: self.size_argument(args, 0)?, index: self.index_field(index) })
    }

    pub(super) fn declare_counter(
        &mut self,
        name: String,
        index: Option<&Type>,
        args: &Operands,
    ) -> Result<Extern> {
        let counter = Counter {
            name: self.claim_name("counter", name, args.span)?,
            cells: self.cells(index, args)?,
            unit: counter_unit(args, 1)?,
        };
        Ok(Extern::Counter(CounterId(add(&mut self.code.program.interface.counters, counter))))
    }

    pub(super) fn declare_meter(
        &mut self,
        name: String,
        index: Option<&Type>,
        args: &Operands,
    ) -> Result<Extern> {
        let meter = Meter {
            name: self.claim_name("meter", name, args.span)?,
            cells: self.cells(index, args)?,
            unit: meter_unit(args, 1)?,
        };
        Ok(Extern::Meter(MeterId(add(&mut self.code.program.interface.meters, meter))))
    }

    pub(in crate::lower) fn attach_counter(
        &mut self,
        value: &Value,
        table: TableId,
        span: Span,
    ) -> Result<CounterId> {
        let Some(Extern::DirectCounter(direct)) = value.as_extern() else {
            bail!(span, "expected a direct counter")
        };

        let name = self.claim_name("counter", direct.name.clone(), direct.span)?;
        let counter = Counter { name, cells: Cells::Direct(table), unit: direct.unit };
        let id = CounterId(add(&mut self.code.program.interface.counters, counter));
        direct.owners.borrow_mut().push((table, id));
        Ok(id)
    }

    pub(in crate::lower) fn attach_meter(&mut self, value: &Value, table: TableId, span: Span) -> Result<()> {
        let Some(Extern::DirectMeter(direct)) = value.as_extern() else {
            bail!(span, "expected a direct meter")
        };
        let name = self.claim_name("meter", direct.name.clone(), direct.span)?;
        let meter = Meter { name, cells: Cells::Direct(table), unit: direct.unit };
        let id = MeterId(add(&mut self.code.program.interface.meters, meter));
        direct.owners.borrow_mut().push((table, id));
        Ok(())
    }

    /// The id of a direct counter or meter in the table that is being applied. Warns if that table does
    /// not own it.
    fn direct_id<Unit, Id: Copy>(&mut self, direct: &Direct<Unit, Id>, span: Span) -> Option<Id> {
        let applied = self.applied_table.as_ref().map(|applied_table| applied_table.table.id);
        let id = direct.owners.borrow().iter().find(|(table, _)| Some(*table) == applied).map(|(_, id)| *id);
        if id.is_none() {
            self.problems.warn(
                span,
                format!("`{}` does nothing here, unless its own table has chosen the action", direct.name),
            );
        }
        id
    }

    fn index(&mut self, args: &Operands, position: usize) -> Result<Expr> {
        Ok(self.as_index(args.bits(position)?, args.get(position)?.ty.is_signed()))
    }

    /// Lowers `count`. Bytes are counted from the frame itself, so a length argument is ignored.
    pub(super) fn counter(
        &mut self,
        instance: &Extern,
        method: &str,
        args: &Operands,
    ) -> Result<Option<Value>> {
        let counted = match instance {
            _ if method != "count" => return Ok(None),
            Extern::Counter(id) => Some((*id, Cell::Index(self.index(args, 0)?))),
            Extern::DirectCounter(direct) if !self.requests.counts_implicitly() => {
                self.direct_id(direct, args.span).map(|id| (id, Cell::Direct))
            }
            _ => None,
        };

        if args.count() > usize::from(matches!(instance, Extern::Counter(_))) {
            self.problems.warn(args.span, "p4k counts the frame's own length, and ignores this one");
        }
        if let Some((counter, cell)) = counted {
            self.code.op(Op::Count { counter, cell });
        }
        Ok(Some(Value::VOID))
    }

    pub(super) fn meter(
        &mut self,
        instance: &Extern,
        method: &str,
        args: &Operands,
    ) -> Result<Option<Value>> {
        // `rest` is the position of the first argument after any index.
        let (metered, rest) = match instance {
            _ if !["execute", "dpdk_execute", "execute_meter", "read"].contains(&method) => return Ok(None),
            Extern::Meter(id) => (Some((*id, Cell::Index(self.index(args, 0)?))), 1),
            Extern::DirectMeter(direct) => {
                (self.direct_id(direct, args.span).map(|id| (id, Cell::Direct)), 0)
            }
            _ => return Ok(None),
        };

        // The IR's colours, each with its value in the program's own `enum`.
        let members: Vec<_> = COLOURS
            .iter()
            .filter_map(|(each, name)| Some((colour(*each), enum_value(&args.returns, name)?)))
            .collect();

        // A colour-aware meter is given the packet's colour so far.
        let mut given = colour(Colour::Green);
        if args.get(rest).is_ok_and(|operand| operand.ty == args.returns) {
            let written = args.bits(rest)?;
            given = members.iter().fold(given, |other, (ours, theirs)| {
                select(equal(written.clone(), theirs.clone()), ours.clone(), other)
            });
        }

        let result = match metered {
            Some((meter, cell)) => {
                self.code.op_result("colour", 2, |result| Op::Meter { meter, cell, colour: given, result })
            }
            None => colour(Colour::Green),
        };

        // v1model returns the colour through an `out` parameter.
        if args.returns == Type::Void {
            return self.output_number(args, rest, result).map(Some);
        }
        if method == "dpdk_execute" {
            self.problems.warn(args.span, "p4k meters the frame's own length, and ignores this one");
        }

        let Some((_, green)) = members.first() else { return Err(args.misdeclared()) };
        let chosen = members.iter().fold(green.clone(), |other, (ours, theirs)| {
            select(equal(result.clone(), ours.clone()), theirs.clone(), other)
        });
        Ok(Some(Value::bits(self.code.snapshot(chosen))))
    }

    pub(super) fn declare_register(
        &mut self,
        name: String,
        types: &[Type],
        args: &Operands,
    ) -> Result<Extern> {
        let Some(cell) = types.first().filter(|cell| cell.is_data() && cell.leaf_count() > 0) else {
            bail!(args.span, "a register's cells must hold data")
        };

        let fields = self.fields(cell, "");
        ensure_fits("this register's cell", &fields, args.span)?;
        let initial = match args.get(1) {
            Ok(initial) if initial.ty == *cell => initial.value.clone().into_constants(initial.span)?,
            Ok(_) => return Err(args.misdeclared()),
            Err(_) => vec![p4k_artifact::Value::default(); fields.len()],
        };

        if let Some(index) = types.get(1).filter(|index| index.component_count() > 0) {
            let table = self.add_map(name, index, cell, args)?;
            let initial =
                fields.iter().zip(initial).map(|(field, value)| Expr::constant(field.width, value.0));
            return Ok(Extern::KeyedRegister { table, initial: initial.collect() });
        }

        let name = self.claim_name("register", name, args.span)?;
        let register = Register {
            name,
            size: self.size_argument(args, 0)?,
            index: self.index_field(types.get(1)),
            fields,
            initial,
        };
        Ok(Extern::Register(RegisterId(add(&mut self.code.program.interface.registers, register))))
    }

    pub(super) fn register(
        &mut self,
        register: RegisterId,
        method: &str,
        args: &Operands,
    ) -> Result<Option<Value>> {
        if method == "write" {
            let write = Op::RegisterWrite { register, index: self.index(args, 0)?, fields: args.leaves(1)? };
            self.code.op(write);
            return Ok(Some(Value::VOID));
        } else if method != "read" {
            return Ok(None);
        }

        // PSA returns the value, and v1model has an `out` parameter before the index.
        let has_output = args.count() == 2;
        let index = self.index(args, usize::from(has_output))?;
        let cell =
            self.allocate(if has_output { &args.get(0)?.ty } else { &args.returns }, "cell", args.span)?;

        self.code.op(Op::RegisterRead { register, index, fields: cell.vars().collect() });
        let values = self.code.load(&cell);
        Ok(Some(if has_output { self.output(args, 0, values)? } else { Value::Data(values) }))
    }

    pub(super) fn declare_profile(
        &mut self,
        name: String,
        size: usize,
        selector: Option<Selector>,
        args: &Operands,
    ) -> Result<Extern> {
        let name = self.claim_name("action profile", name, args.span)?;
        let profile =
            Profile { name, size: self.size_argument(args, size)?, has_selector: selector.is_some() };
        Ok(Extern::Profile(ProfileId(add(&mut self.code.program.interface.profiles, profile)), selector))
    }
}
