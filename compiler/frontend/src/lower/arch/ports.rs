//! Port numbers as a program has them, which may be narrower than ours or have other special values.

use p4k_artifact::PortId;
use p4k_artifact::ports::FROM_HOST;
use p4k_ir::Expr;

use crate::scalar::{concat, equals_number, fold, or, resize, select};

pub struct Ports {
    width: u32,
    /// The program's numbers that differ from ours.
    special: Vec<(u32, PortId)>,
}

impl Ports {
    pub fn new(width: u32, mut special: Vec<(u32, PortId)>) -> Self {
        special.retain(|(theirs, ours)| *theirs != ours.0);
        Self { width: width.clamp(2, 32), special }
    }

    /// In a narrower number, the top bit stands for `FROM_HOST`.
    pub fn to_program(&self, port: Expr) -> Expr {
        let mut plain = resize(port.clone(), self.width);
        if self.width < 32 {
            plain = or(plain, concat(vec![is_from_host(&port), Expr::zero(self.width - 1)]));
        }
        self.special.iter().fold(plain, |other, (theirs, ours)| {
            select(equals_number(&port, ours.0), Expr::constant(self.width, *theirs), other)
        })
    }

    /// `port` has 32 bits.
    pub fn to_ours(&self, port: Expr) -> Expr {
        self.special.iter().fold(port.clone(), |other, (theirs, ours)| {
            select(equals_number(&port, *theirs), Expr::constant(32, ours.0), other)
        })
    }
}

pub fn is_from_host(port: &Expr) -> Expr {
    fold(port.clone().slice(FROM_HOST.ilog2(), 1))
}
