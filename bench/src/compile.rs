//! How long compiling takes.

use std::time::Instant;

use anyhow::Result;
use p4k_ir::Program;

use crate::frames::p4c;
use crate::report::{Samples, print_table};
use crate::{Options, programs};

const ROUNDS: u32 = 3;

pub fn run(options: &Options) -> Result<()> {
    eprintln!("measuring the compiler");
    let rounds = ROUNDS * options.patience;
    let merged = || programs::analyse_own("network.p4", &["ARP_PROXY", "SWITCH", "FIREWALL", "ROUTER"]);
    let mut rows = vec![measure("Four functions, merged".into(), rounds, merged)?];
    let theirs = options
        .p4c
        .iter()
        .flat_map(|checkout| ["l2l3-acl", "upf", "bng"].map(|name| p4c::path(checkout, name)));
    for path in theirs.chain(options.program.first().cloned()) {
        let name = format!("`{}`", path.file_stem().unwrap_or_default().display());
        rows.push(measure(name, rounds, || programs::analyse_file(&path))?);
    }
    print_table("Compiling for XDP and TC, in ms", &["Program", "Front end", "All, with clang"], rows);
    Ok(())
}

fn measure(name: String, rounds: u32, analyse: impl Fn() -> Result<Program>) -> Result<Vec<String>> {
    let (mut front, mut all) = (Samples::default(), Samples::default());
    for _ in 0..rounds {
        let started = Instant::now();
        let program = analyse()?;
        front.push(started.elapsed().as_secs_f64() * 1e3);
        programs::build(&program)?;
        all.push(started.elapsed().as_secs_f64() * 1e3);
    }
    Ok(vec![name, format!("{:.1}", front.median()), format!("{:.0}", all.median())])
}
