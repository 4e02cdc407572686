//! Splits the one graph into the BPF programs of an object.
//!
//! The TC program is the whole graph. The XDP program stops wherever it meets work that only TC can do, saves
//! its live variables, and hands the frame over. The `TcCopy` program resumes there, and also runs egress for
//! copies:
//!
//! ```text
//! graph             Tc              Xdp                     TcCopy
//! port = ...        port = ...      port = ...              switch Entry: a copy, or hand-over 0
//! NeedsTc                           TakeTicket
//!                                   Save(Ticket, port)      port = Restore(Ticket)
//! Replicate         Replicate       end HandOver(0)         Replicate
//! end Send(port)    end Send(port)                          end Send(port)
//! ```
//!
//! XDP tries a `Resize` itself, and hands over only if that fails.

use std::ops::Range;

use p4k_ir::{Expr, VarId};

use crate::assembly::Region;
use crate::batch::PlainTcp;
use crate::graph::{Block, BlockId, Effect, End, Exit, Graph, Inst, SaveArea};
use crate::optimise::{Liveness, optimise};
use crate::{batch, verifier};

/// Past this, a program's jumps may be too long for Linux 6.1, and clang takes many seconds.
const MAX_SAMPLE_INSTRUCTIONS: u64 = 60_000;
/// A shorter program costs little beside making the samples, and a longer one takes too long to specialise.
const SPECIALISED_LENGTHS: Range<u64> = 2_500..100_000;
/// All the programs for samples share the verifier's limit on instructions.
const MAX_SPECIALISED_INSTRUCTIONS: u64 = 30_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Xdp,
    Tc,
    /// Runs egress for copies, and goes on where XDP had to stop.
    TcCopy,
    /// Runs on a sample of a batch, or of a frame with an unfinished checksum.
    Sample,
}

pub struct BpfProgram {
    pub role: Role,
    pub graph: Graph,
    /// The parts that are written in assembly.
    pub regions: Vec<Region>,
    /// The only kind of sample that it runs on, if it is specialised.
    pub layout: Option<PlainTcp>,
}

impl Role {
    pub fn function_name(self) -> &'static str {
        match self {
            Self::Xdp => "p4k_xdp",
            Self::Tc => "p4k_tc",
            Self::TcCopy => "p4k_tc_copy",
            Self::Sample => "p4k_run_any",
        }
    }
}

impl BpfProgram {
    fn new(role: Role, graph: Graph) -> Self {
        Self { role, graph, regions: Vec::new(), layout: None }
    }

    pub fn function_name(&self) -> &'static str {
        match self.layout {
            None => self.role.function_name(),
            Some(PlainTcp::Ipv4) => "p4k_run_tcp4",
            Some(PlainTcp::Ipv6) => "p4k_run_tcp6",
        }
    }
}

/// A place where XDP hands over to TC, and the variables that go along.
struct HandOver {
    block: BlockId,
    live: Vec<VarId>,
}

/// The first of the programs is always the TC one.
pub fn split(mut graph: Graph, with_xdp: bool) -> Vec<BpfProgram> {
    isolate_tc_work(&mut graph);
    let mut programs = vec![BpfProgram::new(Role::Tc, for_new_frames(graph.clone()))];

    let mut hand_overs = Vec::new();
    if with_xdp {
        let liveness = Liveness::of(&graph);
        for block in reached_in_xdp(&graph) {
            hand_overs.push(HandOver { block, live: liveness.at_start(block).iter().collect() });
        }
        programs.push(BpfProgram::new(Role::Xdp, for_xdp(graph.clone(), &hand_overs)));
    }

    if !hand_overs.is_empty() || !entry_targets(&graph).is_empty() {
        programs.push(BpfProgram::new(Role::TcCopy, for_copies(graph, &hand_overs)));
    }

    for program in &mut programs {
        tidy(&mut program.graph, program.role);
    }

    programs
}

/// Removes what a program of this role has no use for.
fn tidy(graph: &mut Graph, role: Role) {
    for block in &mut graph.blocks {
        block.insts.retain(|inst| !is_no_op(&inst.effect, role));
    }
    graph.simplify_cfg();
    optimise(graph);
}

/// Derives the programs for samples from the TC program: the general one, and then any specialised ones. If the
/// general one would be too long, it has every batch segmented.
pub fn for_samples(graph: &Graph) -> Vec<BpfProgram> {
    let mut tc = for_new_frames(graph.clone());
    tidy(&mut tc, Role::Tc);

    let mut graph = batch::for_samples(tc);
    optimise(&mut graph);
    let length = verifier::estimated_length(&graph);

    let specialise = |layout| {
        let graph = batch::specialise(graph.clone(), layout);
        let longest = MAX_SPECIALISED_INSTRUCTIONS.min(length * 3 / 4);
        let is_worthwhile = verifier::estimated_length(&graph) <= longest;
        is_worthwhile.then(|| BpfProgram { layout: Some(layout), ..BpfProgram::new(Role::Sample, graph) })
    };
    let layouts = PlainTcp::ALL.into_iter().filter(|_| SPECIALISED_LENGTHS.contains(&length));
    let specialised: Vec<_> = layouts.filter_map(specialise).collect();

    let general =
        if length > MAX_SAMPLE_INSTRUCTIONS { always_split() } else { BpfProgram::new(Role::Sample, graph) };
    [general].into_iter().chain(specialised).collect()
}

