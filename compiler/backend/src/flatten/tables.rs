//! Turns a table application into a lookup and a switch on the action that it finds.
//!
//! ```text
//! apply routes(dst) {           hit, action = Lookup(dst)
//!     forward(port): A    =>    switch action, b1, b2, b3
//!     drop(): B                 b1: port = Params; A; jump b3
//! }                             b2: B; jump b3
//!                               b3: ...
//! ```

use p4k_artifact::ActionId;
use p4k_ir::{Apply, Expr};

use super::Flattener;
use crate::graph::{ApplySite, Effect, Exit, Inst};

impl Flattener<'_> {
    /// `args` are the key and the selector's hash, if any.
    pub(super) fn apply(&mut self, apply: &Apply, mut args: Vec<Expr>) {
        let site = ApplySite { table: apply.table, number: self.site_count };
        self.site_count += 1;

        let action = self.out.graph.add_var(32);
        args.resize(apply.key.len() + 1, Expr::zero(32));
        self.out.push(Inst::new(Effect::Lookup(site), args, [apply.hit, action]));

        // The last target, for no action, is what follows.
        let targets: Vec<_> = (0..=apply.arms.len()).map(|_| self.out.graph.add_block()).collect();
        let after = targets[apply.arms.len()];
        self.out.finish(Exit::Switch(self.out.graph.read(action), targets.clone()), after);

        self.sites.push(site);
        for ((id, arm), start) in (0..).map(ActionId).zip(&apply.arms).zip(targets) {
            self.out.current = start;
            self.out.push(Inst::new(Effect::Params(site, id), Vec::new(), arm.params.clone()));
            self.block(&arm.body);
            self.out.finish(Exit::Jump(after), after);
        }
        self.sites.pop();
    }
}
