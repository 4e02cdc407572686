//! An order of a parser's states in which only a loop's own transitions go backwards.

use crate::hir::{Destination, State};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// Shared by the states of one loop. No transition leads to a lower one.
    pub component: usize,
    /// In reverse postorder from `start`.
    pub order: usize,
}

pub fn successors(state: &State) -> impl Iterator<Item = usize> {
    state
        .cases
        .iter()
        .filter_map(|(_, next)| if let Destination::State(next) = next { Some(*next) } else { None })
}

/// The states that `start` can reach, with their ranks, in order (Kosaraju's algorithm).
pub fn rank(states: &[State]) -> Vec<(Rank, usize)> {
    let mut postorder = Vec::new();
    let mut predecessors = vec![Vec::new(); states.len()];
    let mut is_seen = vec![false; states.len()];
    let mut path = vec![(0, successors(&states[0]))];
    is_seen[0] = true;
    while let Some((state, pending)) = path.last_mut() {
        let Some(next) = pending.next() else {
            postorder.push(*state);
            path.pop();
            continue;
        };
        predecessors[next].push(*state);
        if !std::mem::replace(&mut is_seen[next], true) {
            path.push((next, successors(&states[next])));
        }
    }

    let mut components = vec![None; states.len()];
    let mut ranked = Vec::new();
    for (order, &root) in postorder.iter().rev().enumerate() {
        let mut pending = vec![root];
        while let Some(state) = pending.pop() {
            if components[state].is_none() {
                components[state] = Some(order);
                pending.extend(&predecessors[state]);
            }
        }
        ranked.push((Rank { component: components[root].unwrap_or(order), order }, root));
    }
    ranked.sort_unstable();
    ranked
}
