//! Walks a type of the P4Info, and pairs each of its leaves with the program's next field.

use p4k_artifact::interface::{Field, FieldKind};

use super::{DataType, HeaderField, HeaderType, LeafKind, UnionType, Varbit};
use crate::info::p4_bitstring_like_type_spec::TypeSpec as Bits;
use crate::info::p4_data_type_spec::TypeSpec;
use crate::info::p4_new_type_spec::Representation;
use crate::info::{P4BitstringLikeTypeSpec, P4DataTypeSpec, P4NamedType, P4TypeInfo};
use crate::translation::WireField;

/// A controller's P4Info may hold named types that refer to each other in a cycle, so the resolver is bounded.
const MAX_TYPES: usize = 4096;
const MAX_DEPTH: usize = 32;

struct Resolver<'a> {
    types: &'a P4TypeInfo,
    fields: std::slice::Iter<'a, Field>,
    budget: usize,
}

impl DataType {
    /// Returns `None` unless the leaves of `spec` match `fields` one for one.
    pub fn of(spec: Option<&P4DataTypeSpec>, types: &P4TypeInfo, fields: &[Field]) -> Option<Self> {
        let mut resolver = Resolver { types, fields: fields.iter(), budget: MAX_TYPES + 4 * fields.len() };
        resolver.resolve(spec?, 0).filter(|_| resolver.fields.next().is_none())
    }
}

impl Resolver<'_> {
    fn resolve(&mut self, spec: &P4DataTypeSpec, depth: usize) -> Option<DataType> {
        self.budget = self.budget.checked_sub(1).filter(|_| depth < MAX_DEPTH)?;

        let types = self.types;
        let is_enum = |field: &Field| matches!(field.kind, FieldKind::Enum(_));

        Some(match spec.type_spec.as_ref()? {
            TypeSpec::Bitstring(bits) => match self.bitstring(bits)? {
                HeaderField::Bits(field) => DataType::Leaf(LeafKind::Bits, field),
                HeaderField::Varbit(varbit) => DataType::Varbit(varbit),
            },
            TypeSpec::Bool(_) => DataType::Leaf(LeafKind::Bool, self.bits(1)?),
            TypeSpec::Enum(_) => DataType::Leaf(LeafKind::EnumName, self.field(is_enum)?),
            TypeSpec::Error(_) => DataType::Leaf(LeafKind::Error, self.field(is_enum)?),
            TypeSpec::SerializableEnum(_) => DataType::Leaf(LeafKind::EnumValue, self.field(is_enum)?),
            TypeSpec::Tuple(tuple) => {
                let members = tuple.members.iter().map(|it| self.resolve(it, depth + 1));
                DataType::Tuple(members.collect::<Option<_>>()?)
            }
            TypeSpec::Struct(named) => {
                let declared = &types.structs.get(&named.name)?.members;
                let members = declared.iter().map(|it| self.resolve(it.type_spec.as_ref()?, depth + 1));
                DataType::Struct(members.collect::<Option<_>>()?)
            }
            TypeSpec::Header(named) => DataType::Header(self.header(named)?),
            TypeSpec::HeaderUnion(named) => DataType::Union(self.union(named)?),
            TypeSpec::HeaderStack(stack) => {
                DataType::HeaderStack(self.stack(stack.size, |it| it.header(stack.header.as_ref()?))?)
            }
            TypeSpec::HeaderUnionStack(stack) => {
                DataType::UnionStack(self.stack(stack.size, |it| it.union(stack.header_union.as_ref()?))?)
            }
            TypeSpec::NewType(named) => match types.new_types.get(&named.name)?.representation.as_ref()? {
                Representation::OriginalType(original) => self.resolve(original, depth + 1)?,
                Representation::TranslatedType(it) => {
                    DataType::Translated(WireField::translated(0, self.fields.next()?, it.sdn_type?)?)
                }
            },
        })
    }

    fn stack<T>(&mut self, size: i32, element: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        self.budget = self.budget.checked_sub(size.try_into().ok()?)?;
        self.bits(32)?;
        (0..size).map(|_| element(self)).collect()
    }

    fn union(&mut self, named: &P4NamedType) -> Option<UnionType> {
        let members = self.types.header_unions.get(&named.name)?.members.iter();
        let headers = members.map(|it| Some((it.name.clone(), self.header(it.header.as_ref()?)?)));
        headers.collect::<Option<_>>().map(UnionType)
    }

    fn header(&mut self, named: &P4NamedType) -> Option<HeaderType> {
        self.bits(1)?;
        let members = self.types.headers.get(&named.name)?.members.iter();
        members.map(|it| self.bitstring(it.type_spec.as_ref()?)).collect::<Option<_>>().map(HeaderType)
    }

    fn bitstring(&mut self, spec: &P4BitstringLikeTypeSpec) -> Option<HeaderField> {
        match spec.type_spec? {
            Bits::Bit(bit) => self.bits(bit.bitwidth).map(HeaderField::Bits),
            Bits::Int(int) => self.bits(int.bitwidth).map(HeaderField::Bits),
            Bits::Varbit(varbit) => {
                let bytes = u32::try_from(varbit.max_bitwidth).ok()?.div_ceil(8).max(1);
                self.field(|data| data.width == 8 * bytes)?;
                self.bits(32).map(|_| HeaderField::Varbit(Varbit(bytes)))
            }
        }
    }

    fn bits(&mut self, width: i32) -> Option<Field> {
        self.field(|field| field.width as i32 == width)
    }

    fn field(&mut self, accepts: impl Fn(&Field) -> bool) -> Option<Field> {
        self.fields.next().filter(|field| accepts(field)).cloned()
    }
}
