//! Joins the entries of each table.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use p4k_artifact::state::{Batch, Entry, PipelineState, ProfileState, TableState, Target};
use p4k_artifact::{Interface, TableId};

use super::capacity::Store;
use super::{Cuts, profiles};
use crate::choice::Choice;
use crate::resolve::{Claim, Content, Resolution, TableContent};

/// Each table's last merge, which stands until one of its objects changes.
#[derive(Debug, Default)]
pub struct TableCache(BTreeMap<TableId, Merged>);

#[derive(Debug)]
struct Merged {
    inputs: Vec<Arc<Resolution>>,
    targets: Targets,
    state: TableState,
    /// Positions here are in `inputs`.
    cuts: Cuts,
}

/// The members and groups that entries can point to; `None` where anything goes.
#[derive(Debug, PartialEq)]
struct Targets(Option<HashSet<Target>>);

/// What one choice, at this position, gives to a table.
type Part<'a> = (usize, &'a TableContent);

impl TableCache {
    pub fn merge(
        &mut self,
        interface: &Interface,
        choices: &[Choice],
        state: &mut PipelineState,
        check_targets: bool,
    ) -> Cuts {
        let mut by_table: BTreeMap<TableId, Vec<Part>> = BTreeMap::new();
        for (position, choice) in choices.iter().enumerate() {
            if let Some(Content::Table(content)) = choice.content() {
                by_table.entry(content.table).or_default().push((position, content));
            }
        }
        let (mut before, mut cuts) = (std::mem::take(&mut self.0), Cuts::new());
        for (id, parts) in by_table {
            let inputs = parts.iter().filter_map(|(position, _)| choices[*position].chosen());
            let targets = if check_targets { Targets::of(interface, id, state) } else { Targets(None) };
            let stands = |merged: &Merged| {
                merged.targets == targets
                    && merged.inputs.iter().map(Arc::as_ptr).eq(inputs.clone().map(Arc::as_ptr))
            };
            let merged = before.remove(&id).filter(stands).unwrap_or_else(|| {
                let (state, cuts) = merge_table(interface, id, choices, &parts, &targets);
                Merged { inputs: inputs.cloned().collect(), targets, state, cuts }
            });
            cuts.extend(merged.cuts.iter().map(|(at, problem)| (parts[*at].0, problem.clone())));
            state.tables.insert(id, merged.state.clone());
            self.0.insert(id, merged);
        }
        cuts
    }
}

/// Refuses an edit that points to a missing member or group, if the version before it does not.
pub fn refuse_dangling(interface: &Interface, choices: &mut [Choice], state: &PipelineState) {
    let mut targets = BTreeMap::new();
    let mut dangling = |content: Option<&Content>| {
        let Content::Table(content) = content? else { return None };
        let targets =
            targets.entry(content.table).or_insert_with(|| Targets::of(interface, content.table, state));
        let (at, entry) =
            content.batch.entries.iter().enumerate().find(|(_, entry)| !targets.allow(entry))?;
        Some(profiles::missing(content.path(at), &entry.target))
    };
    for choice in choices {
        if let Some(earlier @ Some(_)) = choice.content_if_refused()
            && let Some(problem) = dangling(choice.content())
            && dangling(earlier).is_none()
        {
            choice.refuse(problem);
        }
    }
}

impl Targets {
    fn of(interface: &Interface, table: TableId, state: &PipelineState) -> Self {
        let all = |profile: &ProfileState| {
            let members = profile.members.keys().copied().map(Target::Member);
            members.chain(profile.groups.keys().copied().map(Target::Group)).collect()
        };
        Self(
            interface.tables[table.index()]
                .profile
                .map(|id| state.profiles.get(&id).map(all).unwrap_or_default()),
        )
    }

    fn allow(&self, entry: &Entry) -> bool {
        matches!(entry.target, Target::Action(_))
            || self.0.as_ref().is_none_or(|targets| targets.contains(&entry.target))
    }
}

fn merge_table(
    interface: &Interface,
    id: TableId,
    choices: &[Choice],
    parts: &[Part],
    targets: &Targets,
) -> (TableState, Cuts) {
    let (mut state, mut cuts) = (TableState::default(), Cuts::new());
    let declared: HashSet<Claim> = interface.tables[id.index()].entries.iter().map(Claim::new).collect();
    let mut owners =
        HashMap::with_capacity(parts.iter().map(|(_, content)| content.batch.entries.len()).sum());
    let (mut room, mut default_owner) = (Store::Table(id).room(interface), None::<usize>);
    for (part, &(position, content)) in parts.iter().enumerate() {
        match (content.default.as_deref(), default_owner) {
            (Some(_), Some(owner)) => {
                cuts.push((part, choices[owner].conflict("spec.default", "the default action")))
            }
            (Some((action, meter)), None) => {
                (state.default_action, state.default_meter, default_owner) =
                    (Some(action.clone()), *meter, Some(position));
                state.default_owner = Some(content.batch.owner.clone());
            }
            (None, _) => {}
        }
        let mut lost = Vec::new();
        for (at, claim) in content.claims().enumerate() {
            let needs_room = usize::from(declared.is_empty() || !declared.contains(&claim));
            let owner = match owners.entry(claim) {
                Vacant(free) if targets.allow(claim.entry) && needs_room <= room => {
                    room -= needs_room;
                    free.insert(position);
                    continue;
                }
                Vacant(_) => None,
                Occupied(owner) => Some(&choices[*owner.get()]),
            };
            if lost.is_empty() {
                cuts.push((
                    part,
                    match owner {
                        Some(owner) => owner.conflict(content.path(at), "its key"),
                        None if !targets.allow(claim.entry) => {
                            profiles::missing(content.path(at), &claim.entry.target)
                        }
                        None => Store::Table(id).full(
                            interface,
                            format_args!("from {} on, entries are left out", content.path(at)),
                        ),
                    },
                ));
            }
            lost.push(at);
        }
        state.batches.extend(without(&content.batch, &lost));
    }
    (state, cuts)
}

fn without(batch: &Batch, lost: &[usize]) -> Option<Batch> {
    if lost.len() == batch.entries.len() {
        return None;
    }
    if lost.is_empty() {
        return Some(batch.clone());
    }
    let kept = batch.entries.iter().enumerate().filter(|(at, _)| lost.binary_search(at).is_err());
    Some(Batch { owner: batch.owner.clone(), entries: kept.map(|(_, entry)| entry.clone()).collect() })
}
