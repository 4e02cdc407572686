//! A trace as people read it.

use super::report::{Leg, LookupText, Step, StepKind, Trace, VerdictText};
use crate::inspect::output::bold;

pub fn render(trace: &Trace) -> String {
    let notes = trace.notes.iter().map(|note| format!("note: {note}\n"));
    Vec::from_iter(trace.legs.iter().map(leg).chain(notes)).join("\n")
}

fn leg(leg: &Leg) -> String {
    let Leg { namespace, pipeline, node, from, frame, .. } = leg;
    let mut lines: Vec<_> = leg.assumptions.iter().map(|text| format!("note: {text}\n")).collect();
    let place = if node.is_empty() { String::new() } else { format!(" on {node}") };
    lines.push(format!(
        "{}{place}: {} bytes from {from}",
        bold(format_args!("{namespace}/{pipeline}")),
        frame.len() / 2
    ));

    for Step { depth, kind } in &leg.steps {
        lines.extend(step(kind).lines().map(|line| format!("{}{line}", "  ".repeat(*depth))));
    }

    let (copies, own): (Vec<&VerdictText>, Vec<_>) = leg.verdicts.iter().partition(|verdict| verdict.copy);
    if leg.audit {
        let would_be: Vec<&str> = own.iter().chain(&copies).map(|it| &*it.text).collect();
        lines.push(format!("audit: would be {}", would_be.join("; ")));
        lines.push(bold(format_args!("verdict: passed on as it came, since the pipeline is audited")));
        return lines.join("\n") + "\n";
    }

    lines.extend(copies.iter().map(|it| format!("copy: {}", it.text)));
    lines.extend(own.iter().map(|it| bold(format_args!("verdict: {}", it.text))));
    if own.is_empty() {
        lines.push(bold(format_args!("verdict: multicast, in {} copies", copies.len())));
    }
    lines.join("\n") + "\n"
}

fn step(kind: &StepKind) -> String {
    match kind {
        StepKind::Stage { name } => name.clone(),
        StepKind::State { name } => format!("state    {name}"),
        StepKind::Extract { header, fields } => format!("extract  {header}: {}", fields.joined(" ")),
        StepKind::TooShort { header } => {
            format!("error    the frame ends before {}", header.as_deref().unwrap_or("the parser does"))
        }
        StepKind::Lookup(lookup) => table(lookup),
        StepKind::Set { field, from, to } => format!("set      {field}: {from} -> {to}"),
        StepKind::Emit { header } => format!("emit     {header}"),
        StepKind::Digest { name, fields } => format!("digest   {name}: {}", fields.joined(" ")),
        StepKind::Log { text } => format!("log      {text}"),
        StepKind::Verdict(VerdictText { frame: Some(frame), .. }) => format!("out      {frame}"),
        StepKind::Verdict(_) => "drop".into(),
    }
}

fn table(lookup: &LookupText) -> String {
    let LookupText { table, key, hit, runs, owner } = lookup;
    let outcome = match hit {
        Some(entry) => {
            let priority = entry.priority.map_or(String::new(), |priority| format!(", priority {priority}"));
            format!("hit    {}{priority}, from {owner}", entry.key_text())
        }
        None => "miss".into(),
    };

    let action = runs.action.as_ref().map_or(String::new(), |_| format!("\n  run    {runs}"));
    format!("table    {table}: {}\n  {outcome}{action}", key.joined(" "))
}
