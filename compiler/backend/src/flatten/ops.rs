//! The IR's operations as instructions.

use p4k_artifact::TableId;
use p4k_artifact::interface::Cells;
use p4k_ir::{Expr, Op, Stmt};

use super::Flattener;
use crate::graph::{ApplySite, Effect, Inst};

impl Flattener<'_> {
    /// `args` are the statement's expressions, in the IR's order.
    pub(super) fn op(&mut self, stmt: &Stmt, op: &Op, mut args: Vec<Expr>) {
        let interface = &self.program.interface;
        let mut results = stmt.results();

        let effect = match op {
            Op::Require { .. } => Effect::Skip { advance: false },
            Op::Advance { .. } => Effect::Skip { advance: true },
            Op::Extract { segment, advance, .. } => {
                results.clone_from(&self.program.segment(*segment).fields);
                Effect::Extract { segment: *segment, advance: *advance }
            }
            Op::Emit(segment) => Effect::Emit(*segment),
            Op::Deparse => Effect::Deparse,
            Op::Truncate(_) => {
                // XDP would leave the kernel's record of the frame's headers pointing past its end, and TC
                // can then no longer shorten it.
                let cuts = !args[0].clone().equals(Expr::zero(32));
                self.out.when(cuts, |out| out.effect(Effect::NeedsTc, Vec::new()));
                Effect::Truncate
            }
            Op::FrameLength(length) => return self.read_frame_length(*length),
            Op::PayloadSum(_) => Effect::PayloadSum,
            Op::Now(_) => Effect::Now,
            Op::PortMtu { .. } => Effect::PortMtu,
            Op::Queue { measure, .. } => Effect::Queue(*measure),
            Op::Random(_) => Effect::Random,
            Op::Count { counter, .. } => {
                args.push(self.omitted_bytes());
                Effect::Count(*counter, self.direct_site(&interface.counters[counter.index()].cells))
            }
            Op::Meter { meter, .. } => {
                args.push(self.omitted_bytes());
                Effect::Meter(*meter, self.direct_site(&interface.meters[meter.index()].cells))
            }
            Op::RegisterRead { register, .. } => Effect::RegisterRead(*register),
            Op::RegisterWrite { register, .. } => Effect::RegisterWrite(*register),
            Op::Lock => Effect::Lock,
            Op::Unlock => Effect::Unlock,
            Op::Digest { digest, .. } => Effect::Digest(*digest),
            Op::Insert { table, key, action, .. } => {
                Effect::Insert { table: *table, keys: key.len(), action: *action }
            }
            Op::Delete { table, .. } => Effect::Delete(*table),
            Op::SetIdleTime { table, .. } => match self.site(*table) {
                Some(site) => Effect::SetIdleTime(site),
                None => return,
            },
            Op::Replicate { copies, carry } => return self.replicate(copies, carry, args),
        };

        let otherwise = stmt.target().map(|label| self.label(label));
        self.out.push(Inst { otherwise, ..Inst::new(effect, args, results) });
    }

    /// The enclosing table application whose entry picks the cell of a direct counter or meter.
    fn direct_site(&self, cells: &Cells) -> Option<ApplySite> {
        match cells {
            Cells::Direct(table) => self.site(*table),
            Cells::Indexed { .. } => None,
        }
    }

    fn site(&self, table: TableId) -> Option<ApplySite> {
        self.sites.iter().rev().find(|site| site.table == table).copied()
    }
}
