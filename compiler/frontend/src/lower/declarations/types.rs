//! Copies the types that control-plane objects have into their declarations.

use num_bigint::BigInt;
use p4k_artifact::Value;
use p4k_artifact::declarations::{self as declared, Annotation, Declarations, Member, TypeDefinition};

use crate::hir;
use crate::syntax::ast::RecordKind;
use crate::types::{Nominal, Record, Type};

pub struct TypeCopier<'a> {
    pub checked: &'a hir::Program,
    pub declarations: &'a mut Declarations,
}

impl TypeCopier<'_> {
    /// Defines the named types within `ty`, and returns a reference to it.
    pub fn copy(&mut self, ty: &Type) -> declared::Type {
        match ty {
            Type::Bool => declared::Type::Bool,
            Type::Bits { width, signed: true } => declared::Type::Int(*width),
            Type::Varbit(width) => declared::Type::Varbit(*width),
            Type::Error => {
                self.declarations.errors = self.checked.errors.iter().map(ToString::to_string).collect();
                declared::Type::Error
            }
            Type::Tuple(items) => declared::Type::Tuple(items.iter().map(|item| self.copy(item)).collect()),
            Type::Stack(element, size) => declared::Type::Stack(Box::new(self.copy(element)), *size),
            Type::Record(record) => self.define(ty, &record.nominal, |copier| match record.kind {
                RecordKind::Struct => TypeDefinition::Struct(copier.fields(record)),
                RecordKind::Header => TypeDefinition::Header(copier.flat_fields(record)),
                RecordKind::Union => TypeDefinition::Union(copier.fields(record)),
            }),
            Type::New(new) => self.define(ty, &new.nominal, |copier| {
                let annotations = copier.annotations(&new.nominal).to_vec();
                TypeDefinition::New { base: copier.copy(new.base.representation()), annotations }
            }),
            Type::Enum(listed) => self.define(ty, &listed.nominal, |_| {
                let names = listed.members.iter().map(|(name, _)| name.to_string());
                let Some(width) = listed.underlying.as_ref().and_then(Type::scalar_width) else {
                    return TypeDefinition::Enum(names.collect());
                };

                let ones = BigInt::from(Value::ones(width).0);
                let values = listed.members.iter().map(|(_, number)| Value((number & &ones).into_parts().1));
                TypeDefinition::SerializableEnum { width, members: names.zip(values).collect() }
            }),
            _ => declared::Type::Bit(ty.scalar_width().unwrap_or(0)),
        }
    }

    pub fn annotations(&self, nominal: &Nominal) -> &[Annotation] {
        self.checked.type_annotations.get(&nominal.id).map_or(&[], |annotations| annotations)
    }

    /// A type's control-plane name. That of `pair<bit<8>>` is `pair_bit8`.
    pub fn name(&self, ty: &Type, nominal: &Nominal) -> String {
        let mut name = annotated_name(self.annotations(nominal)).unwrap_or(&nominal.name).to_owned();
        for arg in ty.args() {
            name.push('_');
            name.extend(arg.to_string().chars().filter(|c| c.is_alphanumeric() || *c == '_'));
        }
        name
    }

    /// A record's fields, with those of the structs inside it under dotted names.
    pub fn flat_fields(&mut self, record: &Record) -> Vec<Member> {
        let mut members = Vec::new();
        for field in &record.fields {
            let Type::Record(inner) = &field.ty else {
                members.push(self.field(field));
                continue;
            };

            for mut member in self.flat_fields(inner) {
                let is_inherited = |outer: &&Annotation| {
                    outer.name != "id" && Annotation::find(&member.annotations, &outer.name).is_none()
                };
                let inherited = Vec::from_iter(field.annotations.iter().filter(is_inherited).cloned());
                member.annotations.extend(inherited);
                member.name = format!("{}.{}", field.name, member.name);
                members.push(member);
            }
        }
        members
    }

    fn fields(&mut self, record: &Record) -> Vec<Member> {
        record.fields.iter().map(|field| self.field(field)).collect()
    }

    fn field(&mut self, field: &crate::types::Field) -> Member {
        let name = annotated_name(&field.annotations).unwrap_or(&field.name);
        Member::new(name, self.copy(&field.ty), &field.annotations)
    }

    fn define(
        &mut self,
        ty: &Type,
        nominal: &Nominal,
        definition: impl FnOnce(&mut Self) -> TypeDefinition,
    ) -> declared::Type {
        let name = self.name(ty, nominal);
        if !self.declarations.types.contains_key(&name) {
            let definition = definition(self);
            self.declarations.types.insert(name.clone(), definition);
        }
        declared::Type::Named(name)
    }
}

pub fn annotated_name(annotations: &[Annotation]) -> Option<&str> {
    Some(Annotation::find(annotations, "name")?.text(0)?.trim_start_matches('.'))
}
