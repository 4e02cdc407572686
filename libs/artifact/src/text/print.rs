//! Prints values and matches so that parsing gives them back.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::matches::prefix_length;
use crate::Value;
use crate::interface::{Field, FieldKind, Key};
use crate::state::Match;

impl Field {
    /// Prints an address as one where the field's width and name suggest it, and otherwise a number.
    pub fn print(&self, value: &Value) -> String {
        match &self.kind {
            FieldKind::Bool => (value.0.bits() > 0).to_string(),
            FieldKind::Enum(members) => match members.iter().find(|(_, member)| member == value) {
                Some((name, _)) => name.clone(),
                None => value.0.to_string(),
            },
            FieldKind::Signed if value.0.bits() == u64::from(self.width) && self.width > 0 => {
                format!("-{}", (Value::ones(self.width).0 ^ &value.0) + 1u8)
            }
            FieldKind::Signed => value.0.to_string(),
            FieldKind::Unsigned => self.print_unsigned(value, self.holds_address()),
        }
    }

    /// The field's type as P4 writes it, such as `bit<12>`.
    pub fn type_text(&self) -> String {
        match self.kind {
            FieldKind::Unsigned => format!("bit<{}>", self.width),
            FieldKind::Signed => format!("int<{}>", self.width),
            FieldKind::Bool => "bool".into(),
            FieldKind::Enum(_) => self.type_name.clone().unwrap_or_else(|| "enum".into()),
        }
    }

    pub(super) fn valid_text(&self) -> String {
        let top = self.width.saturating_sub(1);
        match (&self.kind, self.width) {
            (FieldKind::Bool, _) => "true, false".into(),
            (FieldKind::Enum(members), _) => {
                members.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ")
            }
            (FieldKind::Signed, ..=64) => format!("-{}..{}", 1u64 << top, Value::ones(top).0),
            (FieldKind::Signed, _) => format!("-2^{top}..2^{top}-1"),
            (FieldKind::Unsigned, 32) => "0..4294967295, or an IPv4 address".into(),
            (FieldKind::Unsigned, 48) => "0..2^48-1, or a MAC address".into(),
            (FieldKind::Unsigned, 128) => "0..2^128-1, or an IPv6 address".into(),
            (FieldKind::Unsigned, width @ ..32) => format!("0..{}", Value::ones(width).0),
            (FieldKind::Unsigned, width) => format!("0..2^{width}-1"),
        }
    }

    /// Prints `value` as an address if `example` is written as one.
    pub(super) fn print_like(&self, value: &Value, example: &str) -> String {
        self.print_unsigned(value, example.contains(['.', ':', '-']))
    }

    fn print_unsigned(&self, value: &Value, as_address: bool) -> String {
        let bits = u128::from(value.limb(1)) << 64 | u128::from(value.limb(0));
        match (as_address && value.fits(self.width), self.width) {
            (true, 32) => Ipv4Addr::from(bits as u32).to_string(),
            (true, 48) => {
                [40, 32, 24, 16, 8, 0].map(|shift| format!("{:02x}", (bits >> shift) as u8)).join(":")
            }
            (true, 128) => Ipv6Addr::from(bits).to_string(),
            _ if value.fits(32) => value.0.to_string(),
            _ => format!("{:#x}", value.0),
        }
    }

    /// Guesses from the field's width, name and type whether it is an IPv4, IPv6 or MAC address.
    fn holds_address(&self) -> bool {
        let last_word = self.name.rsplit('.').next().unwrap_or_default();
        let words = format!("{last_word} {}", self.type_name.as_deref().unwrap_or_default()).to_lowercase();
        let has = |hints: &[&str]| hints.iter().any(|hint| words.contains(hint));

        let address = ["addr", "ip", "mac", "src", "dst", "source", "dest", "hop", "gateway", "spa", "tpa"];
        match self.width {
            32 => has(&address) && !has(&["port", "id", "index", "count"]),
            48 | 128 => !has(&["time", "stamp", "count", "bytes"]),
            _ => false,
        }
    }
}

impl Key {
    pub fn print(&self, matched: &Match) -> String {
        let field = &self.field;
        match matched {
            _ if self.wildcard().as_ref() == Some(matched) => "_".into(),
            Match::Exact(value) => field.print(value),
            Match::Prefix { value, length } => format!("{}/{length}", field.print(value)),
            Match::Masked { value, mask } => match prefix_length(mask, field.width) {
                Some(length) if length == field.width => field.print(value),
                Some(length) if field.holds_address() => format!("{}/{length}", field.print(value)),
                _ if field.holds_address() => format!("{}&&&{}", field.print(value), field.print(mask)),
                _ => format!("{:#x}&&&{:#x}", value.0, mask.0),
            },
            Match::Range { low, high } if low == high => field.print(low),
            Match::Range { low, high } => format!("{}..{}", field.print(low), field.print(high)),
        }
    }
}
