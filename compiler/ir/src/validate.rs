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

/// The widths that a statement's expressions and its results must have.
struct Signature {
    operands: Vec<u32>,
    results: Vec<u32>,
}

fn signature(operands: impl IntoIterator<Item = u32>, results: impl IntoIterator<Item = u32>) -> Signature {
    Signature { operands: operands.into_iter().collect(), results: results.into_iter().collect() }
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
        let mut seen_fields = HashSet::new();
        for segment in &self.program.segments {
            let bits: u32 = self.widths(&segment.fields)?.iter().sum();
            require(bits > 0 && bits.is_multiple_of(8), "a segment is not whole bytes")?;

            let has_own_fields = segment.fields.iter().all(|field| seen_fields.insert(field));
            require(has_own_fields, "a variable is in two segments")?;

            if let Some(length) = segment.length {
                let is_varbit = segment.fields.len() == 1 && self.width(length)? == 32;
                require(is_varbit, "a varbit segment is misshapen")?;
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

        let Signature { operands, results } = match stmt {
            Stmt::Assign(_, value) => signature([value.width], [value.width]),
            Stmt::If(..) => signature([1], []),
            Stmt::Apply(apply) => self.apply_signature(apply)?,
            Stmt::Op(op) => self.op_signature(op)?,
            Stmt::Label(label) => return require(self.labels.insert(*label), "a label stands twice"),
            Stmt::Verdict(Verdict::PassOn { .. }) => signature([8], []),
            Stmt::Verdict(Verdict::Send { .. } | Verdict::Egress { .. }) => signature([32, 8], []),
            Stmt::Verdict(_) | Stmt::Goto(_) => signature([], []),
        };

        require(stmt.exprs().iter().map(|expr| expr.width).eq(operands), "an operand has the wrong width")?;
        require(self.widths(&stmt.results())? == results, "a result has the wrong width")
    }

    fn apply_signature(&self, apply: &Apply) -> Checked<Signature> {
        let table = item(&self.program.interface.tables, apply.table.index())?;
        let arm_params = apply.arms.iter().map(|arm| arm.params.len());
        let action_params = table.actions.iter().map(|action| action.params.len());
        require(arm_params.eq(action_params), "arms and actions differ")?;

        let operands = key_widths(table).chain(apply.selector_hash.as_ref().map(|_| 32));
        let results = table.actions.iter().flat_map(|action| widths(&action.params)).chain([1]);
        Ok(signature(operands, results))
    }

    fn op_signature(&self, op: &Op) -> Checked<Signature> {
        let interface = &self.program.interface;
        Ok(match op {
            Op::Extract { segment, .. } | Op::Emit(segment) => {
                item(&self.program.segments, segment.0 as usize)?;
                signature([], [])
            }
            Op::Deparse | Op::Lock | Op::Unlock => signature([], []),
            Op::Require { .. } | Op::Advance { .. } | Op::Truncate(_) => signature([32], []),
            Op::FrameLength(_) => signature([], [32]),
            Op::PayloadSum(_) => signature([], [16]),
            Op::Now(_) => signature([], [64]),
            Op::PortMtu { .. } | Op::Queue { .. } => signature([32], [32]),
            Op::Random(var) => signature([], [self.width(*var)?.min(32)]),
            Op::Count { counter, cell } => {
                let counter = item(&interface.counters, counter.index())?;
                signature(self.cell(cell, &counter.cells)?, [])
            }
            Op::Meter { meter, cell, .. } => {
                let meter = item(&interface.meters, meter.index())?;
                let index = self.cell(cell, &meter.cells)?;
                signature(index.into_iter().chain([2]), [2])
            }
            Op::RegisterRead { register, .. } => {
                let fields = &item(&interface.registers, register.index())?.fields;
                signature([32], widths(fields))
            }
            Op::RegisterWrite { register, .. } => {
                let fields = &item(&interface.registers, register.index())?.fields;
                signature([32].into_iter().chain(widths(fields)), [])
            }
            Op::Digest { digest, .. } => {
                let digest = item(&interface.digests, digest.index())?;
                signature(widths(&digest.fields), [])
            }
            Op::Insert { table, action, .. } => {
                let table = item(&interface.tables, table.index())?;
                let params = &item(&table.actions, action.index())?.params;
                signature(key_widths(table).chain(widths(params)).chain([64]), [1])
            }
            Op::Delete { table, .. } => signature(key_widths(item(&interface.tables, table.index())?), []),
            Op::SetIdleTime { table, .. } => {
                require(self.tables.contains(table), "an idle time is set outside its table")?;
                signature([64], [])
            }
            Op::Replicate { copies: Copies::Session(_), .. } => signature([32], []),
            Op::Replicate { copies: Copies::Multicast { .. }, .. } => signature([32, 8], []),
            Op::Replicate { copies: Copies::Flood { .. }, .. } => signature([8], []),
        })
    }

    /// The width of the operand that picks the cell, if it needs one.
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
