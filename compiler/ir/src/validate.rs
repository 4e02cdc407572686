//! Checks the rules that the back end and the model rely on, so that a fault of the front end is an error
//! and never wrong code.

use std::collections::{BTreeSet, HashSet};

use p4k_artifact::TableId;
use p4k_artifact::interface::{Cells, Field, Table};

use crate::{Apply, BinaryOp, Cell, Copies, Expr, ExprKind, Label, Op, Program, Stmt, VarId, Verdict};

#[derive(Debug, thiserror::Error)]
#[error("invalid IR: {0}")]
pub struct InvalidIr(String);

type Checked<T = ()> = Result<T, InvalidIr>;

pub fn validate(program: &Program) -> Checked {
    let mut validator = Validator { program, labels: HashSet::new(), tables: Vec::new() };
    program.interface.check().map_err(|fault| InvalidIr(fault.to_string()))?;
    require(program.vars.iter().all(|var| var.width > 0), "a variable has no bits")?;
    validator.segments()?;
    for stage in [&program.ingress, &program.egress] {
        let mut jumps = BTreeSet::new();
        let falls_through = validator.block(stage, &mut jumps)?;
        require(jumps.is_empty(), "a jump goes backwards, or into a block")?;
        require(stage.is_empty() || !falls_through, "a stage can end without a verdict")?;
    }
    Ok(())
}

fn require(holds: bool, otherwise: &str) -> Checked {
    if holds { Ok(()) } else { Err(InvalidIr(otherwise.to_owned())) }
}

fn item<T>(items: &[T], index: usize) -> Checked<&T> {
    items.get(index).ok_or_else(|| InvalidIr(format!("there is no {} {index}", std::any::type_name::<T>())))
}

fn widths(fields: &[Field]) -> impl Iterator<Item = u32> {
    fields.iter().map(|field| field.width)
}

fn key_widths(table: &Table) -> impl Iterator<Item = u32> {
    table.keys.iter().map(|key| key.field.width)
}

struct Validator<'a> {
    program: &'a Program,
    labels: HashSet<Label>,
    /// The tables whose arms enclose the present statement.
    tables: Vec<TableId>,
}

