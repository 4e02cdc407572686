//! Parsers. States become labels; a loop is unrolled, with a copy of a state for each value of the next
//! indexes that still matter there.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use p4k_artifact::TableId;
use p4k_artifact::interface::{Key, MatchKind, Table, TableRole};
use p4k_ir::{Expr, Label, Op, VarId};

use super::Lowerer;
use super::state_graph::{Rank, rank, successors};
use super::tables::plain_table;
use super::value::Value;
use crate::hir::{self, Destination, Keyset, State};
use crate::limits;
use crate::problem::{Result, bail};
use crate::scalar::{and, equal, less, not};
use crate::source::Span;
use crate::types::Type;

/// With more copies of one state in one round, the rest share a copy that indexes at run time.
const COPIES: usize = 16;

/// The parser that the architecture runs, which its sub-parsers reject to.
#[derive(Clone, Copy)]
pub struct Parsing {
    error: VarId,
    too_short: Label,
    reject: Label,
}

/// One copy of a state. Every transition leads to a greater one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Visit {
    component: usize,
    /// How often the loop has gone round.
    round: u32,
    order: usize,
    state: usize,
    next_indexes: Vec<Option<u64>>,
}

struct Unrolling {
    ranks: HashMap<usize, Rank>,
    /// For each component: the next indexes that it or a later one uses, and how often it may go round.
    components: HashMap<usize, (BTreeSet<VarId>, u32)>,
    pending: BTreeMap<Visit, Label>,
    copies: HashMap<(usize, u32), usize>,
    accept: Label,
}

