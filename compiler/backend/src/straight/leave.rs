//! The ways from a straight path into the general program. Each sets the general program's variables, and makes
//! the real frame what the program takes it to be, with at most one resize.
//!
//! A path that is stuck does not leave from where it is, but from its *checkpoint*: the first block after its last
//! unrepeatable effect. All the places where a deparser and the next parser can be stuck then share one way out.

use std::collections::BTreeMap;

use p4k_ir::{Expr, VarId};

use super::bits::Bit;
use super::follow::{Follower, reach};
use super::state::{Slot, State};
use super::values::Name;
use crate::frame::shape::{Piece, pieces};
use crate::graph::{BlockId, Effect, End, Exit, Inst, MIN_FRAME_BYTES};

#[derive(Default)]
pub struct Checkpoints {
    all: Vec<Checkpoint>,
    /// Each is a switch on the frame's combination, and serves the nth checkpoint of each combination at one block.
    /// So combinations that differ only in how they would leave have equal code.
    switches: BTreeMap<(BlockId, usize), BlockId>,
}

struct Checkpoint {
    resume_at: BlockId,
    state: State,
    /// Written when the first path needs it.
    way_out: Option<BlockId>,
}

impl Follower<'_> {
    pub fn note_checkpoint(&mut self, id: BlockId, state: &mut State) {
        if state.checkpoint.is_none() && self.general.may_resize[id] {
            state.checkpoint = Some(self.checkpoints.all.len());
            self.checkpoints.all.push(Checkpoint { resume_at: id, state: state.clone(), way_out: None });
        }
    }

    /// Ends the present block with a jump to the state's checkpoint in the general program.
    pub fn go_back(&mut self, state: &State) {
        let Some(number) = state.checkpoint else {
            self.has_failed = true;
            return;
        };

        let from = self.out.current;
        let way_out = self.checkpoints.all[number].way_out.unwrap_or_else(|| self.write_way_out(number));
        self.checkpoints.all[number].way_out = Some(way_out);
        self.out.graph.blocks[from].exit = Exit::Jump(way_out);
    }

    fn write_way_out(&mut self, number: usize) -> BlockId {
        let Checkpoint { resume_at, state, .. } = &self.checkpoints.all[number];
        let resume_at = *resume_at;
        let state = state.clone();
        // Before the first parser is over nothing has happened, so the general program simply starts.
        let Some(chosen) = state.chosen else { return self.general.start };

        // The verifier does not know that the switch leads here only with this combination's bounds check.
        let own = self.out.graph.add_block();
        self.out.current = own;
        self.out.push(reach(state.reached));
        self.restore(resume_at, &state);

        let pulled = state.pulled.saturating_add_signed(state.growth());
        self.out.effect(Effect::Pull, vec![Expr::constant(32, pulled)]);
        self.out.finish(Exit::Jump(resume_at), own);

        let is_sibling =
            |other: &&Checkpoint| other.resume_at == resume_at && other.state.chosen == state.chosen;
        let nth = self.checkpoints.all[..number].iter().filter(is_sibling).count();
        let switch =
            *self.checkpoints.switches.entry((resume_at, nth)).or_insert_with(|| self.out.graph.add_block());

        let combination = self.var(Name::Combination, 8);
        let mut targets = self.out.graph.blocks[switch].exit.targets();
        targets.resize(targets.len().max(chosen + 1), own);
        targets[chosen] = own;
        self.out.graph.blocks[switch].exit = Exit::Switch(self.out.graph.read(combination), targets);
        switch
    }

    /// Joins the general program at a block from which on it leaves the frame alone.
    pub fn finish(&mut self, id: BlockId, state: &State) {
        let block = &self.general.graph.blocks[id];
        if !matches!(block.exit, Exit::End(End::Drop(_) | End::NoPort, _)) {
            self.finished.extend(state.chosen);
            self.restore(id, state);
        }
        self.out.finish(Exit::Jump(id), id);
    }

    fn restore(&mut self, resume_at: BlockId, state: &State) {
        let general = self.general;
        for var in general.liveness.at_start(resume_at).iter() {
            // A straight path never assigns these variables, so those that start as zero still are.
            let value = state.value(Slot::Var(var), general.graph.width(var));
            let is_zero = state.simplest(&value).iter().all(|&bit| bit == Bit::Known(false));
            if !is_zero || !general.liveness.at_start(general.start).contains(var) {
                self.assign(var, &value, state);
            }
        }

        self.edit_frame(state);
    }

    fn edit_frame(&mut self, state: &State) {
        let growth = state.growth();
        let frame = state.simplest(&state.frame);
        let is_unchanged =
            |at: u32| Some(frame[at as usize]) == at.checked_add_signed(-8 * growth).map(Bit::Frame);
        let is_in_place = |byte: u32| (8 * byte..8 * byte + 8).all(is_unchanged);
        let changed: Vec<u32> = (0..state.frame_bytes()).filter(|&at| !is_in_place(at)).collect();

        let notes = [Slot::EthernetWritten, Slot::Edited, Slot::EditedPastEthernet]
            .map(|slot| self.expr_of(&state.simplest(&state.value(slot, 1))));
        self.peek(&notes);
        let [ethernet_written, edited, past_ethernet] = notes;

        // A write to the Ethernet header has the kernel receive the frame again, so it is made only if it is meant.
        let limit = if ethernet_written.as_const().is_some() { 0 } else { MIN_FRAME_BYTES };
        let (doubtful, certain) = changed.split_at(changed.partition_point(|&at| at < limit));
        let [doubtful, certain] = [doubtful, certain].map(|bytes| self.gather(state, bytes));

        if growth != 0 {
            self.out.effect(Effect::Resize, vec![Expr::constant(32, growth as u32)]);
            if let Some(last) = changed.last() {
                self.out.push(reach(last + 1));
            }
        }
        if let Some(poke) = self.poke(doubtful) {
            self.out.when(ethernet_written, |out| out.push(poke));
        }
        if let Some(poke) = self.poke(certain) {
            self.out.push(poke);
        }

        self.out.when(edited, |out| out.effect(Effect::AfterEdit, vec![past_ethernet]));
    }

    /// Computes the new values of some bytes, as words with their offsets, before anything overwrites the old.
    fn gather(&mut self, state: &State, bytes: &[u32]) -> Vec<(u32, VarId)> {
        let runs = bytes.chunk_by(|byte, next| byte + 1 == *next);
        let word = |piece: Piece| {
            let var = self.var(Name::Poked(piece.offset), 8 * piece.bytes);
            self.assign(var, &state.frame[8 * piece.offset as usize..][..8 * piece.bytes as usize], state);
            (piece.offset, var)
        };
        runs.flat_map(|run| pieces(run[0], run.len() as u32)).map(word).collect()
    }

    fn poke(&self, words: Vec<(u32, VarId)>) -> Option<Inst> {
        let (positions, values): (Vec<_>, _) =
            words.into_iter().map(|(at, var)| (at, self.out.graph.read(var))).unzip();
        (!positions.is_empty()).then(|| Inst::new(Effect::Poke { positions }, values, []))
    }
}
