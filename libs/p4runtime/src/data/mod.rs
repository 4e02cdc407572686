//! The values of registers and digests as `P4Data`, nested as the P4Info in use says.
//!
//! The datapath keeps a flat list of fields. A [`DataType`] is the tree that a controller expects around them.
//!
//! ```text
//! P4Info type   struct { bit<8> a; tuple<bool, int<4>> b; }
//! fields        5, 1, 0xf
//! P4Data        struct { bitstring: 05, tuple { bool: true, bitstring: ff } }
//! ```
//!
//! A header's first field is its validity, and a stack's is its next index.

mod resolve;

use p4k_artifact::Value;
use p4k_artifact::interface::Field;

use crate::codec::invalid;
use crate::pb::p4_data::Data;
use crate::pb::{self, P4Data, P4StructLike};
use crate::translation::WireField;
use crate::{Result, bytes};

type Values<'a> = std::slice::Iter<'a, Value>;

#[derive(Clone, Debug)]
pub enum DataType {
    Leaf(LeafKind, Field),
    Translated(WireField),
    Varbit(Varbit),
    Struct(Vec<DataType>),
    Tuple(Vec<DataType>),
    Header(HeaderType),
    Union(UnionType),
    HeaderStack(Vec<HeaderType>),
    UnionStack(Vec<UnionType>),
}

/// Which variant of `P4Data` carries a field.
#[derive(Clone, Copy, Debug)]
pub enum LeafKind {
    Bits,
    Bool,
    EnumName,
    EnumValue,
    Error,
}

/// Two fields: this many bytes, filled from the front, and how many of them are in use.
#[derive(Clone, Copy, Debug)]
pub struct Varbit(u32);

#[derive(Clone, Debug)]
pub struct HeaderType(Vec<HeaderField>);

#[derive(Clone, Debug)]
enum HeaderField {
    Bits(Field),
    Varbit(Varbit),
}

#[derive(Clone, Debug)]
pub struct UnionType(Vec<(String, HeaderType)>);

impl DataType {
    /// Takes one of `values` for each field.
    pub fn encode(&self, values: &mut Values) -> P4Data {
        let mut all =
            |parts: &[Self]| P4StructLike { members: parts.iter().map(|it| it.encode(values)).collect() };
        let data = match self {
            Self::Struct(parts) => Data::Struct(all(parts)),
            Self::Tuple(parts) => Data::Tuple(all(parts)),
            Self::Translated(wire) => Data::Bitstring(wire.encode(&next(values))),
            Self::Varbit(varbit) => {
                let bitstring = varbit.encode(values);
                Data::Varbit(pb::P4Varbit { bitwidth: 8 * bitstring.len() as i32, bitstring })
            }
            Self::Header(header) => Data::Header(header.encode(values)),
            Self::Union(union) => Data::HeaderUnion(union.encode(values)),
            Self::HeaderStack(headers) => {
                values.next();
                let entries = headers.iter().map(|it| it.encode(values)).collect();
                Data::HeaderStack(pb::P4HeaderStack { entries })
            }
            Self::UnionStack(unions) => {
                values.next();
                let entries = unions.iter().map(|it| it.encode(values)).collect();
                Data::HeaderUnionStack(pb::P4HeaderUnionStack { entries })
            }
            Self::Leaf(kind, field) => {
                let value = &next(values);
                match kind {
                    LeafKind::Bits => Data::Bitstring(bytes::encode_typed(value, field)),
                    LeafKind::Bool => Data::Bool(!value.fits(0)),
                    LeafKind::EnumName => Data::Enum(field.print(value)),
                    LeafKind::EnumValue => Data::EnumValue(bytes::encode(value)),
                    LeafKind::Error => Data::Error(field.print(value)),
                }
            }
        };
        P4Data { data: Some(data) }
    }

