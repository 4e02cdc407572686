//! Checks annotations, and reads the control-plane names that `@name` gives.

use super::{Checker, ensure_unique};
use crate::hir::ExprKind;
use crate::problem::{Result, bail, ensure};
use crate::syntax::ast::{Annotation, Ident, Name};
use crate::types::Type;

/// The first unstructured annotation of this name.
pub fn find<'a>(annotations: &'a [Annotation], name: &str) -> Option<&'a Annotation> {
    annotations.iter().find(|annotation| *annotation.name.name == *name && !annotation.is_structured)
}

impl Checker<'_> {
    pub(super) fn annotations(&mut self, annotations: &[Annotation]) -> Result<()> {
        for annotation in annotations {
            let Ident { name, span } = &annotation.name;
            if annotation.is_structured {
                ensure_unique(
                    annotations.iter().map(|other| &other.name).filter(|other| other.name == *name),
                )?;
                self.structured_annotation(annotation)?;
                continue;
            }

            match &**name {
                "name" | "deprecated" | "noWarn" | "controller_header" => {
                    drop(self.annotation_text(annotation)?)
                }
                "atomic" | "defaultonly" | "hidden" | "noSideEffects" | "optional" | "pure" | "tableonly" => {
                    ensure!(annotation.args.is_empty(), *span, "`@{name}` takes no arguments");
                }
                "match" => {
                    for arg in &annotation.args {
                        self.expr_as(&arg.value, &Type::MatchKind)?;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn structured_annotation(&mut self, annotation: &Annotation) -> Result<()> {
        ensure_unique(annotation.args.iter().filter_map(|arg| arg.name.as_ref()))?;

        for arg in &annotation.args {
            let value = self.expr(&arg.value)?;
            ensure!(
                value.is_constant()
                    && matches!(value.ty, Type::Int | Type::Bits { .. } | Type::Bool | Type::String),
                value.span,
                "a structured annotation holds only constant integers, strings and booleans"
            );
        }
        Ok(())
    }

    pub(super) fn annotation_text(&mut self, annotation: &Annotation) -> Result<Name> {
        if let [arg] = &annotation.args[..]
            && let value = self.expr(&arg.value)?
            && let (ExprKind::Text(text), Type::String) = (value.kind, value.ty)
        {
            return Ok(text);
        }
        bail!(annotation.name.span, "`@{}` takes one string", annotation.name.name)
    }

    pub(super) fn annotated_name(&mut self, annotations: &[Annotation]) -> Result<Option<Name>> {
        let Some(annotation) = find(annotations, "name") else { return Ok(None) };
        let name = self.annotation_text(annotation)?;
        ensure!(!name.trim_start_matches('.').is_empty(), annotation.name.span, "a name cannot be empty");
        Ok(Some(name))
    }

    /// A declaration's control-plane name. It is relative to the enclosing block unless it starts with a
    /// dot, which every top-level name is given.
    pub(super) fn external_name(&mut self, annotations: &[Annotation], ident: &Ident) -> Result<Name> {
        let name = self.annotated_name(annotations)?.unwrap_or_else(|| ident.name.clone());
        let needs_dot = self.is_at_top_level() && !name.starts_with('.');
        Ok(if needs_dot { format!(".{name}").into() } else { name })
    }
}
