//! Makes a BPF program count how often each straight run of its instructions is executed.
//!
//! BPF has no spare register, so each counter borrows two, and keeps them below the function's own stack:
//!
//! ```text
//!                               *(u64 *)(r10 - 24) = r6; *(u64 *)(r10 - 32) = r7
//!                               r6 = counts ll; r6 += 40; r7 = *(u64 *)(r6 + 0); r7 += 1; *(u64 *)(r6 + 0) = r7
//!                               r6 = *(u64 *)(r10 - 24); r7 = *(u64 *)(r10 - 32)
//! r1 = *(u64 *)(r10 - 16)  =>   r1 = *(u64 *)(r10 - 16)          run 5, of 2 instructions
//! if r1 == 0 goto LBB0_4        if r1 == 0 goto LBB0_4
//! ```

use std::fmt::Write;

const MAP_LOOKUP: &str = "call 1";
const TAIL_CALL: &str = "call 12";

/// Instructions that are executed all together or not at all.
#[derive(Default)]
pub struct Run(pub Vec<String>);

impl Run {
    /// Of helpers and of functions, but not map lookups, most of which the kernel inlines.
    pub fn calls(&self) -> usize {
        self.0
            .iter()
            .filter(|instruction| instruction.starts_with("call ") && *instruction != MAP_LOOKUP)
            .count()
    }
}

/// Returns the new assembly, and the run of each 64-bit counter in the section `.bss.{name}`.
pub fn instrument(assembly: &str, name: &str) -> (String, Vec<Run>) {
    let mut text = String::new();
    let mut runs = Vec::new();
    for function in assembly.split_inclusive(".cfi_endproc\n") {
        instrument_function(function, name, &mut text, &mut runs);
    }

    let bytes = 8 * runs.len();
    _ = writeln!(text, "\t.section .bss.{name},\"aw\",@nobits\n\t.globl {name}\n\t.type {name},@object");
    _ = writeln!(text, "\t.p2align 3\n{name}:\n\t.zero {bytes}\n\t.size {name}, {bytes}");
    (text, runs)
}

fn instrument_function(function: &str, name: &str, text: &mut String, runs: &mut Vec<Run>) {
    let spare = stack_bytes(function).next_multiple_of(8) + 8;
    let mut is_entry = true;
    let mut starts_run = true;

    for line in function.lines() {
        starts_run |= line.starts_with("LBB");
        if let Some(instruction) = instruction(line) {
            // The verifier does not let a function read its caller's registers, even to save them.
            if is_entry {
                *text += "\tr6 = 0\n\tr7 = 0\n";
            }
            if starts_run {
                *text += &increment(name, 8 * runs.len(), spare);
                runs.push(Run::default());
            }
            if let Some(run) = runs.last_mut() {
                run.0.push(instruction.to_owned());
            }

            // A jump over one instruction must stay just that, so the skipped one counts too.
            is_entry = false;
            starts_run =
                instruction == TAIL_CALL || instruction.contains("goto") && !instruction.ends_with("goto +1");
        }
        _ = writeln!(text, "{}", assemblable(line));
    }
}

/// LLVM writes a move that widens as `r1 = w2`, but reads it only as `w1 = w2`, which is the same instruction.
fn assemblable(line: &str) -> String {
    match line.strip_prefix("\tr").and_then(|rest| rest.split_once(" = w")) {
        Some((to, from)) if to.len() == 1 && from.len() == 1 => format!("\tw{to} = w{from}"),
        _ => line.to_owned(),
    }
}

fn instruction(line: &str) -> Option<&str> {
    let code = line.strip_prefix('\t')?.split('#').next()?.trim();
    (!code.is_empty() && !code.starts_with('.')).then_some(code)
}

fn increment(name: &str, offset: usize, spare: u32) -> String {
    let first = format!("*(u64 *)(r10 - {spare})");
    let second = format!("*(u64 *)(r10 - {})", spare + 8);
    let counter = "*(u64 *)(r6 + 0)";

    format!(
        "\t{first} = r6\n\t{second} = r7\n\tr6 = {name} ll\n\tr6 += {offset}\n\tr7 = {counter}\n\tr7 += 1\n\t{counter} = r7\n\
         \tr6 = {first}\n\tr7 = {second}\n"
    )
}

/// How deep a function's stack is. LLVM names a slot as `(r10 - 8)`, or as `r2 = r10` and then `r2 += -8`.
fn stack_bytes(function: &str) -> u32 {
    let instructions: Vec<&str> = function.lines().filter_map(instruction).collect();
    let accessed = instructions.iter().filter_map(|it| it.split_once("(r10 - ")?.1.split(')').next());
    let pairs = instructions.windows(2).filter(|pair| pair[0].ends_with("= r10"));
    let addressed = pairs.filter_map(|pair| Some(pair[1].split_once("+= -")?.1));

    accessed.chain(addressed).filter_map(|depth| depth.parse().ok()).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_end_at_labels_jumps_and_tail_calls() {
        let assembly = "f:\n\t.cfi_startproc\n\tr2 = r10\n\tr2 += -20\n\tcall 1\n\tif r0 == 0 goto LBB0_1\n\
                        \t#APP\n\tif r0 < 4 goto +1\n\tr0 = 0\n\tcall 12\n\tr0 = 1\nLBB0_1:\n\tcall 5\n\texit\n\t.cfi_endproc\n";
        let (text, runs) = instrument(assembly, "counts");

        let sizes: Vec<_> = runs.iter().map(|run| (run.0.len(), run.calls())).collect();
        assert_eq!(sizes, [(4, 0), (3, 1), (1, 0), (2, 1)]);
        assert!(
            text.contains("\t*(u64 *)(r10 - 32) = r6\n") && text.contains("goto +1\n\tr0 = 0\n\tcall 12\n")
        );
    }
}
