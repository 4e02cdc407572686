//! Digests and the debug log.

use p4k_artifact::DigestId;
use p4k_artifact::interface::Digest;
use p4k_ir::{Expr, Op};

use super::Operands;
use crate::lower::Lowerer;
use crate::lower::leaves::ensure_fits;
use crate::lower::value::Value;
use crate::problem::{Result, ensure};
use crate::source::Span;
use crate::types::Type;

impl Lowerer<'_> {
    /// Adds a digest to the interface, unless an equal one is there: inlining can meet one call many times.
    fn add_digest(&mut self, digest: Digest) -> DigestId {
        let digests = &mut self.code.program.interface.digests;
        self.code.steps += digests.len() / 16;
        let is_alike = |other: &Digest| {
            other.fields == digest.fields
                && other.log_format == digest.log_format
                && (other.name == digest.name || digest.log_format.is_some())
        };

        let position = digests.iter().position(is_alike).unwrap_or(digests.len());
        if position == digests.len() {
            digests.push(digest);
        }
        DigestId(position as u32)
    }

    pub(super) fn declare_digest(&mut self, name: String, ty: &Type, span: Span) -> Result<DigestId> {
        ensure!(ty.is_data(), span, "a digest cannot hold `{ty}`");
        let name = self.claim_name("digest", name, span)?;
        let fields = self.fields(ty, if ty.scalar_width().is_some() { "value" } else { "" });
        ensure_fits("this digest", &fields, span)?;
        Ok(self.add_digest(Digest { name, fields, log_format: None }))
    }

    pub(super) fn digest(&mut self, digest: DigestId, fields: Vec<Expr>) -> Value {
        self.code.op(Op::Digest { digest, fields });
        Value::VOID
    }

    /// v1model's `digest` function.
    pub(in crate::lower) fn digest_of(&mut self, args: &Operands, position: usize) -> Result<Value> {
        let values = args.leaves(position)?;
        let id = self.digest_for(&args.get(position)?.ty);
        ensure_fits("this digest", &self.code.program.interface.digests[id.index()].fields, args.span)?;
        Ok(self.digest(id, values))
    }

    /// The digest that v1model sends a value of this type in. It is named after a struct, and otherwise numbered.
    pub(in crate::lower) fn digest_for(&mut self, ty: &Type) -> DigestId {
        let fields = self.fields(ty, "");
        let digests = self.code.program.interface.digests.iter();
        let numbered = Vec::from_iter(digests.filter(|digest| digest.name.starts_with("digest_")));
        let is_numbered = |digest: &&&Digest| digest.name["digest_".len()..].parse::<u32>().is_ok();

        let name = match (ty, numbered.iter().filter(is_numbered).find(|digest| digest.fields == fields)) {
            (Type::Record(record), _) if record.args.is_empty() => record.nominal.name.to_string(),
            (_, Some(alike)) => alike.name.clone(),
            (_, None) => format!("digest_{}", numbered.iter().filter(is_numbered).count()),
        };
        self.add_digest(Digest { name, fields, log_format: None })
    }

    /// A log message is a digest with a format, which has one `{}` for each leaf.
    pub(super) fn log(&mut self, args: &Operands) -> Result<()> {
        let text = args.text(0)?;
        let (ty, values) = match args.get(1) {
            Ok(data) => (data.ty.clone(), args.leaves(1)?),
            Err(_) => (Type::Tuple([].into()), Vec::new()),
        };

        let holes = text.matches("{}").count();
        let is_spread = matches!(ty, Type::Tuple(_)) || holes > 1;
        let counts: Vec<_> = if is_spread {
            ty.components().map(|(_, leaves)| leaves.len()).collect()
        } else {
            vec![values.len()]
        };
        ensure!(
            holes == counts.len(),
            args.span,
            "the message has {holes} `{{}}`, for {} values",
            counts.len()
        );

        let filled = counts.iter().map(|&count| match count {
            1 => "{}".to_owned(),
            _ => format!("({})", vec!["{}"; count].join(", ")),
        });
        let format = text
            .split("{}")
            .zip(filled.chain([String::new()]))
            .map(|(before, hole)| format!("{before}{hole}"))
            .collect();

        let name = format!("$log{}", self.code.program.interface.digests.len());
        let fields = self.fields(&ty, "");
        let id = self.add_digest(Digest { name, fields, log_format: Some(format) });
        self.digest(id, values);
        Ok(())
    }
}