impl Validator<'_> {
    fn width(&self, var: VarId) -> Checked<u32> {
        Ok(item(&self.program.vars, var.0 as usize)?.width)
    }

    fn widths(&self, vars: &[VarId]) -> Checked<Vec<u32>> {
        vars.iter().map(|&var| self.width(var)).collect()
    }

    fn segments(&self) -> Checked {
        let mut members = HashSet::new();
        for segment in &self.program.segments {
            let bits: u32 = self.widths(&segment.fields)?.iter().sum();
            require(bits > 0 && bits.is_multiple_of(8), "a segment is not whole bytes")?;
            require(
                segment.fields.iter().all(|field| members.insert(field)),
                "a variable is in two segments",
            )?;
            if let Some(length) = segment.length {
                require(
                    segment.fields.len() == 1 && self.width(length)? == 32,
                    "a varbit segment is misshapen",
                )?;
            }
        }
        Ok(())
    }

    /// Returns whether the block's end can be reached, and adds the jumps that leave it to `escaping`.
    fn block(&mut self, block: &[Stmt], escaping: &mut BTreeSet<Label>) -> Checked<bool> {
        let mut jumps = BTreeSet::new();
        let mut reachable = true;
        for stmt in block {
            self.stmt(stmt)
                .map_err(|InvalidIr(what)| InvalidIr(format!("{what}, in {:.300}", format!("{stmt:?}"))))?;
            jumps.extend(stmt.target());
            match stmt {
                Stmt::Label(label) => reachable |= jumps.remove(label),
                Stmt::Goto(_) | Stmt::Verdict(_) => reachable = false,
                Stmt::If(_, then, otherwise) => {
                    reachable &= self.block(then, &mut jumps)? | self.block(otherwise, &mut jumps)?;
                }
                Stmt::Apply(apply) => {
                    self.tables.push(apply.table);
                    for arm in &apply.arms {
                        self.block(&arm.body, &mut jumps)?;
                    }
                    self.tables.pop();
                }
                Stmt::Assign(..) | Stmt::Op(_) => {}
            }
        }
        escaping.append(&mut jumps);
        Ok(reachable)
    }

    fn stmt(&mut self, stmt: &Stmt) -> Checked {
        stmt.exprs().into_iter().try_for_each(|expr| self.expr(expr))?;
        self.widths(stmt.carry().map_or(&[], |carry| &carry.vars))?;
        let (operands, results) = match stmt {
            Stmt::Assign(_, value) => (vec![value.width], vec![value.width]),
            Stmt::If(..) => (vec![1], vec![]),
            Stmt::Apply(apply) => self.apply_signature(apply)?,
            Stmt::Op(op) => self.op_signature(op)?,
            Stmt::Label(label) => return require(self.labels.insert(*label), "a label stands twice"),
            Stmt::Verdict(Verdict::PassOn { .. }) => (vec![8], vec![]),
            Stmt::Verdict(Verdict::Send { .. } | Verdict::Egress { .. }) => (vec![32, 8], vec![]),
            Stmt::Verdict(_) | Stmt::Goto(_) => (vec![], vec![]),
        };
        require(stmt.exprs().iter().map(|expr| expr.width).eq(operands), "an operand has the wrong width")?;
        require(self.widths(&stmt.results())? == results, "a result has the wrong width")
    }

    fn apply_signature(&self, apply: &Apply) -> Checked<(Vec<u32>, Vec<u32>)> {
        let table = item(&self.program.interface.tables, apply.table.index())?;
        let counts = apply.arms.iter().map(|arm| arm.params.len());
        require(
            counts.eq(table.actions.iter().map(|action| action.params.len())),
            "arms and actions differ",
        )?;
        Ok((
            key_widths(table).chain(apply.selector_hash.as_ref().map(|_| 32)).collect(),
            table.actions.iter().flat_map(|action| widths(&action.params)).chain([1]).collect(),
        ))
    }

    /// The widths of an operation's expressions and of its results.
    fn op_signature(&self, op: &Op) -> Checked<(Vec<u32>, Vec<u32>)> {
        let interface = &self.program.interface;
        Ok(match op {
            Op::Extract { segment, .. } | Op::Emit(segment) => {
                item(&self.program.segments, segment.0 as usize)?;
                (vec![], vec![])
            }
            Op::Deparse | Op::Lock | Op::Unlock => (vec![], vec![]),
            Op::Require { .. } | Op::Advance { .. } | Op::Truncate(_) => (vec![32], vec![]),
            Op::FrameLength(_) => (vec![], vec![32]),
            Op::PayloadSum(_) => (vec![], vec![16]),
            Op::Now(_) => (vec![], vec![64]),
            Op::PortMtu { .. } => (vec![32], vec![32]),
            Op::Random(var) => (vec![], vec![self.width(*var)?.min(32)]),
            Op::Count { counter, cell } => {
                (self.cell(cell, &item(&interface.counters, counter.index())?.cells)?, vec![])
            }
            Op::Meter { meter, cell, .. } => (
                [self.cell(cell, &item(&interface.meters, meter.index())?.cells)?, vec![2]].concat(),
                vec![2],
            ),
            Op::RegisterRead { register, .. } => {
                (vec![32], widths(&item(&interface.registers, register.index())?.fields).collect())
            }
            Op::RegisterWrite { register, .. } => {
                let fields = &item(&interface.registers, register.index())?.fields;
                ([32].into_iter().chain(widths(fields)).collect(), vec![])
            }
            Op::Digest { digest, .. } => {
                (widths(&item(&interface.digests, digest.index())?.fields).collect(), vec![])
            }
            Op::Insert { table, action, .. } => {
                let table = item(&interface.tables, table.index())?;
                let params = &item(&table.actions, action.index())?.params;
                (key_widths(table).chain(widths(params)).chain([64]).collect(), vec![1])
            }
            Op::Delete { table, .. } => {
                (key_widths(item(&interface.tables, table.index())?).collect(), vec![])
            }
            Op::SetIdleTime { table, .. } => {
                require(self.tables.contains(table), "an idle time is set outside its table")?;
                (vec![64], vec![])
            }
            Op::Replicate { copies: Copies::Session(_), .. } => (vec![32], vec![]),
            Op::Replicate { copies: Copies::Multicast { .. }, .. } => (vec![32, 8], vec![]),
            Op::Replicate { copies: Copies::Flood { .. }, .. } => (vec![8], vec![]),
        })
    }

    fn cell(&self, cell: &Cell, cells: &Cells) -> Checked<Vec<u32>> {
        match (cell, cells) {
            (Cell::Index(_), Cells::Indexed { .. }) => Ok(vec![32]),
            (Cell::Direct, Cells::Direct(table)) if self.tables.contains(table) => Ok(vec![]),
            _ => Err(InvalidIr(
                "an extern is used outside its table, or with an index that it lacks".to_owned(),
            )),
        }
    }

    fn expr(&self, expr: &Expr) -> Checked {
        use BinaryOp::{ShiftLeft, ShiftRight, ShiftRightSigned};
        let width = expr.width;
        let well_typed = match &expr.kind {
            ExprKind::Const(value) => value.bits() <= u64::from(width),
            ExprKind::Var(var) => self.width(*var)? == width,
            ExprKind::Input(input) => input.width() == width,
            ExprKind::Not(a) | ExprKind::Binary(ShiftLeft | ShiftRight | ShiftRightSigned, a, _) => {
                a.width == width
            }
            ExprKind::Binary(_, a, b) => a.width == width && b.width == width,
            ExprKind::Compare(_, a, b) => width == 1 && a.width == b.width,
            ExprKind::Select(condition, a, b) => condition.width == 1 && a.width == width && b.width == width,
            ExprKind::Slice(..) => true,
            ExprKind::SignExtend(a) => a.width <= width,
            ExprKind::Concat(parts) => parts.iter().map(|part| part.width).sum::<u32>() == width,
            ExprKind::Crc(crc, register, data) => {
                width == crc.width() && register.width == width && data.width.is_multiple_of(8)
            }
            ExprKind::OnesSum(data) => width == 16 && data.width.is_multiple_of(16),
        };
        require(width > 0 && well_typed, "an expression is ill-typed")?;
        expr.operands().into_iter().try_for_each(|operand| self.expr(operand))
    }
}
