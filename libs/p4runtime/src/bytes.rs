//! Numbers as P4Runtime's byte strings: big-endian, of any length in requests, and as short as possible in
//! responses.
//!
//! ```text
//! bit<12>  4095  is read from 0f ff or 00 00 0f ff, and written as 0f ff
//! int<12>    -1  is read from ff or ff ff, and written as ff (only inside a P4Data)
//! ```

use num_bigint::{BigInt, BigUint};
use p4k_artifact::Value;
use p4k_artifact::interface::{Field, FieldKind};

use crate::{Result, Status};

pub fn encode(value: &Value) -> Vec<u8> {
    value.0.to_bytes_be()
}

/// With as many bytes as `width` bits take.
pub fn encode_padded(value: &Value, width: u32) -> Vec<u8> {
    let bytes = encode(value);
    [vec![0; (width.div_ceil(8) as usize).saturating_sub(bytes.len())], bytes].concat()
}

pub fn decode(bytes: &[u8], field: &Field) -> Result<Value> {
    let value = Value(BigUint::from_bytes_be(bytes));
    if bytes.is_empty() || !value.fits(field.width) { Err(out_of_range(bytes, field)) } else { Ok(value) }
}

/// Encodes a leaf of a `P4Data`, which may be signed. Keys and action parameters are always sent unsigned.
pub fn encode_typed(value: &Value, field: &Field) -> Vec<u8> {
    if field.kind != FieldKind::Signed {
        return encode(value);
    }

    let is_negative = field.width > 0 && value.0.bit(u64::from(field.width - 1));
    let mut number = BigInt::from(value.0.clone());
    if is_negative {
        number -= BigInt::from(1) << field.width;
    }
    number.to_signed_bytes_be()
}

pub fn decode_typed(bytes: &[u8], field: &Field) -> Result<Value> {
    if field.kind != FieldKind::Signed {
        return decode(bytes, field);
    }

    let number = BigInt::from_signed_bytes_be(bytes);
    let half = (BigInt::from(1) << field.width) / 2u8;
    if bytes.is_empty() || number >= half || number < -half {
        return Err(out_of_range(bytes, field));
    }

    let twos_complement = number & BigInt::from(Value::ones(field.width).0);
    Ok(Value(twos_complement.into_parts().1))
}

fn out_of_range(bytes: &[u8], field: &Field) -> Status {
    let fault = if bytes.is_empty() { "is empty, and so is no" } else { "does not fit in" };
    Status::out_of_range(format!("the byte string for `{}` {fault} {}", field.name, field.type_text()))
}

#[cfg(test)]
mod tests {
    use tonic::Code;

    use super::*;

    fn field(width: u32, kind: FieldKind) -> Field {
        Field { name: "f".into(), width, kind, type_name: None }
    }

    #[test]
    fn unsigned_strings_may_be_padded_but_not_empty_or_too_large() {
        let bit12 = field(12, FieldKind::Unsigned);
        assert_eq!(decode(&[0, 0, 0x0f, 0xff], &bit12).unwrap(), 4095.into());
        assert_eq!(decode(&[0x10, 0], &bit12).unwrap_err().code(), Code::OutOfRange);
        assert_eq!(decode(&[], &bit12).unwrap_err().code(), Code::OutOfRange);
        assert_eq!([0, 99, 256].map(|n| encode(&n.into())), [vec![0], vec![99], vec![1, 0]]);
    }

    #[test]
    fn signed_strings_are_sign_extended() {
        let int12 = field(12, FieldKind::Signed);
        for (bits, shortest) in [(0xfff, &[0xff][..]), (0x800, &[0xf8, 0]), (0x80, &[0, 0x80]), (0, &[0])] {
            assert_eq!(encode_typed(&bits.into(), &int12), shortest);
            assert_eq!(decode_typed(shortest, &int12).unwrap(), bits.into());
        }
        assert_eq!(decode_typed(&[0xff, 0xff, 0xfe], &int12).unwrap(), 0xffe.into());
        assert!(decode_typed(&[0x08, 0], &int12).is_err());
        assert!(decode_typed(&[0xf7, 0xff], &int12).is_err());
    }
}
