//! `p4k status`.

use std::collections::BTreeSet;

use p4k_datapath::{Enforcement, Tier};
use p4k_inspect::{PipelineStatus, UncoveredPod};

use super::agents::{Agents, Target, bare_name};
use super::output::{Output, cell, columns};
use crate::exit::Outcome;

#[derive(clap::Args)]
pub struct Args {
    /// Show only this pipeline
    pipeline: Option<String>,
    /// Show the pipelines of every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, target: Target) -> Outcome {
    let agents = Agents::find(&target).await?;
    let mut all = agents.list(args.all_namespaces).await?;
    if let Some(pipeline) = &args.pipeline {
        all.retain(|it| it.name == bare_name(pipeline));
        if all.is_empty() {
            return Err(agents.unknown(pipeline).await);
        }
    }

    args.output.print_rows(&all, "No pipelines found.", || {
        let is_mixed = args.all_namespaces || all.iter().any(|it| it.namespace != all[0].namespace);
        let name = |it: &PipelineStatus| {
            if is_mixed { format!("{}/{}", it.namespace, it.name) } else { it.name.clone() }
        };

        let sections = [
            pipelines(&all, name),
            audits(&all, name),
            uncovered_pods(&all, name),
            ports(&all, name),
            tables(&all, name),
        ];
        Vec::from_iter(sections.into_iter().filter(|section| section.lines().count() > 1)).join("\n")
    })
}

fn pipelines(all: &[PipelineStatus], name: impl Fn(&PipelineStatus) -> String) -> String {
    let row = |it: &PipelineStatus| {
        let up = it.ports.iter().filter(|port| port.mode.is_up());
        let modes = BTreeSet::from_iter(up.clone().map(|port| port.mode.name()));
        let drops = it
            .drops
            .iter()
            .filter(|(_, count)| **count > 0)
            .map(|(reason, count)| format!("{reason}={count}"));

        [
            name(it),
            it.node.clone(),
            it.revision.clone(),
            Vec::from_iter(modes).join("+"),
            format!("{}/{}", up.count(), it.ports.len()),
            it.packets.to_string(),
            it.bytes.to_string(),
            drops.reduce(|all, one| format!("{all},{one}")).unwrap_or("0".into()),
            cell(it.device_id.as_ref()),
            cell(it.coverage.as_ref().map(|pods| format!("{}/{}", pods.covered, pods.selected))),
            cell((it.tier == Tier::Platform).then_some("Platform")),
            cell((it.enforcement == Enforcement::Audit).then_some("Audit")),
            it.problem.as_deref().map_or("ok", |problem| problem.lines().next().unwrap_or_default()).into(),
        ]
    };

    let titles = [
        "PIPELINE",
        "NODE",
        "REVISION",
        "MODE",
        "PORTS",
        "PACKETS",
        "BYTES",
        "DROPS",
        "DEVICE",
        "PODS",
        "TIER",
        "ENFORCEMENT",
        "STATE",
    ];
    columns(titles, all.iter().map(row))
}

fn audits(all: &[PipelineStatus], name: impl Fn(&PipelineStatus) -> String) -> String {
    let row = |it: &PipelineStatus| {
        let audit = it.audit?;
        let [dropped, changed, sent] =
            [audit.dropped, audit.changed, audit.sent].map(|count| count.to_string());

        Some([name(it), it.node.clone(), dropped, changed, sent])
    };

    columns(["NOT ENFORCING", "NODE", "WOULD DROP", "WOULD CHANGE", "WOULD SEND"], all.iter().filter_map(row))
}

fn uncovered_pods(all: &[PipelineStatus], name: impl Fn(&PipelineStatus) -> String) -> String {
    let row = |it: &PipelineStatus, pod: &UncoveredPod| {
        let pod_name = match it.tier {
            Tier::Platform => format!("{}/{}", pod.namespace, pod.name),
            Tier::Tenant => pod.name.clone(),
        };
        [name(it), it.node.clone(), pod_name, pod.reason.clone(), pod.message.clone()]
    };
    let rows = all
        .iter()
        .flat_map(|it| it.coverage.iter().flat_map(|coverage| &coverage.uncovered).map(|pod| row(it, pod)));

    columns(["PIPELINE", "NODE", "UNCOVERED POD", "REASON", "MESSAGE"], rows)
}

fn ports(all: &[PipelineStatus], name: impl Fn(&PipelineStatus) -> String) -> String {
    let rows = all.iter().flat_map(|it| it.ports.iter().map(move |port| (it, port))).map(|(it, port)| {
        let interface = cell(port.interface.as_ref().filter(|_| port.pod.is_some()));
        [
            name(it),
            it.node.clone(),
            port.name.clone(),
            port.id.to_string(),
            port.mode.name().into(),
            port.far_end(),
            interface,
            cell(port.note.as_ref()),
        ]
    });

    columns(["PIPELINE", "NODE", "PORT", "ID", "MODE", "LEADS TO", "INTERFACE", "NOTE"], rows)
}

fn tables(all: &[PipelineStatus], name: impl Fn(&PipelineStatus) -> String) -> String {
    let rows = all.iter().flat_map(|it| it.tables.iter().map(move |table| (it, table))).map(|(it, table)| {
        let [entries, learnt] =
            [table.entries, table.learnt].map(|count| format!("{count}/{}", table.capacity));
        [name(it), it.node.clone(), table.name.clone(), entries, cell((table.learnt > 0).then_some(learnt))]
    });

    columns(["PIPELINE", "NODE", "TABLE", "ENTRIES", "LEARNT"], rows)
}
