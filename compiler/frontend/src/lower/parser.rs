//! Lowers parsers. States become labels, and transitions become forward jumps.
//!
//! A loop is unrolled. A state is copied for each value of the header stacks' next indexes that still
//! matter there, so that `next` is a fixed element in each copy.
//!
//! ```text
//! state tags {                             tags:   extract tag[0]
//!     pkt.extract(tag.next);  // tag_t[2]          if tag[0].more goto tags'
//!     transition select(tag.last.more) {           goto accept
//!         1: tags;                         tags':  extract tag[1]
//!         default: accept;                         if tag[1].more goto tags''
//!     }                                            goto accept
//! }                                        tags'': error = StackOutOfBounds;  goto reject
//! ```

use std::collections::{BTreeMap, BTreeSet, HashMap};

use p4k_artifact::TableId;
use p4k_artifact::interface::{Key, MatchKind, Table, TableRole};
use p4k_ir::{Expr, Label, Op, VarId};

use super::Lowerer;
use super::leaves::ensure_fits;
use super::objects::plain_table;
use super::state_graph::{Rank, rank, successors};
use super::value::Value;
use crate::coverage::PointKind;
use crate::hir::{self, Destination, Keyset, SelectCase, State};
use crate::limits;
use crate::problem::{Result, bail};
use crate::scalar::{and, equal, less, not};
use crate::source::Span;
use crate::types::Type;

/// The most copies of one state in one round. Further ones share a copy that indexes at run time.
const MAX_COPIES: usize = 16;

/// Where the top-level parser goes when it fails. Its sub-parsers fail to the same labels.
#[derive(Clone, Copy)]
pub struct ParserExits {
    error: VarId,
    too_short: Label,
    reject: Label,
}

/// One copy of a state. Copies are lowered in the order of this type, in which every transition goes
/// forwards.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct StateCopy {
    component: usize,
    /// How often the loop has gone round.
    round: u32,
    order: usize,
    state: usize,
    /// The known values of the component's live next indexes. Empty for the copy that indexes at run time.
    next_indexes: Vec<Option<u64>>,
}

/// The plan for a strongly connected component of the state graph: one loop, or a single state.
struct Component {
    /// The next indexes that this component or a later one uses.
    live_indexes: BTreeSet<VarId>,
    /// How often the loop may go round before the parser ends with `ParserTimeout`.
    max_rounds: u32,
    /// Whether it has gone round without advancing a stack. Then no stack bounds it, and every round could
    /// have every index, so a round's states get only one copy each.
    can_stall: bool,
}

/// One scalar that a `select` matches on.
struct Subject {
    value: Expr,
    signed: bool,
}

/// The progress of lowering one parser's states.
struct Unrolling {
    ranks: HashMap<usize, Rank>,
    components: HashMap<usize, Component>,
    /// The copies that have been jumped to but not yet lowered.
    pending: BTreeMap<StateCopy, Label>,
    /// How many copies each state has in each round.
    copies: HashMap<(usize, u32), usize>,
    /// The first round in which each state had these next indexes.
    first_rounds: HashMap<(usize, Vec<Option<u64>>), u32>,
    accept: Label,
}

