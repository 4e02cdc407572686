//! Block terminators as C. Each verdict's code stands once, in the function's epilogue, and paths jump to it.

use p4k_ir::DropReason;

use super::function::{Function, line};
use crate::graph::{End, Exit};
use crate::programs::Role;

impl Function<'_> {
    pub fn exit(&mut self, exit: &Exit) {
        match exit {
            Exit::Jump(target) => line!(self, "goto b{target};"),
            Exit::Branch(condition, then, otherwise) => {
                line!(self, "if ({}) goto b{then}; else goto b{otherwise};", self.condition(condition));
            }
            Exit::Switch(value, targets) => {
                let value = self.scalar(value);
                let Some((last, cases)) = targets.split_last() else { return };

                let cases = cases.iter().enumerate().filter(|(_, target)| *target != last);
                let cases: String =
                    cases.map(|(case, target)| format!("case {case}: goto b{target}; ")).collect();
                line!(self, "switch ((u32){value}) {{ {cases}default: goto b{last}; }}");
            }
            Exit::End(end, args) => {
                let args: Vec<String> = args.iter().map(|arg| self.scalar(arg)).collect();
                self.end(*end, &args);
            }
        }
    }

    fn end(&mut self, end: End, args: &[String]) {
        match end {
            End::PassOn if self.role == Role::Sample => self.end_sample("PASS_ON", &args[0], "0"),
            End::Send if self.role == Role::Sample => self.end_sample("SEND", &args[0], &args[1]),
            End::Split => line!(self, "goto split;"),
            End::Drop(DropReason::Program) => self.drop("P4K_DROP_PROGRAM"),
            End::Drop(DropReason::Assertion) => self.drop("P4K_DROP_ASSERTION"),
            End::NoPort => self.drop("P4K_DROP_NO_PORT"),
            End::Consume => line!(self, "return p4k_discard(run);"),
            End::PassOn => self.go_to_epilogue("pass_on", &args[0]),
            End::Send => {
                line!(self, "service = {};", args[1]);
                self.go_to_epilogue("send", &args[0]);
            }
            End::Restart(path) => self.go_to_epilogue("restart", &(path as u8).to_string()),
            End::HandOver(number) => line!(self, "operand = {number}; goto hand_over;"),
        }
    }

    fn drop(&mut self, reason: &str) {
        if self.role == Role::Sample {
            return self.end_sample("DROP", reason, "0");
        }
        line!(self, "outcome = {reason}; goto drop;");
    }

    fn end_sample(&mut self, ending: &str, operand: &str, service: &str) {
        line!(self, "return p4k_sample_ends(sample, P4K_ENDS_IN_{ending}, {operand}, {service});");
    }

    fn go_to_epilogue(&mut self, label: &'static str, operand: &str) {
        self.epilogue_labels.insert(label);
        line!(self, "operand = {operand}; goto {label};");
    }

    /// The code after the body. Each verdict sets `outcome`: a return code, a reason to drop, or a further
    /// step.
    pub fn epilogue(&mut self) -> String {
        let mut text = String::new();
        if self.epilogue_labels.contains("restart") {
            text += "restart:\n\toutcome = (u32)p4k_restart(run, operand);\n\tgoto drop;\n";
        }
        if self.epilogue_labels.contains("send") {
            text += "send:\n\toutcome = (u32)p4k_send(run, operand, service);\n";
            text += "\tif (likely(outcome != P4K_PASSES)) goto decided;\n";
        }

        text += "step_aside:\n\toperand = 0;\n";
        text += "pass_on:\n\toutcome = (u32)p4k_pass_on(run, operand);\n";
        text += "decided:\n\tif (P4K_HAS_FAILED(outcome)) goto drop;\n";

        if self.role == Role::Xdp {
            self.declarations.headers.insert("ticket");
            text += "\tif (likely(outcome != P4K_NEEDS_TC)) return outcome;\n";
            text += "\tp4k_take_ticket(run);\n\toperand = P4K_HAND_OVER_TO_SEND;\n";
            text += "hand_over:\n\tif (!p4k_hand_over(run, operand)) return XDP_PASS;\n";
        } else {
            text += "\treturn outcome;\n";
        }

        text + "refused:\n\toutcome = P4K_DROP_KERNEL;\ndrop:\n\treturn p4k_drop(run, outcome);\n"
    }
}
