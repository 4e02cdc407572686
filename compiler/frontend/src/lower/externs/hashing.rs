//! Hashes, checksums and random numbers.
//!
//! The fields of an argument are concatenated and fed to the algorithm in chunks. A `varbit` is a chunk
//! of its own, because only some of its bytes count.
//!
//! ```text
//! { bit<8> a, bit<16> b, varbit<32> v, bit<8> c }       chunks: a ++ b,  v (with its length),  c
//! ```

use p4k_ir::hash::Crc;
use p4k_ir::{BinaryOp, Expr, Op, VarId};

use super::Operands;
use crate::lower::Lowerer;
use crate::lower::leaves::{Role, leaves};
use crate::lower::objects::{Algorithm, Extern, Selector};
use crate::lower::value::Value;
use crate::problem::{Result, ensure, unsupported};
use crate::scalar::{concat, equals_number, fold, less, not, resize, select};

/// A part of the data that is hashed.
struct Chunk {
    bits: Expr,
    /// For a `varbit`: how many of its bytes count. The rest are zero.
    length: Option<Expr>,
}

impl Algorithm {
    pub fn of(args: &Operands, position: usize) -> Result<Self> {
        let name = args.member(position)?;
        Ok(match &*name.to_ascii_lowercase() {
            "identity" => Self::Identity,
            "crc16" | "crc16_custom" => Self::Crc(Crc::Crc16),
            "crc32" | "crc32_custom" | "target_default" | "random" => Self::Crc(Crc::Crc32),
            "ones_complement16" | "csum16" => Self::OnesComplement,
            "xor16" => Self::Xor16,
            _ => unsupported!(args.get(position)?.span, "p4k does not implement the hash algorithm `{name}`"),
        })
    }

    /// The initial state. IR variables start at zero, so a CRC's state is its register XOR its initial value.
    fn start(self) -> Expr {
        Expr::zero(match self {
            Self::Identity => 64,
            Self::Crc(crc) => crc.width(),
            Self::OnesComplement | Self::Xor16 => 16,
        })
    }

    fn finish(self, state: Expr) -> Expr {
        match self {
            Self::Crc(crc) => xor(state, Expr::constant(crc.width(), crc.initial() ^ crc.final_xor())),
            Self::OnesComplement => not(state),
            Self::Identity | Self::Xor16 => state,
        }
    }
}

impl Selector {
    pub fn new(args: &Operands) -> Result<Self> {
        Ok(Self { algorithm: Algorithm::of(args, 0)?, output_width: args.constant(2)?.min(32) as u32 })
    }
}

fn xor(a: Expr, b: Expr) -> Expr {
    fold(a.binary(BinaryOp::Xor, b))
}

/// Adds zeros before the data to make whole bytes, and after it to make a multiple of `unit` bits.
fn padded(data: Expr, unit: u32) -> Expr {
    let in_bytes = data.width.next_multiple_of(8);
    let before = Expr::zero(in_bytes - data.width);
    let after = Expr::zero(in_bytes.next_multiple_of(unit) - in_bytes);

    let parts = match data.kind {
        p4k_ir::ExprKind::Concat(parts) => parts,
        _ => vec![data],
    };
    concat([before].into_iter().chain(parts).chain([after]).collect())
}

fn add_sums(a: Expr, b: Expr) -> Expr {
    if a.as_u64() == Some(0) { b } else { fold(concat(vec![a, b]).ones_sum()) }
}

/// The fields of an argument, concatenated into chunks.
fn chunks_of(args: &Operands, position: usize) -> Result<Vec<Chunk>> {
    let operand = args.get(position)?;
    let mut chunks = Vec::new();
    let mut fixed = Vec::new();

    for (value, leaf) in args.leaves(position)?.into_iter().zip(leaves(&operand.ty, "")) {
        match leaf.role {
            Role::Scalar(_) => fixed.push(value),
            Role::VarbitData => {
                let before = concat(std::mem::take(&mut fixed));
                ensure!(
                    before.width.is_multiple_of(8),
                    operand.span,
                    "a `varbit` here must follow whole bytes"
                );
                chunks.extend([Chunk { bits: before, length: None }, Chunk { bits: value, length: None }]);
            }
            Role::VarbitLength => {
                if let Some(chunk) = chunks.last_mut() {
                    chunk.length = Some(value);
                }
            }
            Role::Validity | Role::NextIndex(_) => {}
        }
    }

    chunks.push(Chunk { bits: concat(fixed), length: None });
    chunks.retain(|chunk| chunk.bits.width > 0);
    Ok(chunks)
}

