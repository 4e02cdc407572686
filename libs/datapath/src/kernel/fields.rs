//! Lets programs read fields of the kernel's own packet structures; `bpf/include/p4k/fields.h` says why and how.
//!
//! libbpf's CO-RE could do the same. But it parses the kernel's BTF again for each object, and loads no such object
//! on a kernel without BTF.

use std::borrow::Cow;
use std::sync::LazyLock;

use libbpf_rs::btf::Btf;
use libbpf_rs::btf::types::{Composite, Func, MemberAttr, Struct};
use libbpf_rs::libbpf_sys::{
    BPF_AND, BPF_PROG_TYPE_SCHED_CLS, BPF_PROG_TYPE_XDP, BPF_RSH, bpf_insn, bpf_prog_type,
};

use super::assembly::{self, call_kernel_function, encode, load_byte, operate, returning, set};

const INSTRUCTION_BYTES: usize = 8;
const PLACEHOLDER_LENGTH: usize = 4;

/// The lowest `bits` of a member, which must lie within one byte.
struct Field {
    /// As in `enum p4k_kernel_field`.
    placeholder: i32,
    program_type: bpf_prog_type,
    structure: &'static str,
    member: &'static str,
    bits: u32,
}

const FIELDS: [Field; 2] = [
    Field {
        placeholder: 0x7034_6b01,
        program_type: BPF_PROG_TYPE_SCHED_CLS,
        structure: "sk_buff",
        member: "ip_summed",
        bits: 2,
    },
    // The lowest is XDP_FLAGS_HAS_FRAGS.
    Field {
        placeholder: 0x7034_6b02,
        program_type: BPF_PROG_TYPE_XDP,
        structure: "xdp_buff",
        member: "flags",
        bits: 1,
    },
];

/// One field's placeholder and the instructions that read it, as an object has them.
struct Replacement {
    placeholder: Vec<u8>,
    read: Vec<u8>,
}

/// For the fields that this kernel lets this process read.
static REPLACEMENTS: LazyLock<Vec<Replacement>> = LazyLock::new(|| {
    let Ok(btf) = Btf::from_vmlinux() else { return Vec::new() };
    FIELDS.iter().filter_map(|field| field.replacement(&btf)).collect()
});

/// Whether programs read every field directly.
pub fn are_readable() -> bool {
    REPLACEMENTS.len() == FIELDS.len()
}

/// The object with its placeholders replaced, as far as this kernel allows.
pub fn resolve(object: &[u8]) -> Cow<'_, [u8]> {
    replace(object, &REPLACEMENTS)
}

fn replace<'a>(object: &'a [u8], replacements: &[Replacement]) -> Cow<'a, [u8]> {
    let mut resolved = Cow::Borrowed(object);

    // Sections of code start at multiples of an instruction's size.
    for start in (0..object.len()).step_by(INSTRUCTION_BYTES) {
        let found =
            replacements.iter().find(|replacement| resolved[start..].starts_with(&replacement.placeholder));
        if let Some(Replacement { read, .. }) = found {
            resolved.to_mut()[start..start + read.len()].copy_from_slice(read);
        }
    }
    resolved
}

impl Field {
    fn replacement(&self, btf: &Btf) -> Option<Replacement> {
        let cast = btf.type_by_name::<Func>("bpf_cast_to_kern_ctx")?;
        let structure = btf.type_by_name::<Struct>(self.structure)?;
        let position = bit_offset(btf, &structure.into(), self.member)?;

        let shift = position % 8;
        if cfg!(target_endian = "big") || shift + self.bits > 8 {
            return None;
        }

        let read: [bpf_insn; PLACEHOLDER_LENGTH] = [
            call_kernel_function(cast.type_id().into()),
            load_byte(0, 0, (position / 8).try_into().ok()?),
            operate(BPF_RSH, 0, shift as i32),
            operate(BPF_AND, 0, (1 << self.bits) - 1),
        ];

        // Reading takes CAP_PERFMON, and a JIT that can call the kernel's functions.
        assembly::load(self.program_type, &[&read[..], &returning(0)].concat()).ok()?;

        let placeholder = [set(0, self.placeholder); PLACEHOLDER_LENGTH];
        Some(Replacement { placeholder: encode(&placeholder), read: encode(&read) })
    }
}

/// Looks into unnamed structs and unions too.
fn bit_offset(btf: &Btf, composite: &Composite, name: &str) -> Option<u32> {
    composite.iter().find_map(|member| {
        let (MemberAttr::Normal { offset } | MemberAttr::BitField { offset, .. }) = member.attr;

        match member.name {
            Some(found) if !found.is_empty() => (found == name).then_some(offset),
            _ => Some(offset + bit_offset(btf, &btf.type_by_id(member.ty)?, name)?),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_placeholders_at_an_instructions_start_are_replaced() {
        let placeholder = encode(&[set(0, 7); PLACEHOLDER_LENGTH]);
        let read = encode(&[set(1, 1); PLACEHOLDER_LENGTH]);
        let other = encode(&[set(2, 2)]);
        let misplaced = [&[0; 4][..], &placeholder, &[0; 4]].concat();

        let around = |middle: &[u8]| [&other, middle, &placeholder[8..], &other, &misplaced].concat();
        let object = around(&placeholder);
        let replacements = [Replacement { placeholder: placeholder.clone(), read: read.clone() }];

        assert_eq!(replace(&object, &replacements), around(&read));
    }
}
