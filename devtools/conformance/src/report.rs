//! The list of misses, and the table.

use std::cmp::Reverse;

use crate::case::{Case, Engine, Findings, Outcome};
use crate::known;

const SLOWEST_SHOWN: usize = 5;

pub struct CaseResult<'a> {
    pub case: &'a Case,
    pub findings: Findings,
}

impl CaseResult<'_> {
    /// Whether the case misses, and no known cause explains it.
    pub fn is_unexpected_miss(&self) -> bool {
        let is_miss = self.findings.outcomes.iter().any(|(_, outcome)| matches!(outcome, Outcome::Missed(_)));
        is_miss && known::reason(self.case).is_none()
    }

    fn is_skipped(&self) -> bool {
        self.findings
            .outcomes
            .iter()
            .any(|(engine, outcome)| *engine != Engine::Model && matches!(outcome, Outcome::Skipped(_)))
    }
}

pub fn render(results: &[CaseResult], engines: &[Engine], verbose: bool) -> String {
    let sets = || results.chunk_by(|a, b| a.case.set == b.case.set);

    let mut lines = Vec::new();
    for rows in sets() {
        let misses: Vec<String> = rows.iter().flat_map(|row| misses(row, verbose)).collect();
        if !misses.is_empty() {
            lines.push(format!("Misses in \"{}\":", rows[0].case.set.title()));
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
        let scores = engines.iter().map(|&engine| score(rows, engine)).collect();
        lines.push(line(rows[0].case.set.title(), scores));
    }

    match results.iter().filter(|row| row.is_skipped()).count() {
        0 => {}
        count => lines.push(format!(
            "\nThe kernel's columns leave out {count} tests whose frames no interface carries."
        )),
    }

    lines.push(format!("\nThe slowest to compile: {}.", slowest(results)));
    lines.join("\n") + "\n"
}

fn slowest(results: &[CaseResult]) -> String {
    let mut results: Vec<_> = results.iter().collect();
    results.sort_by_key(|row| Reverse(row.findings.compile_time));

    let describe = |row: &&CaseResult| format!("{} in {:.1?}", row.case.name(), row.findings.compile_time);
    results.iter().take(SLOWEST_SHOWN).map(describe).collect::<Vec<_>>().join(", ")
}

/// One line for each different way in which the case misses.
fn misses(row: &CaseResult, verbose: bool) -> Vec<String> {
    let CaseResult { case, findings } = row;

    let mut lines = Vec::new();
    for alike in findings.outcomes.chunk_by(|(_, a), (_, b)| a == b) {
        let engines = alike.iter().map(|&(engine, _)| name(engine)).collect::<Vec<_>>().join(", ");
        let why = match (&alike[0].1, known::reason(case)) {
            (Outcome::Missed(why) | Outcome::Skipped(why), _) if verbose => why.replace('\n', "\n      "),
            (Outcome::Missed(_), Some(reason)) => format!("known: {reason}"),
            (Outcome::Missed(why), None) => why.lines().next().unwrap_or_default().to_owned(),
            (Outcome::Passed | Outcome::Skipped(_), _) => continue,
        };
        lines.push(format!("  {} ({engines}): {why}", case.name()));
    }
    lines
}

fn score(rows: &[CaseResult], engine: Engine) -> String {
    let outcomes =
        || rows.iter().flat_map(|row| &row.findings.outcomes).filter(|(found, _)| *found == engine);
    let passed = outcomes().filter(|(_, outcome)| *outcome == Outcome::Passed).count();
    match outcomes().filter(|(_, outcome)| !matches!(outcome, Outcome::Skipped(_))).count() {
        0 => String::new(),
        run => format!("{passed} of {run}"),
    }
}

fn name(engine: Engine) -> String {
    format!("{engine:?}").to_lowercase()
}
