//! Joins the objects of one pipeline into its state. Choices come oldest first, and the oldest claim wins.

mod capacity;
mod profiles;
mod tables;

use std::collections::BTreeMap;

use p4k_artifact::Interface;
use p4k_artifact::state::{CellSettings, PipelineState};

pub use self::tables::TableCache;
use crate::Problem;
use crate::choice::Choice;
use crate::resolve::Content;

/// Problems, each with the position of the choice that loses a part by it.
type Cuts = Vec<(usize, Problem)>;

/// `on_a_node` is false when validating for no node in particular.
pub fn merge(
    interface: &Interface,
    choices: &mut [Choice],
    cache: &mut TableCache,
    on_a_node: bool,
) -> PipelineState {
    let mut state = PipelineState::default();
    capacity::refuse_overflow(interface, choices);
    let check_targets = on_a_node || !profiles::depend_on_node(choices);
    let mut cuts = profiles::merge(interface, choices, &mut state, check_targets);
    if check_targets {
        tables::refuse_dangling(interface, choices, &state);
    }
    cuts.extend(cache.merge(interface, choices, &mut state, check_targets));
    cuts.extend(merge_externs(choices, &mut state));
    for (position, choice) in choices.iter().enumerate() {
        let skipped = choice.chosen().and_then(|version| version.outcome.as_ref().ok()?.skipped.as_deref());
        cuts.extend(skipped.map(|problem| (position, problem.clone())));
    }
    for (position, problem) in cuts {
        choices[position].cut(problem);
    }
    state
}

/// Who has which key.
struct Claims<'a, K> {
    choices: &'a [Choice],
    owners: BTreeMap<K, usize>,
    cuts: Cuts,
}

impl<'a, K: Ord> Claims<'a, K> {
    fn new(choices: &'a [Choice]) -> Self {
        Self { choices, owners: BTreeMap::new(), cuts: Cuts::new() }
    }

    /// Whether the choice at `position` gets `key`, which it asks for in `field`.
    fn grant(&mut self, position: usize, key: K, field: &str, what: impl std::fmt::Display) -> bool {
        let owner = *self.owners.entry(key).or_insert(position);
        if owner != position {
            self.cut(position, self.choices[owner].conflict(field, what));
        }
        owner == position
    }

    /// Keeps the first problem of each choice.
    fn cut(&mut self, position: usize, problem: Problem) {
        if self.cuts.last().is_none_or(|(last, _)| *last != position) {
            self.cuts.push((position, problem));
        }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Slot {
    Meter(u32, Option<u32>),
    Register(u32, Option<u32>),
    Session(u32),
    Multicast(u32),
}

fn merge_externs(choices: &[Choice], state: &mut PipelineState) -> Cuts {
    let mut claims = Claims::new(choices);
    for (position, choice) in choices.iter().enumerate() {
        match choice.content() {
            Some(Content::Meter(id, given)) => {
                merge_cells(
                    &mut claims,
                    position,
                    |cell| Slot::Meter(id.0, cell),
                    given,
                    state.meters.entry(*id).or_default(),
                );
            }
            Some(Content::Register(id, given)) => {
                merge_cells(
                    &mut claims,
                    position,
                    |cell| Slot::Register(id.0, cell),
                    given,
                    state.registers.entry(*id).or_default(),
                );
            }
            Some(Content::CloneSession(id, session)) => {
                let granted = claims.grant(position, Slot::Session(id.0), "spec.id", format_args!("id {id}"));
                state.clone_sessions.extend(granted.then(|| (*id, session.clone())));
            }
            Some(Content::MulticastGroup(id, replicas)) => {
                let granted =
                    claims.grant(position, Slot::Multicast(id.0), "spec.id", format_args!("id {id}"));
                state.multicast_groups.extend(granted.then(|| (*id, replicas.clone())));
            }
            Some(Content::Table(_) | Content::Profile(_)) | None => {}
        }
    }
    claims.cuts
}

fn merge_cells<T: Clone>(
    claims: &mut Claims<Slot>,
    position: usize,
    slot: impl Fn(Option<u32>) -> Slot,
    given: &CellSettings<T>,
    merged: &mut CellSettings<T>,
) {
    if given.all.is_some() && claims.grant(position, slot(None), "spec.default", "the default") {
        merged.all.clone_from(&given.all);
    }
    for (index, setting) in &given.cells {
        if claims.grant(position, slot(Some(*index)), "spec.cells", format_args!("cell {index}")) {
            merged.cells.insert(*index, setting.clone());
        }
    }
}
