//! P4 types as a P4Info gives them. Its `type_info` gets those that something refers to.

use std::collections::BTreeSet;

use p4k_artifact::declarations::{Annotation, Declarations, Member, Type, TypeDefinition};

use super::annotations;
use crate::bytes;
use crate::info::p4_bitstring_like_type_spec::TypeSpec as Bits;
use crate::info::p4_data_type_spec::TypeSpec;
use crate::info::p4_new_type_spec::Representation;
use crate::info::p4_new_type_translation::SdnType;
use crate::info::{self, P4BitstringLikeTypeSpec, P4DataTypeSpec, P4NamedType, P4TypeInfo};

const TRANSLATION: &str = "p4runtime_translation";

pub struct Types<'a> {
    declarations: &'a Declarations,
    pub info: P4TypeInfo,
    defined: BTreeSet<&'a str>,
}

impl<'a> Types<'a> {
    pub fn new(declarations: &'a Declarations) -> Self {
        Self { declarations, info: P4TypeInfo::default(), defined: BTreeSet::new() }
    }

    pub fn spec(&mut self, ty: &'a Type) -> P4DataTypeSpec {
        let type_spec = match ty {
            Type::Bit(_) | Type::Int(_) | Type::Varbit(_) => Some(TypeSpec::Bitstring(self.bitstring(ty))),
            Type::Bool => Some(TypeSpec::Bool(info::P4BoolType {})),
            Type::Error => {
                self.info.error = Some(info::P4ErrorTypeSpec { members: self.declarations.errors.clone() });
                Some(TypeSpec::Error(info::P4ErrorType {}))
            }
            Type::Tuple(items) => {
                let members = items.iter().map(|item| self.spec(item)).collect();
                Some(TypeSpec::Tuple(info::P4TupleTypeSpec { members }))
            }
            Type::Stack(element, size) => Some(self.stack(element, *size)),
            Type::Named(name) => self.named(name),
        };
        P4DataTypeSpec { type_spec }
    }

    /// Defines the type of a key, a parameter or an index, and returns its name if it is made by `type`.
    pub fn new_type_name(&mut self, ty: &'a Type) -> Option<P4NamedType> {
        if let TypeSpec::NewType(named) = self.spec(ty).type_spec? { Some(named) } else { None }
    }

    /// How many bits controllers give a scalar. Zero means that they give it as a string.
    pub fn width(&self, ty: &Type) -> i32 {
        match (ty, self.definition(ty)) {
            (Type::Bit(width) | Type::Int(width), _) => *width as i32,
            (Type::Bool, _) => 1,
            (_, Some(TypeDefinition::Enum(_))) => 32,
            (_, Some(TypeDefinition::SerializableEnum { width, .. })) => *width as i32,
            (_, Some(TypeDefinition::New { base, annotations })) => match (translation(annotations), base) {
                (Some((_, SdnType::SdnBitwidth(width))), _) => width,
                (Some(_), _) | (_, Type::Named(_)) => 0,
                (None, _) => self.width(base),
            },
            _ => 0,
        }
    }

