//! Recognises an IPv4 header by the widths of its fields, since programs name them as they like.

use p4k_ir::{Program, VarId};

use super::path::{Path, Value, name_of};
use crate::marks::Header;

/// The position and width in bits of the length, TTL, protocol, checksum and addresses.
const LANDMARKS: [(u32, u32); 6] = [(16, 16), (64, 8), (72, 8), (CHECKSUM_AT, 16), (96, 32), (128, 32)];
const CHECKSUM_AT: u32 = 80;
const BITS: u32 = 160;

pub struct Ipv4 {
    /// Those of the first 20 bytes.
    pub fields: Vec<VarId>,
    pub checksum: VarId,
}

impl Ipv4 {
    pub fn of(program: &Program, header: &Header) -> Option<Self> {
        let mut placed = Vec::new();
        let mut position = 0;
        for var in header.vars.clone().skip(1).map(VarId) {
            let width = program.var(var).width;
            if position < BITS {
                placed.push((var, (position, width)));
            }
            position = position.saturating_add(width);
        }

        let find = |place| placed.iter().find(|(_, found)| *found == place).map(|(var, _)| *var);
        let checksum =
            find((CHECKSUM_AT, 16)).filter(|_| LANDMARKS.into_iter().all(|it| find(it).is_some()))?;
        Some(Self { fields: placed.iter().map(|(var, _)| *var).collect(), checksum })
    }

    /// Stands for the fields but the checksum. As with the checksum, swapping the addresses changes nothing.
    pub fn digest(&self, path: &Path) -> Value {
        let others = self.fields.iter().filter(|&&field| field != self.checksum);
        Value::Unknown(others.fold(0, |sum, &field| sum.wrapping_add(name_of(path.var(field)))))
    }
}