    /// Appends one value for each field.
    pub fn decode(&self, data: &P4Data, values: &mut Vec<Value>) -> Result<()> {
        let Some(data) = &data.data else { return wrong_type() };

        let value = match (self, data) {
            (Self::Struct(parts), Data::Struct(given)) | (Self::Tuple(parts), Data::Tuple(given)) => {
                return paired(parts, &given.members)?.try_for_each(|(part, data)| part.decode(data, values));
            }
            (Self::Header(header), Data::Header(given)) => return header.decode(given, values),
            (Self::Union(union), Data::HeaderUnion(given)) => return union.decode(given, values),
            (Self::HeaderStack(all), Data::HeaderStack(given)) => {
                values.push(Value::default());
                return paired(all, &given.entries)?.try_for_each(|(it, given)| it.decode(given, values));
            }
            (Self::UnionStack(all), Data::HeaderUnionStack(given)) => {
                values.push(Value::default());
                return paired(all, &given.entries)?.try_for_each(|(it, given)| it.decode(given, values));
            }
            (Self::Varbit(varbit), Data::Varbit(given)) => {
                let Some(length) = u32::try_from(given.bitwidth).ok().filter(|bits| bits % 8 == 0) else {
                    return invalid("a varbit has a whole number of bytes");
                };
                return varbit.decode(&given.bitstring, length / 8, values);
            }
            (Self::Translated(wire), Data::Bitstring(given)) => wire.decode(given)?,
            (Self::Leaf(LeafKind::Bits, field), Data::Bitstring(given)) => bytes::decode_typed(given, field)?,
            (Self::Leaf(LeafKind::EnumValue, field), Data::EnumValue(given)) => bytes::decode(given, field)?,
            (Self::Leaf(LeafKind::Bool, _), Data::Bool(given)) => u64::from(*given).into(),
            (Self::Leaf(LeafKind::EnumName, field), Data::Enum(name))
            | (Self::Leaf(LeafKind::Error, field), Data::Error(name)) => {
                field.parse(name).or_else(|error| invalid(error.to_string()))?
            }
            _ => return wrong_type(),
        };

        values.push(value);
        Ok(())
    }
}

impl Varbit {
    fn encode(self, values: &mut Values) -> Vec<u8> {
        let mut data = bytes::encode_padded(&next(values), 8 * self.0);
        data.truncate(next(values).limb(0) as usize);
        data
    }

    fn decode(self, given: &[u8], length: u32, values: &mut Vec<Value>) -> Result<()> {
        let data = Value(num_bigint::BigUint::from_bytes_be(given));
        let Some(unused) = self.0.checked_sub(length).filter(|_| data.fits(8 * length)) else {
            return invalid("the varbit is too long");
        };
        values.extend([Value(data.0 << (8 * unused)), u64::from(length).into()]);
        Ok(())
    }
}

impl HeaderType {
    fn encode(&self, values: &mut Values) -> pb::P4Header {
        let is_valid = !next(values).fits(0);
        let encode = |field: &HeaderField| match field {
            HeaderField::Bits(field) => bytes::encode_typed(&next(values), field),
            HeaderField::Varbit(varbit) => varbit.encode(values),
        };

        let bitstrings = self.0.iter().map(encode).collect();
        if is_valid { pb::P4Header { is_valid, bitstrings } } else { pb::P4Header::default() }
    }

    fn decode(&self, given: &pb::P4Header, values: &mut Vec<Value>) -> Result<()> {
        values.push(u64::from(given.is_valid).into());
        if !given.is_valid {
            let count = self.0.iter().map(|field| if let HeaderField::Varbit(_) = field { 2 } else { 1 });
            values.extend(std::iter::repeat_n(Value::default(), count.sum()));
            return if given.bitstrings.is_empty() {
                Ok(())
            } else {
                invalid("an invalid header has no fields")
            };
        }

        for (field, given) in paired(&self.0, &given.bitstrings)? {
            match field {
                HeaderField::Bits(field) => values.push(bytes::decode_typed(given, field)?),
                HeaderField::Varbit(varbit) => varbit.decode(given, given.len() as u32, values)?,
            }
        }
        Ok(())
    }
}

impl UnionType {
    fn encode(&self, values: &mut Values) -> pb::P4HeaderUnion {
        let mut union = pb::P4HeaderUnion::default();
        for (name, header) in &self.0 {
            let header = header.encode(values);
            if header.is_valid {
                union = pb::P4HeaderUnion { valid_header_name: name.clone(), valid_header: Some(header) };
            }
        }
        union
    }

    fn decode(&self, given: &pb::P4HeaderUnion, values: &mut Vec<Value>) -> Result<()> {
        let is_named = self.0.iter().any(|(name, _)| *name == given.valid_header_name);
        if is_named != given.valid_header.is_some() || is_named == given.valid_header_name.is_empty() {
            return wrong_type();
        }

        for (name, header) in &self.0 {
            let valid = given.valid_header.as_ref().filter(|_| *name == given.valid_header_name);
            header.decode(valid.unwrap_or(&pb::P4Header::default()), values)?;
        }
        Ok(())
    }
}

fn next(values: &mut Values) -> Value {
    values.next().cloned().unwrap_or_default()
}

fn paired<'a, A, B>(types: &'a [A], given: &'a [B]) -> Result<impl Iterator<Item = (&'a A, &'a B)>> {
    if types.len() == given.len() { Ok(types.iter().zip(given)) } else { wrong_type() }
}

fn wrong_type<T>() -> Result<T> {
    invalid("the data does not have the type that the P4Info gives")
}