    pub fn definition(&self, ty: &Type) -> Option<&'a TypeDefinition> {
        if let Type::Named(name) = ty { self.declarations.types.get(name) } else { None }
    }

    /// P4Info has stacks only of headers and of unions. Any other array becomes a tuple that starts with its index.
    fn stack(&mut self, element: &'a Type, size: u32) -> TypeSpec {
        let spec = self.spec(element);
        match spec.type_spec.clone() {
            Some(TypeSpec::Header(named)) => {
                TypeSpec::HeaderStack(info::P4HeaderStackTypeSpec { header: Some(named), size: size as i32 })
            }
            Some(TypeSpec::HeaderUnion(named)) => {
                let header_union = Some(named);
                TypeSpec::HeaderUnionStack(info::P4HeaderUnionStackTypeSpec {
                    header_union,
                    size: size as i32,
                })
            }
            _ => {
                let index = self.spec(&Type::Bit(32));
                let members = std::iter::once(index).chain(std::iter::repeat_n(spec, size as usize));
                TypeSpec::Tuple(info::P4TupleTypeSpec { members: members.collect() })
            }
        }
    }

    fn named(&mut self, name: &'a str) -> Option<TypeSpec> {
        let definition = self.declarations.types.get(name)?;
        if self.defined.insert(name) {
            self.define(name.to_owned(), definition);
        }

        let named = P4NamedType { name: name.to_owned() };
        Some(match definition {
            TypeDefinition::Struct(_) => TypeSpec::Struct(named),
            TypeDefinition::Header(_) => TypeSpec::Header(named),
            TypeDefinition::Union(_) => TypeSpec::HeaderUnion(named),
            TypeDefinition::Enum(_) => TypeSpec::Enum(named),
            TypeDefinition::SerializableEnum { .. } => TypeSpec::SerializableEnum(named),
            TypeDefinition::New { .. } => TypeSpec::NewType(named),
        })
    }

    fn define(&mut self, name: String, definition: &'a TypeDefinition) {
        match definition {
            TypeDefinition::Struct(fields) => {
                let member = |it: &'a Member| info::p4_struct_type_spec::Member {
                    name: it.name.clone(),
                    type_spec: Some(self.spec(&it.ty)),
                };
                let members = fields.iter().map(member).collect();
                self.info.structs.insert(name, info::P4StructTypeSpec { members });
            }
            TypeDefinition::Header(fields) => {
                let member = |it: &Member| info::p4_header_type_spec::Member {
                    name: it.name.clone(),
                    type_spec: Some(self.bitstring(&it.ty)),
                };
                let members = fields.iter().map(member).collect();
                self.info.headers.insert(name, info::P4HeaderTypeSpec { members });
            }
            TypeDefinition::Union(fields) => {
                let member = |it: &'a Member| {
                    let spec = self.spec(&it.ty).type_spec;
                    let header = if let Some(TypeSpec::Header(named)) = spec { Some(named) } else { None };
                    info::p4_header_union_type_spec::Member { name: it.name.clone(), header }
                };
                let members = fields.iter().map(member).collect();
                self.info.header_unions.insert(name, info::P4HeaderUnionTypeSpec { members });
            }
            TypeDefinition::Enum(names) => {
                let members = names.iter().map(|name| info::p4_enum_type_spec::Member { name: name.clone() });
                self.info.enums.insert(name, info::P4EnumTypeSpec { members: members.collect() });
            }
            TypeDefinition::SerializableEnum { width, members } => {
                let member = |(name, value): &(String, _)| info::p4_serializable_enum_type_spec::Member {
                    name: name.clone(),
                    value: bytes::encode_padded(value, *width),
                };
                let spec = info::P4SerializableEnumTypeSpec {
                    underlying_type: Some(info::P4BitTypeSpec { bitwidth: *width as i32 }),
                    members: members.iter().map(member).collect(),
                };
                self.info.serializable_enums.insert(name, spec);
            }
            TypeDefinition::New { base, annotations } => {
                let spec = self.new_type(base, annotations);
                self.info.new_types.insert(name, spec);
            }
        }
    }

    fn new_type(&mut self, base: &'a Type, written: &[Annotation]) -> info::P4NewTypeSpec {
        let representation = match translation(written) {
            Some((uri, sdn_type)) => Representation::TranslatedType(info::P4NewTypeTranslation {
                uri: uri.to_owned(),
                sdn_type: Some(sdn_type),
            }),
            None => Representation::OriginalType(self.spec(base)),
        };

        info::P4NewTypeSpec {
            representation: Some(representation),
            annotations: annotations::unstructured(written, &[TRANSLATION]),
            structured_annotations: annotations::structured(written),
        }
    }

    /// A header's fields can only be bit strings, so any other scalar is given as its bits.
    fn bitstring(&self, ty: &Type) -> P4BitstringLikeTypeSpec {
        let ty = if let Some(TypeDefinition::New { base, .. }) = self.definition(ty) { base } else { ty };
        let spec = match *ty {
            Type::Int(width) => Bits::Int(info::P4IntTypeSpec { bitwidth: width as i32 }),
            Type::Varbit(width) => Bits::Varbit(info::P4VarbitTypeSpec { max_bitwidth: width as i32 }),
            _ => Bits::Bit(info::P4BitTypeSpec { bitwidth: self.width(ty) }),
        };
        P4BitstringLikeTypeSpec { type_spec: Some(spec) }
    }
}

/// The URI and the controllers' type.
fn translation(annotations: &[Annotation]) -> Option<(&str, SdnType)> {
    let annotation = Annotation::find(annotations, TRANSLATION)?;
    let sdn_type = match annotation.integer(1) {
        Some(width) if (1..=p4k_artifact::MAX_FIELD_BITS.into()).contains(&width) => {
            SdnType::SdnBitwidth(width as i32)
        }
        None if annotation.text(1)? == "string" => SdnType::SdnString(Default::default()),
        _ => return None,
    };
    Some((annotation.text(0)?, sdn_type))
}
