//! Type equivalence, and inference of type arguments.
//!
//! Inference walks a parameter's type and its argument's type together. Where several arguments bear on
//! one variable, the most definite type wins.
//!
//! ```text
//! parameter             argument                 learns
//! T                     int                      T = int, for now
//! tuple<T, bool>        tuple<bit<8>, bool>      T = bit<8>
//! ```

use super::Checker;
use super::type_refs::substitution_of;
use crate::hir::Param;
use crate::syntax::ast::ObjectKind;
use crate::types::{DeclId, Object, Type};

/// The type variables of one call, each with what is known of it.
pub type Unknowns = Vec<(DeclId, Option<Type>)>;

/// Whether this is the type of a literal that still waits for its context.
pub fn is_provisional(ty: &Type) -> bool {
    match ty {
        Type::Int | Type::Fields(..) | Type::InvalidHeader | Type::Default | Type::DontCare => true,
        Type::Tuple(items) => items.iter().any(is_provisional),
        _ => false,
    }
}

impl Checker<'_> {
    fn apply_params(&self, object: &Object) -> Vec<Param> {
        let decl = self.object_decl(object);
        let types = substitution_of(&decl.type_params, &object.args);
        let params = decl.methods.iter().flat_map(|apply| &apply.params);
        params.map(|param| Param { ty: param.ty.substitute(&types), ..param.clone() }).collect()
    }

    /// The `apply` parameters of both types, if they are to be compared structurally: a parser or control
    /// fits any parser or control type that has the same parameters.
    fn matching_params(&self, given: &Type, wanted: &Type) -> Option<(Vec<Param>, Vec<Param>)> {
        let (Type::Object(given), Type::Object(wanted)) = (given, wanted) else { return None };
        let is_structural = given.kind == wanted.kind
            && matches!(given.kind, ObjectKind::Parser | ObjectKind::Control)
            && given.nominal != wanted.nominal;
        is_structural.then(|| (self.apply_params(given), self.apply_params(wanted)))
    }

    /// How a parser or control differs from the type that it should have.
    pub(super) fn difference(&self, given: &Type, wanted: &Type) -> Option<String> {
        let (given, wanted) = self.matching_params(given, wanted)?;

        let required = wanted.iter().filter(|param| !param.is_optional && param.default.is_none()).count();
        let are_extras_defaulted = given.iter().skip(wanted.len()).all(|param| param.default.is_some());
        if given.len() < required || !are_extras_defaulted {
            return Some(format!("it has {} parameters, and needs {}", given.len(), wanted.len()));
        }

        let (given, wanted) = given
            .iter()
            .zip(&wanted)
            .find(|(a, b)| a.direction != b.direction || !self.is_same(&a.ty, &b.ty))?;

        let direction = ["", "in ", "out ", "inout "][wanted.direction as usize];
        Some(format!("its parameter `{}` must be `{direction}{}`", given.name.name, wanted.ty))
    }

    pub(super) fn is_same(&self, given: &Type, wanted: &Type) -> bool {
        let all =
            |a: &[Type], b: &[Type]| a.len() == b.len() && a.iter().zip(b).all(|(a, b)| self.is_same(a, b));

        match (given, wanted) {
            (Type::DontCare, _) | (_, Type::DontCare) => true,
            (Type::Object(a), Type::Object(b)) if a.nominal == b.nominal => all(&a.args, &b.args),
            (Type::Object(_), _) => {
                self.matching_params(given, wanted).is_some() && self.difference(given, wanted).is_none()
            }
            (Type::Record(a), Type::Record(b)) => a.nominal == b.nominal && all(&a.args, &b.args),
            _ => given == wanted,
        }
    }

    /// Learns what it can from a value of type `given` standing for `pattern`. A mismatch is found later.
    pub(super) fn infer(&self, pattern: &Type, given: &Type, unknowns: &mut Unknowns) {
        let pairs: Vec<(&Type, &Type)> = match (pattern, given) {
            (Type::Var(var), _) => {
                if let Some((_, known)) = unknowns.iter_mut().find(|(id, _)| *id == var.id)
                    && known.as_ref().is_none_or(|known| rank(given) > rank(known))
                {
                    *known = Some(given.clone());
                }
                return;
            }
            (Type::Object(_), _) if let Some((given, wanted)) = self.matching_params(given, pattern) => {
                for (wanted, given) in wanted.iter().zip(&given) {
                    self.infer(&wanted.ty, &given.ty, unknowns);
                }
                return;
            }
            (Type::Record(_), Type::Record(_)) | (Type::Object(_), _) => {
                pattern.args().iter().zip(given.args()).collect()
            }
            (Type::Record(record), Type::Fields(fields, _)) => {
                let field = |name| Some(&record.fields[record.position(name)?].ty);
                fields.iter().filter_map(|(name, ty)| Some((field(name)?, ty))).collect()
            }
            (Type::List(element) | Type::Stack(element, _), _) => {
                given.inner().into_iter().map(|ty| (&**element, ty)).collect()
            }
            (Type::Record(_) | Type::Tuple(_), Type::Tuple(items)) => {
                pattern.inner().into_iter().zip(&**items).collect()
            }
            _ => return,
        };

        for (pattern, given) in pairs {
            self.infer(pattern, given, unknowns);
        }
    }
}

/// How definite a type is. A value may convert implicitly to a type of a higher rank.
fn rank(ty: &Type) -> u8 {
    match ty {
        Type::DontCare | Type::Default => 0,
        _ if is_provisional(ty) => 1,
        Type::Tuple(_) => 2,
        _ => 3,
    }
}
