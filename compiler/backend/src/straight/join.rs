//! Joins the edges into a block in as few versions as keep all offsets constant.
//!
//! A value that differs between the edges of a version goes into a new variable, as for a φ in SSA form. Values
//! that differ in the same way share one, so that headers which an action adds together need only one test:
//!
//! ```text
//! edge 1: outer.valid = 1, gtp.valid = 1, ttl = frame[22]         j = 1
//! edge 2: outer.valid = 0, gtp.valid = 0, ttl = frame[22]    =>   j = 0
//!                                                                 outer.valid = gtp.valid = j, ttl = frame[22]
//! ```

use std::collections::{BTreeMap, BTreeSet};

use super::bits::{self, Bits};
use super::facts::Joined;
use super::follow::{Edge, Follower};
use super::state::{Slot, State};
use super::values::Name;
use crate::graph::{BlockId, Exit};

impl Follower<'_> {
    pub fn join(&mut self, id: BlockId, edges: Vec<Edge>) -> Vec<Edge> {
        let general = self.general;
        let live = general.liveness.at_start(id);
        let offsets: Vec<_> =
            general.offsets.union(&general.decisive[id]).filter(|&&var| live.contains(var)).collect();

        let mut versions: Vec<(_, Vec<Edge>)> = Vec::new();
        for mut edge in self.without_misparses(id, edges) {
            let state = &mut edge.state;
            state.values.retain(|slot, _| !matches!(slot, Slot::Var(var) if !live.contains(*var)));

            let constant = |&&var| {
                state.values.get(&Slot::Var(var)).map_or(Some(0), |bits| bits::as_u64(&state.simplest(bits)))
            };
            let offsets: Vec<_> = offsets.iter().map(constant).collect();
            let key = (state.parsed.clone(), state.chosen, state.reached, state.growth(), offsets);
            match versions.iter_mut().find(|(other, _)| *other == key) {
                Some((_, version)) => version.push(edge),
                None => versions.push((key, vec![edge])),
            }
        }

        versions.into_iter().map(|(_, edges)| self.join_version(id, edges)).collect()
    }

    /// Egress parses again what ingress has emitted, and it is rare that it finds other headers there. So of the
    /// ways through its parser, only those that keep best to ingress's headers stay on the straight path.
    fn without_misparses(&mut self, id: BlockId, edges: Vec<Edge>) -> Vec<Edge> {
        let mut best = BTreeMap::new();
        for Edge { state, .. } in &edges {
            let score = best.entry((state.chosen, state.reparse.stage)).or_insert(state.reparse.score);
            *score = state.reparse.score.max(*score);
        }

        let stays = |Edge { state, .. }: &Edge| {
            let is_best = state.reparse.score == best[&(state.chosen, state.reparse.stage)];
            is_best || state.checkpoint.is_none() || !self.general.touches_frame[id]
        };
        let (kept, others): (Vec<_>, Vec<_>) = edges.into_iter().partition(stays);

        for Edge { state, block } in others {
            self.out.current = block;
            self.go_back(&state);
        }
        kept
    }

    fn join_version(&mut self, id: BlockId, mut edges: Vec<Edge>) -> Edge {
        if edges.len() == 1 {
            return edges.swap_remove(0);
        }

        let mut state = common_knowledge(&edges);
        let mut joined = Joined::new();

        let slots: BTreeSet<Slot> = edges.iter().flat_map(|edge| edge.state.values.keys()).copied().collect();
        for slot in slots {
            let width = if let Slot::Var(var) = slot { self.general.graph.width(var) } else { 1 };
            let values = edges.iter().map(|edge| edge.state.value(slot, width)).collect();
            state.values.insert(slot, self.join_values(&edges, values, Name::Joined(id, slot), &mut joined));
        }

        let differs = |at: usize| edges.iter().any(|edge| edge.state.frame[at] != edges[0].state.frame[at]);
        let bytes: Vec<usize> =
            (0..state.frame.len()).step_by(8).filter(|&at| (at..at + 8).any(differs)).collect();
        for word in bytes.chunk_by(|byte, next| byte + 8 == *next).flat_map(|run| run.chunks(8)) {
            let range = word[0]..word[0] + 8 * word.len();
            let values = edges.iter().map(|edge| edge.state.frame[range.clone()].into()).collect();
            let value = self.join_values(&edges, values, Name::JoinedFrame(id, word[0]), &mut joined);
            state.frame[range].copy_from_slice(&value);
        }

        state.facts.note_join(joined);

        let block = self.out.graph.add_block();
        for edge in &edges {
            self.out.graph.blocks[edge.block].exit = Exit::Jump(block);
        }
        Edge { state, block }
    }

    /// One value that is each of `values` after its edge.
    fn join_values(&mut self, edges: &[Edge], values: Vec<Bits>, name: Name, joined: &mut Joined) -> Bits {
        // A value will do if it is the same on the other edges, given what their branches have shown.
        let holds_on_all = |candidate: &&Bits| {
            edges.iter().zip(&values).all(|(edge, value)| edge.state.facts.are_equal(candidate, value))
        };
        if let Some(value) = values.iter().find(holds_on_all).or_else(|| joined.get(&values)) {
            return value.clone();
        }

        let width = values[0].len() as u32;
        let var = self.var(name, width);
        for (edge, value) in edges.iter().zip(&values) {
            self.out.current = edge.block;
            self.assign(var, value, &edge.state);
        }
        joined.entry(values).or_insert(bits::of_var(var, width)).clone()
    }
}

/// The first edge's state, with only the knowledge that the others have too.
fn common_knowledge(edges: &[Edge]) -> State {
    let mut state = edges[0].state.clone();
    for Edge { state: other, .. } in &edges[1..] {
        state.facts.intersect(&other.facts);
        state.at_least.retain(|var, least| other.at_least.get(var) == Some(least));
        state.headers.extend(&other.headers);
        state.pulled = state.pulled.max(other.pulled);
        state.checkpoint = state.checkpoint.filter(|_| state.checkpoint == other.checkpoint);
    }
    state
}