/// A program for samples that has every batch segmented.
pub fn always_split() -> BpfProgram {
    BpfProgram::new(Role::Sample, batch::always_split())
}

/// Whether an instruction does nothing in a program of this role.
fn is_no_op(effect: &Effect, role: Role) -> bool {
    match effect {
        Effect::NeedsTc => true,
        Effect::AfterEdit | Effect::Truncate => role == Role::Xdp,
        _ => false,
    }
}

/// Whether XDP cannot do this, or may fail at it where TC would not.
fn may_need_tc(inst: &Inst) -> bool {
    matches!(inst.effect, Effect::NeedsTc | Effect::Resize)
}

fn stops_xdp(block: &Block) -> bool {
    block.insts.first().is_some_and(|inst| matches!(inst.effect, Effect::NeedsTc))
}

/// Makes each instruction that may need TC the start of a block.
fn isolate_tc_work(graph: &mut Graph) {
    for id in 0..graph.blocks.len() {
        while let Some(index) = graph.blocks[id].insts.iter().rposition(may_need_tc) {
            let next = graph.add_block();
            let head = &mut graph.blocks[id];
            let tail = Block {
                insts: head.insts.split_off(index),
                exit: std::mem::replace(&mut head.exit, Exit::Jump(next)),
            };
            graph.blocks[next] = tail;
        }
    }

    graph.sort();
}

/// The blocks that may need TC, and that XDP can get to.
fn reached_in_xdp(graph: &Graph) -> Vec<BlockId> {
    let mut reached = vec![false; graph.blocks.len()];
    reached[entry_targets(graph).first().copied().unwrap_or(0)] = true;
    for (id, block) in graph.blocks.iter().enumerate() {
        if reached[id] && !stops_xdp(block) {
            for next in block.successors() {
                reached[next] = true;
            }
        }
    }

    (0..graph.blocks.len())
        .filter(|&id| reached[id] && graph.blocks[id].insts.first().is_some_and(may_need_tc))
        .collect()
}

/// Where a new frame and a copy start, if the program makes copies.
fn entry_targets(graph: &Graph) -> Vec<BlockId> {
    let entry = &graph.blocks[0];
    if entry.insts.iter().any(|inst| matches!(inst.effect, Effect::Entry)) {
        entry.exit.targets()
    } else {
        Vec::new()
    }
}

/// Removes the entry point for copies, which have a program of their own.
fn for_new_frames(mut graph: Graph) -> Graph {
    if let Some(&arrival) = entry_targets(&graph).first() {
        graph.blocks[0].exit = Exit::Jump(arrival);
    }
    graph
}

fn for_xdp(mut graph: Graph, hand_overs: &[HandOver]) -> Graph {
    for (number, HandOver { block, live }) in (0..).zip(hand_overs) {
        let saves =
            live.iter().map(|&var| Inst::new(Effect::Save(SaveArea::Ticket, var), vec![graph.read(var)], []));
        let insts = [Inst::new(Effect::TakeTicket, Vec::new(), [])].into_iter().chain(saves).collect();
        let hand_over = Block { insts, exit: Exit::End(End::HandOver(number), Vec::new()) };

        if stops_xdp(&graph.blocks[*block]) {
            graph.blocks[*block] = hand_over;
        } else {
            graph.blocks[*block].insts[0].otherwise = Some(graph.blocks.len());
            graph.blocks.push(hand_over);
        }
    }

    for_new_frames(graph)
}

fn for_copies(mut graph: Graph, hand_overs: &[HandOver]) -> Graph {
    // The positions in `targets` are the values of `Effect::Entry`. No new frame comes to this program.
    let nowhere = graph.add_block();
    let mut targets = vec![nowhere, entry_targets(&graph).get(1).copied().unwrap_or(nowhere)];

    for HandOver { block, live } in hand_overs {
        let restore = |&var| Inst::new(Effect::Restore(SaveArea::Ticket, var), Vec::new(), [var]);
        let mut insts: Vec<Inst> = live.iter().map(restore).collect();
        // XDP saw the whole frame in one piece, which an skb need not be.
        insts.push(Inst::new(Effect::Pull, vec![Expr::constant(32, u16::MAX)], []));

        targets.push(graph.blocks.len());
        graph.blocks.push(Block { insts, exit: Exit::Jump(*block) });
    }

    let kind = graph.add_var(32);
    graph.blocks[0] = Block {
        insts: vec![Inst::new(Effect::Entry, Vec::new(), [kind])],
        exit: Exit::Switch(graph.read(kind), targets),
    };

    graph
}
