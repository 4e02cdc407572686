//! What constant and copy propagation knows at one point: the variables that equal a constant or another
//! variable.
//!
//! Every edge of the graph needs its own copy of this, and a large program has thousands of both edges and
//! variables. So the facts are kept in pages, which copies share until one of them writes. Copying and
//! joining then skip the pages that no block in between has touched.

use std::rc::Rc;

use p4k_ir::{Expr, ExprKind, VarId};

const PAGE_VARS: usize = 32;

#[derive(Clone)]
pub struct Known {
    pages: Vec<Rc<Vec<Fact>>>,
}

#[derive(Clone, Default)]
struct Fact {
    value: Option<Rc<Expr>>,
    /// Includes every variable whose value is this one.
    copies: Vec<VarId>,
}

impl Known {
    /// At the entry, where every variable is zero.
    pub fn zeros(widths: &[u32]) -> Self {
        let zero = |&width: &u32| Fact { value: Some(Rc::new(Expr::zero(width))), copies: Vec::new() };
        Self {
            pages: widths.chunks(PAGE_VARS).map(|page| Rc::new(page.iter().map(zero).collect())).collect(),
        }
    }

    fn fact(&self, var: VarId) -> &Fact {
        &self.pages[var.0 as usize / PAGE_VARS][var.0 as usize % PAGE_VARS]
    }

    fn fact_mut(&mut self, var: VarId) -> &mut Fact {
        &mut Rc::make_mut(&mut self.pages[var.0 as usize / PAGE_VARS])[var.0 as usize % PAGE_VARS]
    }

    pub fn value(&self, var: VarId) -> Option<&Expr> {
        self.fact(var).value.as_deref()
    }

    /// Forgets a variable's value, and that others equal it.
    pub fn forget(&mut self, var: VarId) {
        for copy in std::mem::take(self.fact_mut(var)).copies {
            if self.value(copy).is_some_and(|value| value.kind == ExprKind::Var(var)) {
                self.fact_mut(copy).value = None;
            }
        }
    }

    /// Does nothing unless the value is a constant or another variable.
    pub fn learn(&mut self, var: VarId, value: &Expr) {
        match value.kind {
            ExprKind::Const(_) => {}
            ExprKind::Var(source) if source != var => self.fact_mut(source).copies.push(var),
            _ => return,
        }
        self.fact_mut(var).value = Some(Rc::new(value.clone()));
    }

    /// Keeps only what `other` knows too.
    pub fn join(&mut self, other: &Self) {
        let is_lost = |ours: &Fact, theirs: &Fact| ours.value.is_some() && ours.value != theirs.value;

        for (ours, theirs) in self.pages.iter_mut().zip(&other.pages) {
            if Rc::ptr_eq(ours, theirs) || !ours.iter().zip(theirs.iter()).any(|(a, b)| is_lost(a, b)) {
                continue;
            }

            for (ours, theirs) in Rc::make_mut(ours).iter_mut().zip(theirs.iter()) {
                if is_lost(ours, theirs) {
                    ours.value = None;
                }
            }
        }
    }
}
