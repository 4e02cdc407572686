//! The externs that p4k implements. They are known by their names, so a program may declare them itself.
//!
//! A constructor adds an object to the control-plane interface, and a method becomes IR operations.
//!
//! ```text
//! Counter<bit<64>, bit<32>>(256, PSA_CounterType_t.PACKETS) hits;      counter 0, of 256 cells
//! hits.count(i);                                                       Count { counter: 0, cell: i }
//! ```
//!
//! The functions that belong to one architecture are in `arch`.

mod hashing;
mod maps;
mod messages;
mod operands;
mod packet;
mod stateful;

pub use operands::Operands;
use p4k_ir::Expr;

use super::Lowerer;
use super::objects::{Algorithm, Extern, Selector};
use super::value::Value;
use crate::hir::{self, Call};
use crate::problem::{Result, bail, ensure, unsupported};
use crate::scalar::not;
use crate::source::Span;
use crate::syntax::ast::Name;
use crate::types::Type;

impl Lowerer<'_> {
    pub(super) fn construct_extern(
        &mut self,
        kind: &str,
        types: &[Type],
        name: String,
        call: &Call,
        span: Span,
    ) -> Result<Extern> {
        let args = self.operands(call, &Type::Void, span)?;
        Ok(match kind {
            "Counter" => self.declare_counter(name, types.get(1), &args)?,
            "counter" => self.declare_counter(name, types.first(), &args)?,
            "Meter" | "meter" => self.declare_meter(name, types.first(), &args)?,
            "DirectCounter" | "direct_counter" => stateful::direct_counter(name, &args)?,
            "DirectMeter" | "direct_meter" => stateful::direct_meter(name, &args)?,
            "Register" | "register" => self.declare_register(name, types, &args)?,
            "ActionProfile" | "action_profile" => self.declare_profile(name, 0, None, &args)?,
            "ActionSelector" | "action_selector" => {
                self.declare_profile(name, 1, Some(Selector::new(&args)?), &args)?
            }
            "Hash" => Extern::Hash(Algorithm::of(&args, 0)?),
            "Checksum16" => Extern::Hash(Algorithm::OnesComplement),
            "Checksum" => self.declare_checksum(name, Algorithm::of(&args, 0)?),
            "InternetChecksum" => self.declare_checksum(name, Algorithm::OnesComplement),
            "Random" => {
                let least = args.bits(0)?;
                let greatest = args.bits(1)?;
                if !args.get(0)?.ty.is_signed() && least.as_const() > greatest.as_const() {
                    self.problems.warn(span, "this `Random`'s minimum is above its maximum");
                }
                Extern::Random(least, greatest)
            }
            "Digest" if let [ty] = types => Extern::Digest(self.declare_digest(name, ty, span)?),
            "Map" if let [key, value] = types => self.declare_map(name, key, value, &args)?,
            "ipsec_accelerator" => unsupported!(span, "p4k has no IPsec accelerator"),
            _ => Extern::Other,
        })
    }

    pub(super) fn extern_method(
        &mut self,
        object: &hir::Expr,
        method: &Name,
        call: &Call,
        returns: &Type,
        span: Span,
    ) -> Result<Value> {
        let Value::Extern(instance) = self.value(object)? else { bail!(object.span, "expected an extern") };
        if let (Extern::PacketOut, "emit", [arg]) = (&*instance, &**method, &call.args[..]) {
            return self.emit(&arg.value).map(|()| Value::VOID);
        }

        let earlier_marks = self.code.marks.count();
        let args = self.operands(call, returns, span)?;
        // Deparsers commonly sum a header without asking whether it is valid, and store the sum in it.
        if matches!(*instance, Extern::Checksum(..)) {
            self.code.marks.excuse_reads(earlier_marks);
        }

        let result = match &*instance {
            Extern::PacketIn => self.packet_in(method, &args)?,
            Extern::Counter(_) | Extern::DirectCounter(_) => self.counter(&instance, method, &args)?,
            Extern::Meter(_) | Extern::DirectMeter(_) => self.meter(&instance, method, &args)?,
            Extern::Register(id) => self.register(*id, method, &args)?,
            Extern::KeyedRegister { table, initial } => {
                self.keyed_register(*table, initial, method, &args)?
            }
            Extern::Hash(algorithm) => self.hash(*algorithm, method, &args)?,
            Extern::Checksum(algorithm, state) => self.checksum(*algorithm, *state, method, &args)?,
            Extern::Random(least, greatest) if &**method == "read" => {
                Some(args.result(self.random(least.clone(), greatest.clone())))
            }
            Extern::Digest(id) if &**method == "pack" => Some(self.digest(*id, args.leaves(0)?)),
            Extern::Map { table, idle_ns } => self.map(*table, *idle_ns, method, &args)?,
            _ => None,
        };

        let Some(result) = result else {
            unsupported!(span, "p4k does not implement `{method}` of the extern `{}`", object.ty)
        };
        args.checked(result)
    }

    pub(super) fn extern_function(
        &mut self,
        name: &Name,
        call: &Call,
        returns: &Type,
        span: Span,
    ) -> Result<Value> {
        let earlier_marks = self.code.marks.count();
        let args = self.operands(call, returns, span)?;
        // These take a condition, and use their other arguments only if it holds.
        if name.contains("_checksum") || name.ends_with("_if") {
            self.code.marks.excuse_reads(earlier_marks);
        }

        match &**name {
            "verify" => self.verify(args.condition(0)?, args.bits(1)?, span)?,
            "static_assert" => {
                ensure!(args.condition(0)?.as_u64() == Some(1), span, "static assertion failed");
                return args.checked(Value::bits(Expr::boolean(true)));
            }
            "assert" | "assume" => self.when(not(args.condition(0)?), |lowerer| {
                lowerer.abort();
                Ok(())
            })?,
            "p4k_log" | "log_msg" => self.log(&args)?,
            _ => {
                let Some(result) = self.architecture_function(name, call, &args)? else {
                    unsupported!(span, "p4k does not implement the extern `{name}`")
                };
                return args.checked(result);
            }
        }
        args.checked(Value::VOID)
    }
}
