//! The values of registers and digests as `P4Data`, nested as the P4Info in use says.
//!
//! The datapath keeps a flat list of fields. A [`DataType`] is the tree that a controller expects around them.
//!
//! ```text
//! P4Info type   struct { bit<8> a; tuple<bool, int<4>> b; }
//! fields        5, 1, 0xf
//! P4Data        struct { bitstring: 05, tuple { bool: true, bitstring: ff } }
//! ```

use p4k_artifact::Value;
use p4k_artifact::interface::{Field, FieldKind};

use crate::info::p4_bitstring_like_type_spec::TypeSpec as Bits;
use crate::info::p4_data_type_spec::TypeSpec;
use crate::info::p4_new_type_spec::Representation;
use crate::info::{P4DataTypeSpec, P4TypeInfo};
use crate::pb::p4_data::Data;
use crate::pb::{P4Data, P4StructLike};
use crate::{Result, Status, bytes};

/// A controller's P4Info may hold named types that refer to each other in a cycle, so the resolver is bounded.
const MAX_TYPES: usize = 4096;
const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug)]
pub enum DataType {
    Leaf(LeafKind, Field),
    Struct(Vec<DataType>),
    Tuple(Vec<DataType>),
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

/// Walks a type of the P4Info, and pairs each leaf with the program's next field.
struct Resolver<'a> {
    types: &'a P4TypeInfo,
    fields: std::slice::Iter<'a, Field>,
    budget: usize,
}

impl DataType {
    /// Returns `None` unless the leaves of `spec` match `fields` one for one.
    pub fn of(spec: Option<&P4DataTypeSpec>, types: &P4TypeInfo, fields: &[Field]) -> Option<Self> {
        let mut resolver = Resolver { types, fields: fields.iter(), budget: MAX_TYPES + fields.len() };
        resolver.resolve(spec?, 0).filter(|_| resolver.fields.next().is_none())
    }

    /// Takes one of `values` for each leaf.
    pub fn encode(&self, values: &mut std::slice::Iter<Value>) -> P4Data {
        let mut all =
            |parts: &[Self]| P4StructLike { members: parts.iter().map(|it| it.encode(values)).collect() };
        let data = match self {
            Self::Struct(parts) => Some(Data::Struct(all(parts))),
            Self::Tuple(parts) => Some(Data::Tuple(all(parts))),
            Self::Leaf(kind, field) => values.next().map(|value| match kind {
                LeafKind::Bits => Data::Bitstring(bytes::encode_typed(value, field)),
                LeafKind::Bool => Data::Bool(!value.fits(0)),
                LeafKind::EnumName => Data::Enum(field.print(value)),
                LeafKind::EnumValue => Data::EnumValue(bytes::encode(value)),
                LeafKind::Error => Data::Error(field.print(value)),
            }),
        };
        P4Data { data }
    }

    /// Appends one value for each leaf.
    pub fn decode(&self, data: &P4Data, values: &mut Vec<Value>) -> Result<()> {
        let value = match (self, &data.data) {
            (Self::Struct(parts), Some(Data::Struct(given)))
            | (Self::Tuple(parts), Some(Data::Tuple(given)))
                if parts.len() == given.members.len() =>
            {
                return parts
                    .iter()
                    .zip(&given.members)
                    .try_for_each(|(part, data)| part.decode(data, values));
            }
            (Self::Leaf(LeafKind::Bits, field), Some(Data::Bitstring(given))) => {
                bytes::decode_typed(given, field)?
            }
            (Self::Leaf(LeafKind::EnumValue, field), Some(Data::EnumValue(given))) => {
                bytes::decode(given, field)?
            }
            (Self::Leaf(LeafKind::Bool, _), Some(Data::Bool(given))) => u64::from(*given).into(),
            (Self::Leaf(LeafKind::EnumName, field), Some(Data::Enum(name)))
            | (Self::Leaf(LeafKind::Error, field), Some(Data::Error(name))) => {
                field.parse(name).map_err(|error| Status::invalid_argument(error.to_string()))?
            }
            _ => {
                return Err(Status::invalid_argument(
                    "the data does not have the type that the P4Info gives",
                ));
            }
        };

        values.push(value);
        Ok(())
    }
}

impl Resolver<'_> {
    fn resolve(&mut self, spec: &P4DataTypeSpec, depth: usize) -> Option<DataType> {
        self.budget = self.budget.checked_sub(1).filter(|_| depth < MAX_DEPTH)?;

        let types = self.types;
        let is_enum = |field: &Field| matches!(field.kind, FieldKind::Enum(_));

        match spec.type_spec.as_ref()? {
            TypeSpec::Bitstring(bits) => match bits.type_spec? {
                Bits::Bit(bit) => self.bits(bit.bitwidth),
                Bits::Int(int) => self.bits(int.bitwidth),
            },
            TypeSpec::Bool(_) => self.leaf(LeafKind::Bool, |field| field.width == 1),
            TypeSpec::Enum(_) => self.leaf(LeafKind::EnumName, is_enum),
            TypeSpec::Error(_) => self.leaf(LeafKind::Error, is_enum),
            TypeSpec::SerializableEnum(_) => self.leaf(LeafKind::EnumValue, is_enum),
            TypeSpec::Tuple(tuple) => {
                let members = tuple.members.iter().map(|it| self.resolve(it, depth + 1));
                members.collect::<Option<_>>().map(DataType::Tuple)
            }
            TypeSpec::Struct(named) => {
                let declared = &types.structs.get(&named.name)?.members;
                let members = declared.iter().map(|it| self.resolve(it.type_spec.as_ref()?, depth + 1));
                members.collect::<Option<_>>().map(DataType::Struct)
            }
            TypeSpec::NewType(named) => match types.new_types.get(&named.name)?.representation.as_ref()? {
                Representation::OriginalType(original) => self.resolve(original, depth + 1),
                Representation::TranslatedType(translated) => self.bits(translated.sdn_bitwidth),
            },
        }
    }

    fn bits(&mut self, width: i32) -> Option<DataType> {
        self.leaf(LeafKind::Bits, |field| field.width as i32 == width)
    }

    fn leaf(&mut self, kind: LeafKind, accepts: impl Fn(&Field) -> bool) -> Option<DataType> {
        self.fields.next().filter(|field| accepts(field)).map(|field| DataType::Leaf(kind, field.clone()))
    }
}
