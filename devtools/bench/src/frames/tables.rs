//! Prints what the contenders cost. Ratios and differences are taken within each round.

use super::results::{ComparisonRow, Contender};
use super::{catalog, workload};
use crate::report::{Samples, print_table};

pub fn print(rows: &[ComparisonRow], contenders: &[Contender]) {
    print_costs(rows, contenders);
    print_tuned(rows, contenders);
    print_ratios(rows, contenders);
    print_steps(rows, contenders);
}

fn print_costs(rows: &[ComparisonRow], contenders: &[Contender]) {
    let line = |row: &ComparisonRow| {
        let columns = [Some(row.ours[0]), Some(row.ours[1]), row.by_hand].map(|at| Some(&contenders[at?]));
        let rates = columns.iter().flatten().map(|it| format!("{:.2}", it.millions_per_second.median()));

        let mut cells = vec![row.name.clone()];
        cells.extend(columns.map(|it| it.map(|it| it.nanoseconds.summary(0)).unwrap_or_default()));
        cells.push(rates.collect::<Vec<_>>().join(", "));
        cells.push(format!("{:.1}", row.memory_bytes as f64 / f64::from(1 << 20)));
        cells
    };

    let header = ["Work", "XDP, ns", "TC, ns", "Hand-written XDP, ns", "Million frames/s", "Maps, MiB"];
    print_table("Cost of a frame", &header, rows.iter().map(line));
}

fn print_tuned(rows: &[ComparisonRow], contenders: &[Contender]) {
    let line = |row: &ComparisonRow| {
        let [xdp, tc, tuned] = [row.ours[0], row.ours[1], row.tuned?].map(|at| &contenders[at].nanoseconds);
        let ratio =
            |slower: &Samples, faster| slower.zip_with(faster, |slower, faster| slower / faster).summary(2);
        Some(vec![row.name.clone(), xdp.summary(0), tuned.summary(0), ratio(xdp, tuned), ratio(tc, xdp)])
    };

    let lines: Vec<_> = rows.iter().filter_map(line).collect();
    if !lines.is_empty() {
        let header = ["Work", "p4k in XDP, ns", "Tuned C, ns", "p4k against tuned C", "TC against XDP"];
        print_table("Cost of a frame in C tuned by hand", &header, lines);
    }
}

fn print_ratios(rows: &[ComparisonRow], contenders: &[Contender]) {
    let cost = |at: usize| &contenders[at].nanoseconds;
    let line = |row: &ComparisonRow| {
        let costs = row.peer.map(|at| at.map(|at| cost(at).summary(0)).unwrap_or_default());
        let ratios = [0, 1].map(|hook| {
            let ratio = |at| cost(at).zip_with(cost(row.ours[hook]), |theirs, ours| theirs / ours).summary(1);
            row.peer[hook].map(ratio).unwrap_or_default()
        });
        let rates = row.peer.iter().flatten().map(|&at| contenders[at].millions_per_second.median());
        let rates = rates.map(|rate| format!("{rate:.2}")).collect::<Vec<_>>().join(", ");

        [row.name.clone()].into_iter().chain(costs).chain(ratios).chain([rates]).collect()
    };

    let lines: Vec<_> = rows.iter().filter(|row| row.peer != [None; 2]).map(line).collect();
    if !lines.is_empty() {
        let header = ["Work", "XDP, ns", "TC, ns", "Times p4k's, XDP", "TC", "Million frames/s"];
        print_table("Cost of a frame with p4c-ebpf", &header, lines);
    }
}

fn print_steps(rows: &[ComparisonRow], contenders: &[Contender]) {
    let costs = |name: &str| -> Option<[&Samples; 2]> {
        Some(rows.iter().find(|row| row.name == name)?.ours.map(|at| &contenders[at].nanoseconds))
    };
    let step = |what: &str, name: &str| {
        let with = costs(name)?;
        let without = costs(catalog::L2)?;
        let share = |with, without| (with - without) / workload::EXTRA_STAGES as f64;
        let each = |hook: usize| with[hook].zip_with(without[hook], share).summary(0);
        Some(vec![what.to_owned(), each(0), each(1)])
    };

    let steps = [step("Passive function in a chain", catalog::CHAIN), step("Link hop", catalog::LINKS)];
    let steps: Vec<_> = steps.into_iter().flatten().collect();
    if !steps.is_empty() {
        print_table("Cost of one more pipeline", &["Step", "XDP, ns", "TC, ns"], steps);
    }
}