impl Lowerer<'_> {
    /// Runs the architecture's parser, and returns its error.
    pub(super) fn parse(&mut self, run: impl FnOnce(&mut Self) -> Result<()>) -> Result<Expr> {
        let error = self.code.var("parser_error", self.error_code("NoError").width);
        let exits = ParserExits { error, too_short: self.code.label(), reject: self.code.label() };
        self.code.assign(error, self.error_code("NoError"));

        self.code.marks.parser_errors.insert(error);
        self.parser_exits = Some(exits);
        run(self)?;
        self.parser_exits = None;

        let accept = self.code.label();
        self.code.goto(accept);
        self.code.place_label(accept);
        self.code.program.states.insert(accept, "accept".into());

        self.code.goto(exits.reject);
        self.code.place_label(exits.too_short);
        self.code.assign(error, self.error_code("PacketTooShort"));
        self.code.place_label(exits.reject);

        Ok(self.code.read(error))
    }

    fn error_code(&self, name: &str) -> Expr {
        let code = self.checked.errors.iter().position(|error| **error == *name).unwrap_or(0);
        Expr::constant(limits::ERROR_CODES.ilog2(), code)
    }

    fn parser_exits(&self, span: Span) -> Result<ParserExits> {
        let Some(exits) = self.parser_exits else { bail!(span, "this is only allowed in a parser") };
        Ok(exits)
    }

    pub(super) fn verify(&mut self, condition: Expr, error: Expr, span: Span) -> Result<()> {
        let exits = self.parser_exits(span)?;
        self.when(not(condition), |lowerer| {
            lowerer.code.assign(exits.error, error);
            lowerer.jump_with_cleanups(exits.reject, 0);
            Ok(())
        })
    }

    pub(super) fn verify_that(&mut self, condition: Expr, error: &str, span: Span) -> Result<()> {
        self.verify(condition, self.error_code(error), span)
    }

    /// Appends an operation that jumps to a label if the frame is too short.
    pub(super) fn read_packet(&mut self, span: Span, op: impl FnOnce(Label) -> Op) -> Result<()> {
        let too_short = self.parser_exits(span)?.too_short;
        if self.flow.cleanups.is_empty() {
            self.code.op(op(too_short));
            return Ok(());
        }

        // A sub-parser's arguments must be copied out on the way to the error.
        let failed = self.code.label();
        let done = self.code.label();
        self.code.op(op(failed));
        self.code.goto(done);
        self.code.place_label(failed);
        self.jump_with_cleanups(too_short, 0);
        self.code.place_label(done);
        Ok(())
    }

    pub(super) fn states(&mut self, states: &[State], span: Span) -> Result<()> {
        let mut unrolling = self.plan(states);
        self.transition(&mut unrolling, None, Destination::State(0), span)?;

        while let Some((copy, label)) = unrolling.pending.pop_first() {
            self.code.place_label(label);
            self.code.program.states.insert(label, self.frame.qualify(&states[copy.state].name));
            self.step(span, |lowerer| lowerer.state(&states[copy.state], &copy, &mut unrolling, span))?;
        }

        self.code.place_label(unrolling.accept);
        Ok(())
    }

    fn plan(&mut self, states: &[State]) -> Unrolling {
        let ranked = rank(states);
        let ranks: HashMap<_, _> = ranked.iter().map(|&(rank, state)| (state, rank)).collect();
        let mut components: HashMap<usize, Component> = HashMap::new();

        // Liveness flows backwards, so start from the last component.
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
            let later = later
                .filter_map(|next| components.get(&ranks[&next].component))
                .flat_map(|component| &component.live_indexes);
            let live: BTreeSet<_> = own.into_keys().chain(later).copied().collect();

            self.code.steps += 1 + live.len();
            let component = Component { live_indexes: live, max_rounds: rounds, can_stall: false };
            components.insert(members[0].0.component, component);
        }

        Unrolling {
            ranks,
            components,
            pending: BTreeMap::new(),
            copies: HashMap::new(),
            first_rounds: HashMap::new(),
            accept: self.code.label(),
        }
    }

    fn state(
        &mut self,
        state: &State,
        copy: &StateCopy,
        unrolling: &mut Unrolling,
        span: Span,
    ) -> Result<()> {
        self.code.mark_reached(PointKind::State, format!("state `{}`", state.name), state.span);
        self.statements(&state.body)?;
        if !self.code.is_reachable() {
            return Ok(());
        }

        let mut subjects = Vec::new();
        for (value, subject) in self.values(&state.subjects)?.into_iter().zip(&state.subjects) {
            let ty = self.ty(&subject.ty, subject.span)?;
            self.split(&ty, &value.into_leaves(subject.span)?, &mut subjects);
        }

        for SelectCase { keysets, destination } in &state.cases {
            let holds = self.matches(&subjects, keysets, span)?;
            self.when(holds, |lowerer| lowerer.transition(unrolling, Some(copy), *destination, span))?;
        }

        self.verify_that(Expr::boolean(false), "NoMatch", span)
    }

    /// Appends each scalar of a value to `scalars`.
    fn split(&mut self, ty: &Type, leaves: &[Expr], scalars: &mut Vec<Subject>) {
        if ty.scalar_width().is_some() {
            let value = self.code.atomize(leaves.first().cloned().unwrap_or(Expr::zero(0)));
            scalars.push(Subject { value, signed: ty.is_signed() });
        }

        for (ty, range) in ty.components() {
            self.split(ty, &leaves[range], scalars);
        }
    }

    /// The condition under which a `select` case is taken.
    fn matches(&mut self, mut subjects: &[Subject], keysets: &[Keyset], span: Span) -> Result<Expr> {
        let mut all = Expr::boolean(true);
        for keyset in keysets {
            let count = if let Keyset::ValueSet(_, count) = keyset { *count } else { 1 };
            let Some((covered @ [Subject { value: subject, signed }, ..], rest)) =
                subjects.split_at_checked(count)
            else {
                continue;
            };

            let holds = match keyset {
                Keyset::Any => Expr::boolean(true),
                Keyset::Value(value) => equal(subject.clone(), self.bits(value)?),
                Keyset::Mask(value, mask) => {
                    let value = self.bits(value)?;
                    let mask = self.bits(mask)?;
                    equal(and(subject.clone(), mask.clone()), and(value, mask))
                }
                Keyset::Range(low, high) => {
                    let low = self.bits(low)?;
                    let high = self.bits(high)?;
                    and(not(less(subject.clone(), low, *signed)), not(less(high, subject.clone(), *signed)))
                }
                Keyset::ValueSet(id, _) => match self.named(*id, span)? {
                    Value::Set(table) => {
                        let key = covered
                            .iter()
                            .map(|subject| subject.value.clone())
                            .filter(|subject| subject.width > 0);
                        self.look_up(table, key.collect()).hit
                    }
                    _ => bail!(span, "expected a value set"),
                },
            };

            all = self.code.spill_if_large(and(all, holds));
            subjects = rest;
        }
        Ok(all)
    }

    fn transition(
        &mut self,
        unrolling: &mut Unrolling,
        from: Option<&StateCopy>,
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
        let Some(Component { live_indexes: live, max_rounds: rounds, can_stall }) =
            unrolling.components.get_mut(&component)
        else {
            bail!(span, "this state cannot be reached")
        };

        // A transition that goes backwards within a loop starts its next round.
        let round = from
            .filter(|from| from.component == component)
            .map_or(0, |from| from.round + u32::from(order <= from.order));
        if round > *rounds {
            return self.verify_that(Expr::boolean(false), "ParserTimeout", span);
        }

        self.code.steps += live.len();
        let mut copy = StateCopy {
            component,
            round,
            order,
            state,
            next_indexes: live.iter().map(|&index| self.code.known(index)).collect(),
        };

        let first_round = unrolling.first_rounds.entry((state, copy.next_indexes.clone())).or_insert(round);
        *can_stall |= *first_round < round;

        if *can_stall && round > 0 {
            copy.next_indexes.clear();
        } else if !unrolling.pending.contains_key(&copy) {
            let copies = unrolling.copies.entry((state, round)).or_default();
            *copies += 1;
            if *copies > MAX_COPIES.max(if round == 0 { *rounds as usize } else { 0 }) {
                copy.next_indexes.clear();
            }
        }

        let label = *unrolling.pending.entry(copy).or_insert_with(|| self.code.label());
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
        ensure_fits("this value set's element", &fields, span)?;
        let keys = fields.into_iter().map(|field| Key { field, kind: MatchKind::Ternary }).collect();

        let name = self.claim_name("table", self.frame.qualify(name), span)?;
        let size = self.value(size).and_then(|size| self.capacity(size, span))?;
        Ok(self.add_table(Table { keys, ..plain_table(name, TableRole::ValueSet, size) }))
    }
}
