//! Writes `p4k_run_sample`, which chooses among the programs for samples.

use std::fmt::Write;

use crate::batch::PlainTcp;
use crate::programs::BpfProgram;

/// The general program is the first of `samples`.
pub fn function(samples: &[&BpfProgram]) -> String {
    let mut text =
        "\nINLINE int p4k_run_sample(struct p4k_sample *sample, enum p4k_layout layout)\n{\n".to_owned();

    for program in samples.iter().rev() {
        let condition = match program.layout {
            Some(PlainTcp::Ipv4) => "if (layout == P4K_PLAIN_TCP_IPV4) ",
            Some(PlainTcp::Ipv6) => "if (layout == P4K_PLAIN_TCP_IPV6) ",
            None => "",
        };
        _ = writeln!(text, "\t{condition}return {}(sample);", program.function_name());
    }

    text + "}\n"
}