impl Lowerer<'_> {
    /// Runs the architecture's parser, and returns its error.
    pub(super) fn parse(&mut self, run: impl FnOnce(&mut Self) -> Result<()>) -> Result<Expr> {
        let error = self.code.var("parser_error", self.error_code("NoError").width);
        let parsing = Parsing { error, too_short: self.code.label(), reject: self.code.label() };
        self.code.assign(error, self.error_code("NoError"));
        self.parsing = Some(parsing);
        run(self)?;
        self.parsing = None;
        let accept = self.code.label();
        self.code.goto(accept);
        self.code.place(accept);
        self.code.program.states.insert(accept, "accept".into());
        self.code.goto(parsing.reject);
        self.code.place(parsing.too_short);
        self.code.assign(error, self.error_code("PacketTooShort"));
        self.code.place(parsing.reject);
        Ok(self.code.read(error))
    }

    fn error_code(&self, name: &str) -> Expr {
        let code = self.checked.errors.iter().position(|error| **error == *name).unwrap_or(0);
        Expr::constant(limits::ERROR_CODES.ilog2(), code)
    }

    fn parsing(&self, span: Span) -> Result<Parsing> {
        let Some(parsing) = self.parsing else { bail!(span, "this is only allowed in a parser") };
        Ok(parsing)
    }

    pub(super) fn verify(&mut self, condition: Expr, error: Expr, span: Span) -> Result<()> {
        let parsing = self.parsing(span)?;
        self.when(not(condition), |lowerer| {
            lowerer.code.assign(parsing.error, error);
            lowerer.leave(parsing.reject, 0);
            Ok(())
        })
    }

    pub(super) fn verify_that(&mut self, condition: Expr, error: &str, span: Span) -> Result<()> {
        self.verify(condition, self.error_code(error), span)
    }

    /// Runs an operation that jumps if the frame is too short.
    pub(super) fn consume(&mut self, span: Span, op: impl FnOnce(Label) -> Op) -> Result<()> {
        let too_short = self.parsing(span)?.too_short;
        if self.flow.cleanups.is_empty() {
            self.code.op(op(too_short));
            return Ok(());
        }
        let (failed, done) = (self.code.label(), self.code.label());
        self.code.op(op(failed));
        self.code.goto(done);
        self.code.place(failed);
        self.leave(too_short, 0);
        self.code.place(done);
        Ok(())
    }

    pub(super) fn states(&mut self, states: &[State], span: Span) -> Result<()> {
        let mut unrolling = self.plan(states);
        self.transition(&mut unrolling, None, Destination::State(0), span)?;
        while let Some((visit, label)) = unrolling.pending.pop_first() {
            self.code.place(label);
            self.code.program.states.insert(label, self.frame.qualify(&states[visit.state].name));
            self.step(span, |lowerer| lowerer.state(&states[visit.state], &visit, &mut unrolling, span))?;
        }
        self.code.place(unrolling.accept);
        Ok(())
    }

    fn plan(&mut self, states: &[State]) -> Unrolling {
        let ranked = rank(states);
        let ranks: HashMap<_, _> = ranked.iter().map(|&(rank, state)| (state, rank)).collect();
        let mut components: HashMap<usize, (BTreeSet<VarId>, u32)> = HashMap::new();
        for members in ranked.chunk_by(|a, b| a.0.component == b.0.component).rev() {
            let slots = members
                .iter()
                .flat_map(|(_, state)| &states[*state].stacks)
                .filter_map(|stack| self.fixed_slot(stack));
            let own: BTreeMap<_, _> = slots
                .flat_map(|slot| self.code.stack_indexes.range(slot.first..VarId(slot.range().end)))
                .collect();
            let rounds = own
                .values()
                .fold(1, |rounds: u32, size| rounds.saturating_add(**size))
                .max(limits::PARSER_LOOPS);
            let later = members.iter().flat_map(|(_, state)| successors(&states[*state]));
            let later =
                later.filter_map(|next| components.get(&ranks[&next].component)).flat_map(|(live, _)| live);
            let live: BTreeSet<_> = own.into_keys().chain(later).copied().collect();
            self.code.steps += 1 + live.len();
            components.insert(members[0].0.component, (live, rounds));
        }
        Unrolling {
            ranks,
            components,
            pending: BTreeMap::new(),
            copies: HashMap::new(),
            accept: self.code.label(),
        }
    }

    fn state(&mut self, state: &State, visit: &Visit, unrolling: &mut Unrolling, span: Span) -> Result<()> {
        self.statements(&state.body)?;
        if !self.code.is_reachable() {
            return Ok(());
        }
        let mut subjects = Vec::new();
        for (value, subject) in self.values(&state.subjects)?.into_iter().zip(&state.subjects) {
            let ty = self.ty(&subject.ty, subject.span)?;
            self.split(&ty, &value.into_leaves(subject.span)?, &mut subjects);
        }
        for (keysets, destination) in &state.cases {
            let holds = self.matches(&subjects, keysets, span)?;
            self.when(holds, |lowerer| lowerer.transition(unrolling, Some(visit), *destination, span))?;
        }
        self.verify_that(Expr::boolean(false), "NoMatch", span)
    }

    /// Adds each scalar of a value, with whether it is signed.
    fn split(&mut self, ty: &Type, leaves: &[Expr], scalars: &mut Vec<(Expr, bool)>) {
        if ty.scalar_width().is_some() {
            scalars
                .push((self.code.simple(leaves.first().cloned().unwrap_or(Expr::zero(0))), ty.is_signed()));
        }
        ty.components().for_each(|(ty, range)| self.split(ty, &leaves[range], scalars));
    }

    fn matches(&mut self, mut subjects: &[(Expr, bool)], keysets: &[Keyset], span: Span) -> Result<Expr> {
        let mut all = Expr::boolean(true);
        for keyset in keysets {
            let count = if let Keyset::ValueSet(_, count) = keyset { *count } else { 1 };
            let Some((covered @ [(subject, signed), ..], rest)) = subjects.split_at_checked(count) else {
                continue;
            };
            let holds = match keyset {
                Keyset::Any => Expr::boolean(true),
                Keyset::Value(value) => equal(subject.clone(), self.bits(value)?),
                Keyset::Mask(value, mask) => {
                    let (value, mask) = (self.bits(value)?, self.bits(mask)?);
                    equal(and(subject.clone(), mask.clone()), and(value, mask))
                }
                Keyset::Range(low, high) => {
                    let (low, high) = (self.bits(low)?, self.bits(high)?);
                    and(not(less(subject.clone(), low, *signed)), not(less(high, subject.clone(), *signed)))
                }
                Keyset::ValueSet(id, _) => match self.named(*id, span)? {
                    Value::Set(table) => {
                        let key = covered
                            .iter()
                            .map(|(subject, _)| subject.clone())
                            .filter(|subject| subject.width > 0);
                        self.look_up(table, key.collect()).0
                    }
                    _ => bail!(span, "expected a value set"),
                },
            };
            all = self.code.shallow(and(all, holds));
            subjects = rest;
        }
        Ok(all)
    }

    fn transition(
        &mut self,
        unrolling: &mut Unrolling,
        from: Option<&Visit>,
        to: Destination,
        span: Span,
    ) -> Result<()> {
        let state = match to {
            Destination::State(state) => state,
            Destination::Accept => {
                self.code.goto(unrolling.accept);
                return Ok(());
            }
            Destination::Reject => return self.verify_that(Expr::boolean(false), "NoError", span),
        };
        let Rank { component, order } = unrolling.ranks[&state];
        let (live, rounds) = &unrolling.components[&component];
        let round = from
            .filter(|from| from.component == component)
            .map_or(0, |from| from.round + u32::from(order <= from.order));
        if round > *rounds {
            return self.verify_that(Expr::boolean(false), "ParserTimeout", span);
        }
        self.code.steps += live.len();
        let mut visit = Visit {
            component,
            round,
            order,
            state,
            next_indexes: live.iter().map(|&index| self.code.known(index)).collect(),
        };
        if !unrolling.pending.contains_key(&visit) {
            let copies = unrolling.copies.entry((state, round)).or_default();
            *copies += 1;
            if *copies > COPIES.max(if round == 0 { *rounds as usize } else { 0 }) {
                visit.next_indexes.clear();
            }
        }
        let label = *unrolling.pending.entry(visit).or_insert_with(|| self.code.label());
        self.code.goto(label);
        Ok(())
    }

    pub(super) fn declare_value_set(
        &mut self,
        name: &str,
        element: &Type,
        size: &hir::Expr,
    ) -> Result<TableId> {
        let span = size.span;
        let element = self.ty(element, span)?;
        let fields = self.fields(&element, if element.scalar_width().is_some() { "value" } else { "" });
        let keys = fields.into_iter().map(|field| Key { field, kind: MatchKind::Ternary }).collect();
        let name = self.claim_name("table", self.frame.qualify(name), span)?;
        let size = self.value(size).and_then(|size| self.capacity(size, span))?;
        Ok(self.add_table(Table { keys, ..plain_table(name, TableRole::ValueSet, size) }))
    }
}
