//! Orders a parser's states so that only the transitions within a loop go backwards.
//!
//! Here `vlan` lists its transition to `ipv4` first:
//!
//! ```text
//! start -> vlan -> ipv4         state    component   order
//!          ^  |                 start    0           0
//!          |  v                 vlan     1           1
//!          inner                inner    1           2
//!                               ipv4     3           3
//! ```

use crate::hir::{Destination, State};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// The strongly connected component, which the states of one loop share. No transition leads to a
    /// lower one.
    pub component: usize,
    /// The state's position in reverse postorder from `start`.
    pub order: usize,
}

pub fn successors(state: &State) -> impl Iterator<Item = usize> {
    state.cases.iter().filter_map(|case| match case.destination {
        Destination::State(next) => Some(next),
        Destination::Accept | Destination::Reject => None,
    })
}

/// The states that `start` can reach, with their ranks, in order (Kosaraju's algorithm).
pub fn rank(states: &[State]) -> Vec<(Rank, usize)> {
    // A depth-first search, with an explicit stack because a parser may have very many states.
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

    // Searching backwards from each state, in reverse postorder, finds its component.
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
