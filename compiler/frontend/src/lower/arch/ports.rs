//! Translates between p4k's 32-bit port numbers and a program's, which may be narrower or have other
//! special values.
//!
//! ```text
//! p4k                 v1model (9 bits)
//! 3                   3
//! CPU                 510
//! 3 | FROM_HOST       259, as an ingress port
//! ```

use p4k_artifact::PortId;
use p4k_artifact::ports::FROM_HOST;
use p4k_ir::Expr;

use crate::scalar::{concat, equals_number, fold, or, resize, select};

pub struct PortMap {
    width: u32,
    /// Each special port whose number in the program differs from p4k's.
    special: Vec<(u32, PortId)>,
}

impl PortMap {
    pub fn new(width: u32, mut special: Vec<(u32, PortId)>) -> Self {
        special.retain(|(theirs, ours)| *theirs != ours.0);
        Self { width: width.clamp(2, 32), special }
    }

    /// The program's number for one of p4k's special ports.
    pub fn number_of(&self, port: PortId) -> PortId {
        self.special.iter().rfind(|(_, ours)| *ours == port).map_or(port, |(theirs, _)| PortId(*theirs))
    }

    /// Translates to the program's numbering. In a narrower number, the top bit stands for `FROM_HOST`.
    pub fn to_program(&self, port: Expr) -> Expr {
        let mut plain = resize(port.clone(), self.width);
        if self.width < 32 {
            plain = or(plain, concat(vec![is_from_host(&port), Expr::zero(self.width - 1)]));
        }

        self.special.iter().fold(plain, |other, (theirs, ours)| {
            select(equals_number(&port, ours.0), Expr::constant(self.width, *theirs), other)
        })
    }

    /// Translates a 32-bit value from the program's numbering.
    pub fn to_p4k(&self, port: Expr) -> Expr {
        self.special.iter().fold(port.clone(), |other, (theirs, ours)| {
            select(equals_number(&port, *theirs), Expr::constant(32, ours.0), other)
        })
    }
}

pub fn is_from_host(port: &Expr) -> Expr {
    fold(port.clone().slice(FROM_HOST.ilog2(), 1))
}
