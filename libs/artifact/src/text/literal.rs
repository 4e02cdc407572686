//! Reads one value.

use std::net::{Ipv4Addr, Ipv6Addr};

use num_bigint::BigUint;

use super::error::ValueError;
use crate::Value;
use crate::interface::{Field, FieldKind};
use crate::names::{self, NameError};

enum Literal {
    Number { negative: bool, magnitude: BigUint, decimal: bool },
    Bool(bool),
    Address { bits: u128, width: u32, what: &'static str },
}

impl Field {
    /// Reads a number, a boolean, an IPv4, IPv6 or MAC address, or a member of this field's enum.
    pub fn parse(&self, text: &str) -> Result<Value, ValueError> {
        let text = text.trim();
        if text.is_empty() {
            return Err(ValueError::Empty);
        }

        // Converting digits takes quadratic time, so refuse first what cannot fit.
        if text.len() > 2 * self.width as usize + 256 {
            return Err(self.out_of_range(text));
        }

        if let FieldKind::Enum(members) = &self.kind
            && text.starts_with(|c: char| c.is_alphabetic() || c == '_')
        {
            return member(members, text).or_else(|error| self.literal(text).map_err(|_| error.into()));
        }

        self.literal(text)
    }

    fn literal(&self, text: &str) -> Result<Value, ValueError> {
        let wrong_type = |what| ValueError::WrongType {
            text: text.into(),
            what,
            type_name: self.type_text(),
            valid: self.valid_text(),
        };

        match literal(text)? {
            Literal::Bool(truth) if self.width == 1 => Ok(u64::from(truth).into()),
            Literal::Bool(_) => Err(wrong_type("a boolean (as YAML also reads a bare yes, no, on or off)")),
            Literal::Address { bits, width, .. } if width == self.width => Ok(Value(bits.into())),
            Literal::Address { what, .. } => Err(wrong_type(what)),
            Literal::Number { negative, magnitude, decimal } => {
                self.number(negative, magnitude, decimal).ok_or_else(|| self.out_of_range(text))
            }
        }
    }

    /// On a signed field, a number that is not decimal may also spell the bits of a negative value.
    fn number(&self, negative: bool, magnitude: BigUint, decimal: bool) -> Option<Value> {
        let signed = self.kind == FieldKind::Signed;
        if negative && magnitude.bits() > 0 {
            let modulus = BigUint::from(1u8) << self.width;
            return (signed && magnitude <= &modulus >> 1u8).then(|| Value(modulus - magnitude));
        }

        let room = self.width.saturating_sub((signed && decimal).into());
        Some(Value(magnitude)).filter(|value| value.fits(room))
    }

    fn out_of_range(&self, text: &str) -> ValueError {
        ValueError::OutOfRange { text: text.into(), type_name: self.type_text(), valid: self.valid_text() }
    }
}

/// Finds an enum's member by name. The text may have the type's name in front, as in `Colour.RED`.
fn member(members: &[(String, Value)], text: &str) -> Result<Value, NameError> {
    let find = |name| names::find("enum member", name, members.iter().map(|(name, _)| name.as_str()));
    let position = find(text).or_else(|error| match text.split_once('.') {
        Some((_, name)) => find(name).map_err(|_| error),
        None => Err(error),
    })?;
    Ok(members[position].1.clone())
}

fn literal(text: &str) -> Result<Literal, ValueError> {
    let bad = |what| ValueError::BadAddress { text: text.into(), what };
    let count = |separator| text.bytes().filter(|byte| *byte == separator).count();

    if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") {
        Ok(Literal::Bool(text.eq_ignore_ascii_case("true")))
    } else if let Some(bits) = mac(text) {
        Ok(Literal::Address { bits, width: 48, what: "a MAC address" })
    } else if text.contains(':') {
        let address: Ipv6Addr = text.parse().map_err(|_| bad("IPv6 or MAC address"))?;
        Ok(Literal::Address { bits: address.into(), width: 128, what: "an IPv6 address" })
    } else if count(b'.') >= 2 && text.bytes().all(|byte| byte == b'.' || byte.is_ascii_digit()) {
        if text.split('.').any(has_leading_zero) {
            return Err(ValueError::LeadingZero(text.into()));
        }
        let address: Ipv4Addr = text.parse().map_err(|_| bad("IPv4 address"))?;
        Ok(Literal::Address { bits: u32::from(address).into(), width: 32, what: "an IPv4 address" })
    } else {
        number(text)
    }
}

/// Reads `aa:bb:cc:dd:ee:ff`, `aa-bb-cc-dd-ee-ff` or `aabb.ccdd.eeff`.
fn mac(text: &str) -> Option<u128> {
    [(':', 6, 1..=2), ('-', 6, 2..=2), ('.', 3, 4..=4)].into_iter().find_map(|(separator, groups, digits)| {
        if text.split(separator).count() != groups {
            return None;
        }
        text.split(separator).try_fold(0, |bits, group| {
            let valid = digits.contains(&group.len()) && group.bytes().all(|byte| byte.is_ascii_hexdigit());
            Some(bits << (48 / groups) | u128::from_str_radix(group, 16).ok().filter(|_| valid)?)
        })
    })
}

fn number(text: &str) -> Result<Literal, ValueError> {
    let negative = text.starts_with('-');
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (radix, digits) = match unsigned.as_bytes() {
        [b'0', b'x' | b'X', digits @ ..] => (16, digits),
        [b'0', b'o' | b'O', digits @ ..] => (8, digits),
        [b'0', b'b' | b'B', digits @ ..] => (2, digits),
        digits @ [b'0'..=b'9', ..] => (10, digits),
        _ => return Err(ValueError::Malformed(text.into())),
    };

    let digits: Option<Vec<u8>> = digits
        .iter()
        .filter(|byte| **byte != b'_')
        .map(|byte| char::from(*byte).to_digit(radix).map(|digit| digit as u8))
        .collect();
    let magnitude = digits
        .filter(|digits| !digits.is_empty())
        .and_then(|digits| BigUint::from_radix_be(&digits, radix))
        .ok_or_else(|| ValueError::Malformed(text.into()))?;

    // Up to 7, octal and decimal agree.
    if radix == 10 && has_leading_zero(unsigned) && magnitude.bits() > 3 {
        return Err(ValueError::LeadingZero(text.into()));
    }

    Ok(Literal::Number { negative, magnitude, decimal: radix == 10 })
}

fn has_leading_zero(digits: &str) -> bool {
    digits.len() > 1 && digits.starts_with('0')
}
