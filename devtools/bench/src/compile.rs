//! How long compiling takes.

use std::time::Instant;

use anyhow::Result;

use crate::frames::{large, p4c};
use crate::hook::Hook;
use crate::options::Options;
use crate::peer::{Build, Peer};
use crate::programs::{self, Source};
use crate::report::{Samples, print_table};

const ROUNDS: u32 = 3;

pub fn run(options: &Options, peer: Option<&Peer>) -> Result<()> {
    eprintln!("measuring the compiler");
    let rounds = ROUNDS * options.patience;

    let merged = Source::own("network.p4", &["ARP_PROXY", "SWITCH", "FIREWALL", "ROUTER"]);
    let mut rows = vec![measure("Four functions, merged".into(), &merged, rounds, peer)?];

    let theirs = options
        .p4c
        .iter()
        .flat_map(|checkout| ["l2l3-acl", "upf", "bng"].map(|name| p4c::path(checkout, name)));
    let ours = ["campus", "mobile", "broadband"].map(|name| large::source(name).path);
    for path in ours.into_iter().chain(theirs).chain(options.program.first().cloned()) {
        let name = format!("`{}`", path.file_stem().unwrap_or_default().display());
        rows.push(measure(name, &Source::file(path), rounds, peer)?);
    }

    let mut header = vec!["Program", "Front end", "All, with clang"];
    header.extend(peer.iter().flat_map(|_| ["p4c-ebpf", "clang on its output"]));
    print_table("Compiling for XDP, in ms", &header, rows);
    Ok(())
}

fn measure(name: String, source: &Source, rounds: u32, peer: Option<&Peer>) -> Result<Vec<String>> {
    let [mut front, mut all, mut their_compiler, mut their_clang] = <[Samples; 4]>::default();
    for _ in 0..rounds {
        let started = Instant::now();
        let program = source.analyse()?;
        front.push(started.elapsed().as_secs_f64() * 1e3);
        programs::build(&program)?;
        all.push(started.elapsed().as_secs_f64() * 1e3);

        if let Some(Ok(compiled)) = peer.map(|peer| peer.compile(source, Hook::Xdp, Build::BEST_FIRST[0])) {
            their_compiler.push(compiled.in_p4c.as_secs_f64() * 1e3);
            their_clang.push(compiled.in_clang.as_secs_f64() * 1e3);
        }
    }

    let mut columns = vec![front, all];
    columns.extend(peer.map(|_| [their_compiler, their_clang]).into_iter().flatten());

    // The peer has no times for a program that it refuses.
    let cell =
        |times: &Samples| Some(times.median()).filter(|time| !time.is_nan()).map(|time| format!("{time:.0}"));
    Ok([name].into_iter().chain(columns.iter().map(|times| cell(times).unwrap_or_default())).collect())
}