impl Lowerer<'_> {
    /// Feeds data to a hash, and returns its new state. `payload` is the ones' complement sum of
    /// further data.
    fn update_hash(
        &mut self,
        algorithm: Algorithm,
        mut state: Expr,
        chunks: Vec<Chunk>,
        payload: Option<Expr>,
    ) -> Expr {
        let mut is_odd = Expr::boolean(false);
        for Chunk { bits, length } in
            chunks.into_iter().chain(payload.map(|bits| Chunk { bits, length: None }))
        {
            let bytes = length.clone().unwrap_or(Expr::constant(32, bits.width.div_ceil(8)));
            state = match (algorithm, length) {
                (Algorithm::Identity, None) => resize(concat(vec![state.clone(), bits]), state.width),
                (Algorithm::Crc(crc), None) => crc_step(crc, state, padded(bits, 8)),
                (Algorithm::Identity | Algorithm::Crc(_), Some(length)) => {
                    self.update_hash_with_varbit(algorithm, state, &bits, &length)
                }
                (Algorithm::OnesComplement, _) => {
                    add_sums(state, self.swap_if_odd(fold(padded(bits, 16).ones_sum()), &is_odd))
                }
                (Algorithm::Xor16, _) => {
                    let data = self.code.atomize(padded(bits, 16));
                    let words = (0..data.width / 16).map(|at| fold(data.clone().slice(16 * at, 16)));
                    let sum =
                        words.fold(Expr::zero(16), |sum, word| self.code.spill_if_large(xor(sum, word)));
                    xor(state, self.swap_if_odd(sum, &is_odd))
                }
            };

            state = self.code.atomize(state);
            is_odd = xor(is_odd, resize(bytes, 1));
        }
        state
    }

    /// Feeds a `varbit` to a hash one byte at a time, keeping the result only for the first `length` bytes.
    fn update_hash_with_varbit(
        &mut self,
        algorithm: Algorithm,
        mut state: Expr,
        bits: &Expr,
        length: &Expr,
    ) -> Expr {
        for at in 0..bits.width / 8 {
            let byte = fold(bits.clone().slice(bits.width - 8 * (at + 1), 8));
            let next =
                self.update_hash(algorithm, state.clone(), vec![Chunk { bits: byte, length: None }], None);

            let is_present = less(Expr::constant(32, at), length.clone(), false);
            state = self.code.atomize(select(is_present, next, state));
        }
        state
    }

    /// A sum of 16-bit words has its bytes swapped if its data starts at an odd byte.
    fn swap_if_odd(&mut self, sum: Expr, is_odd: &Expr) -> Expr {
        if is_odd.as_u64() == Some(0) {
            return sum;
        }

        let sum = self.code.atomize(sum);
        select(is_odd.clone(), concat(vec![resize(sum.clone(), 8), fold(sum.clone().slice(8, 8))]), sum)
    }

    /// The hash of an argument, and of the frame past the cursor if `with_payload`.
    pub(in crate::lower) fn hash_of(
        &mut self,
        algorithm: Algorithm,
        args: &Operands,
        position: usize,
        with_payload: bool,
    ) -> Result<Expr> {
        if with_payload && algorithm != Algorithm::OnesComplement {
            unsupported!(args.span, "p4k covers the payload only with `csum16`");
        }

        let mut chunks = chunks_of(args, position)?;
        if algorithm == Algorithm::Identity && matches!(&chunks[..], [Chunk { length: None, .. }]) {
            return Ok(chunks.remove(0).bits);
        }

        let payload = with_payload.then(|| self.code.op_result("payload_sum", 16, Op::PayloadSum));
        Ok(algorithm.finish(self.update_hash(algorithm, algorithm.start(), chunks, payload)))
    }

    /// `base + hash % modulus`, or `base` if the modulus is zero.
    pub(in crate::lower) fn in_range(&mut self, hash: Expr, base: Expr, modulus: Expr, width: u32) -> Expr {
        let modulus = self.code.atomize(modulus);
        let common =
            hash.width.max(modulus.as_const().map_or(modulus.width, |modulus| modulus.bits() as u32));

        let remainder = fold(resize(hash, common).binary(BinaryOp::Rem, resize(modulus.clone(), common)));
        let offset = select(equals_number(&modulus, 0u8), Expr::zero(width), resize(remainder, width));
        self.code.snapshot(fold(resize(base, width).binary(BinaryOp::Add, offset)))
    }

    pub(in crate::lower) fn selector_hash(&mut self, selector: Selector, data: Expr) -> Expr {
        let Selector { algorithm, output_width } = selector;
        let chunks = Some(Chunk { bits: data, length: None })
            .into_iter()
            .filter(|chunk| chunk.bits.width > 0)
            .collect();

        let state = self.update_hash(algorithm, algorithm.start(), chunks, None);
        let hash = resize(algorithm.finish(state), output_width);
        resize(hash, 32)
    }

    pub(super) fn hash(
        &mut self,
        algorithm: Algorithm,
        method: &str,
        args: &Operands,
    ) -> Result<Option<Value>> {
        let hash = match (method, args.count()) {
            ("get_hash" | "get", 1) => {
                self.hash_of(algorithm, args, 0, false).map(|hash| self.code.snapshot(hash))?
            }
            ("get_hash", 3) => {
                let hash = self.hash_of(algorithm, args, 1, false)?;
                self.in_range(hash, args.bits(0)?, args.bits(2)?, args.returns.scalar_width().unwrap_or(0))
            }
            _ => return Ok(None),
        };
        Ok(Some(args.result(hash)))
    }

    pub(super) fn declare_checksum(&mut self, name: String, algorithm: Algorithm) -> Extern {
        Extern::Checksum(algorithm, self.code.var(name, algorithm.start().width))
    }

    pub(super) fn checksum(
        &mut self,
        algorithm: Algorithm,
        var: VarId,
        method: &str,
        args: &Operands,
    ) -> Result<Option<Value>> {
        let state = self.code.read(var);
        let next = match method {
            "get" => return Ok(Some(args.result(self.code.snapshot(algorithm.finish(state))))),
            "get_state" => return Ok(Some(args.result(self.code.snapshot(state)))),
            "clear" => algorithm.start(),
            "set_state" => args.bits(0)?,
            "add" | "update" => self.update_hash(algorithm, state, chunks_of(args, 0)?, None),
            "subtract" if algorithm == Algorithm::OnesComplement => {
                let sum = self.update_hash(algorithm, algorithm.start(), chunks_of(args, 0)?, None);
                add_sums(state, not(sum))
            }
            _ => return Ok(None),
        };

        self.code.assign(var, next);
        Ok(Some(Value::VOID))
    }

    /// A random number from `least` to `greatest`. For up to 48 bits, its bias is less than one in 65,536.
    pub(in crate::lower) fn random(&mut self, least: Expr, greatest: Expr) -> Expr {
        let width = least.width;
        let least = self.code.atomize(least);
        let span = fold(resize(greatest, width).binary(BinaryOp::Sub, least.clone()));

        // A range whose size is a power of two takes exactly that many random bits. Any other takes a
        // remainder of more bits than it needs.
        let bits = match span.as_const() {
            Some(span) if span.count_ones() == span.bits() => Some(span.bits() as u32),
            _ => None,
        };
        let wanted = bits.unwrap_or(if width <= 16 { 32 } else { width.max(64) });

        let parts = (0..wanted)
            .step_by(32)
            .map(|low| self.code.op_result("random", (wanted - low).min(32), Op::Random));
        let mut offset = concat(parts.collect());
        if bits.is_none() {
            // If the count wraps to zero every number is allowed, and `x % 0` is `x`.
            offset = offset.binary(
                BinaryOp::Rem,
                fold(resize(span, wanted).binary(BinaryOp::Add, Expr::constant(wanted, 1u8))),
            );
        }

        self.code.snapshot(fold(least.binary(BinaryOp::Add, resize(offset, width))))
    }
}

fn crc_step(crc: Crc, state: Expr, data: Expr) -> Expr {
    let initial = Expr::constant(crc.width(), crc.initial());
    xor(fold(Expr::crc(crc, xor(state, initial.clone()), data)), initial)
}
