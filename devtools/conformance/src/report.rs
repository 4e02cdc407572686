//! The list of misses, and the table.

use crate::case::{Case, Engine, Verdict, Verdicts};
use crate::known;

type Row<'a> = (&'a Case, Verdicts);

/// Whether the case misses, and no known cause explains it.
pub fn is_surprise(case: &Case, verdicts: &Verdicts) -> bool {
    verdicts.iter().any(|(_, verdict)| matches!(verdict, Verdict::Missed(_))) && known::reason(case).is_none()
}

pub fn render(results: &[Row], engines: &[Engine], verbose: bool) -> String {
    let sets = || results.chunk_by(|(a, _), (b, _)| a.set == b.set);
    let mut lines = Vec::new();
    for rows in sets() {
        let misses: Vec<String> = rows.iter().flat_map(|row| misses(row, verbose)).collect();
        if !misses.is_empty() {
            lines.push(format!("Misses in \"{}\":", rows[0].0.set.title()));
            lines.extend(misses);
            lines.push(String::new());
        }
    }
    let line = |title: &str, cells: Vec<String>| {
        format!("| {title:<44} |{}", cells.iter().map(|cell| format!(" {cell:>12} |")).collect::<String>())
    };
    lines.push(line("Set", engines.iter().map(|&engine| name(engine)).collect()));
    lines.push(line("---", vec!["---:".into(); engines.len()]));
    for rows in sets() {
        lines.push(line(rows[0].0.set.title(), engines.iter().map(|&engine| score(rows, engine)).collect()));
    }
    let is_skipped =
        |(_, verdicts): &&Row| verdicts.iter().any(|(_, verdict)| matches!(verdict, Verdict::Skipped(_)));
    match results.iter().filter(is_skipped).count() {
        0 => {}
        count => lines.push(format!(
            "\nThe kernel's columns leave out {count} tests whose frames no interface carries."
        )),
    }
    lines.join("\n") + "\n"
}

/// One line for each different way in which the case misses.
fn misses((case, verdicts): &Row, verbose: bool) -> Vec<String> {
    let mut lines = Vec::new();
    for alike in verdicts.chunk_by(|(_, a), (_, b)| a == b) {
        let engines = alike.iter().map(|&(engine, _)| name(engine)).collect::<Vec<_>>().join(", ");
        let why = match (&alike[0].1, known::reason(case)) {
            (Verdict::Missed(why) | Verdict::Skipped(why), _) if verbose => why.replace('\n', "\n      "),
            (Verdict::Missed(_), Some(reason)) => format!("known: {reason}"),
            (Verdict::Missed(why), None) => why.lines().next().unwrap_or_default().to_owned(),
            (Verdict::Passed | Verdict::Skipped(_), _) => continue,
        };
        lines.push(format!("  {} ({engines}): {why}", case.name()));
    }
    lines
}

fn score(rows: &[Row], engine: Engine) -> String {
    let verdicts = || rows.iter().flat_map(|(_, verdicts)| verdicts).filter(|(found, _)| *found == engine);
    let passed = verdicts().filter(|(_, verdict)| *verdict == Verdict::Passed).count();
    match verdicts().filter(|(_, verdict)| !matches!(verdict, Verdict::Skipped(_))).count() {
        0 => String::new(),
        run => format!("{passed} of {run}"),
    }
}

fn name(engine: Engine) -> String {
    format!("{engine:?}").to_lowercase()
}
