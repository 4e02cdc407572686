//! The values of registers and digests as `P4Data`, nested as the P4Info in use says.

use p4k_artifact::Value;
use p4k_artifact::interface::{Field, FieldKind};

use crate::info::p4_bitstring_like_type_spec::TypeSpec as Bits;
use crate::info::p4_data_type_spec::TypeSpec;
use crate::info::p4_new_type_spec::Representation;
use crate::info::{P4DataTypeSpec, P4TypeInfo};
use crate::pb::p4_data::Data;
use crate::pb::{P4Data, P4StructLike};
use crate::{Result, Status, bytes};

/// Named types may refer to each other without end, so only so many are followed.
const MAX_TYPES: usize = 4096;
const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug)]
pub enum Shape {
    Leaf(Form, Field),
    Struct(Vec<Shape>),
    Tuple(Vec<Shape>),
}

#[derive(Clone, Copy, Debug)]
pub enum Form {
    Bits,
    Bool,
    EnumName,
    EnumValue,
    Error,
}

struct Walk<'a> {
    types: &'a P4TypeInfo,
    fields: std::slice::Iter<'a, Field>,
    budget: usize,
}

impl Shape {
    /// `None` unless the type's leaves are `fields`.
    pub fn of(spec: Option<&P4DataTypeSpec>, types: &P4TypeInfo, fields: &[Field]) -> Option<Self> {
        let mut walk = Walk { types, fields: fields.iter(), budget: MAX_TYPES + fields.len() };
        walk.shape(spec?, 0).filter(|_| walk.fields.next().is_none())
    }

    pub fn encode(&self, values: &mut std::slice::Iter<Value>) -> P4Data {
        let mut all =
            |parts: &[Self]| P4StructLike { members: parts.iter().map(|it| it.encode(values)).collect() };
        let data = match self {
            Self::Struct(parts) => Some(Data::Struct(all(parts))),
            Self::Tuple(parts) => Some(Data::Tuple(all(parts))),
            Self::Leaf(form, field) => values.next().map(|value| match form {
                Form::Bits => Data::Bitstring(bytes::encode_typed(value, field)),
                Form::Bool => Data::Bool(!value.fits(0)),
                Form::EnumName => Data::Enum(field.print(value)),
                Form::EnumValue => Data::EnumValue(bytes::encode(value)),
                Form::Error => Data::Error(field.print(value)),
            }),
        };
        P4Data { data }
    }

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
            (Self::Leaf(Form::Bits, field), Some(Data::Bitstring(given))) => {
                bytes::decode_typed(given, field)?
            }
            (Self::Leaf(Form::EnumValue, field), Some(Data::EnumValue(given))) => {
                bytes::decode(given, field)?
            }
            (Self::Leaf(Form::Bool, _), Some(Data::Bool(given))) => u64::from(*given).into(),
            (Self::Leaf(Form::EnumName, field), Some(Data::Enum(name)))
            | (Self::Leaf(Form::Error, field), Some(Data::Error(name))) => {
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

impl Walk<'_> {
    fn shape(&mut self, spec: &P4DataTypeSpec, depth: usize) -> Option<Shape> {
        self.budget = self.budget.checked_sub(1).filter(|_| depth < MAX_DEPTH)?;
        let types = self.types;
        let is_enum = |field: &Field| matches!(field.kind, FieldKind::Enum(_));
        match spec.type_spec.as_ref()? {
            TypeSpec::Bitstring(bits) => match bits.type_spec? {
                Bits::Bit(bit) => self.bits(bit.bitwidth),
                Bits::Int(int) => self.bits(int.bitwidth),
            },
            TypeSpec::Bool(_) => self.leaf(Form::Bool, |field| field.width == 1),
            TypeSpec::Enum(_) => self.leaf(Form::EnumName, is_enum),
            TypeSpec::Error(_) => self.leaf(Form::Error, is_enum),
            TypeSpec::SerializableEnum(_) => self.leaf(Form::EnumValue, is_enum),
            TypeSpec::Tuple(tuple) => tuple
                .members
                .iter()
                .map(|it| self.shape(it, depth + 1))
                .collect::<Option<_>>()
                .map(Shape::Tuple),
            TypeSpec::Struct(named) => (types.structs.get(&named.name)?.members.iter())
                .map(|member| self.shape(member.type_spec.as_ref()?, depth + 1))
                .collect::<Option<_>>()
                .map(Shape::Struct),
            TypeSpec::NewType(named) => match types.new_types.get(&named.name)?.representation.as_ref()? {
                Representation::OriginalType(original) => self.shape(original, depth + 1),
                Representation::TranslatedType(translated) => self.bits(translated.sdn_bitwidth),
            },
        }
    }

    fn bits(&mut self, width: i32) -> Option<Shape> {
        self.leaf(Form::Bits, |field| field.width as i32 == width)
    }

    fn leaf(&mut self, form: Form, suits: impl Fn(&Field) -> bool) -> Option<Shape> {
        self.fields.next().filter(|field| suits(field)).map(|field| Shape::Leaf(form, field.clone()))
    }
}
