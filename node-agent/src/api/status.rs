//! Sums a pipeline up.

use p4k_artifact::{PortId, TableId};
use p4k_crds::{PipelineReport, Traffic};
use p4k_datapath::{self as datapath, DropReason};
use p4k_inspect::{
    Audit, ChainEntry, Coverage, Link, Mode, PipelineStatus, PodEnd, PortStatus, TableStatus, UncoveredPod,
};
use p4k_plan::{Binding, Endpoint, PipelineName, Pod};

use crate::engine::{self, Engine, Running};

pub fn list(engine: &Engine, namespace: Option<&str>) -> Vec<PipelineStatus> {
    let reports = engine.status().unwrap_or_default().pipelines;
    reports
        .iter()
        .filter(|it| namespace.is_none_or(|wanted| it.namespace == wanted))
        .map(|it| sum_up(engine, it))
        .collect()
}

pub fn of(engine: &Engine, name: &PipelineName) -> PipelineStatus {
    let mut reports = engine.status().unwrap_or_default().pipelines.into_iter();
    let report = reports.find(|it| (&it.namespace, &it.name) == (&name.namespace, &name.name));
    let unreported = || PipelineReport {
        namespace: name.namespace.clone(),
        name: name.name.clone(),
        ..Default::default()
    };
    sum_up(engine, &report.unwrap_or_else(unreported))
}

fn sum_up(engine: &Engine, report: &PipelineReport) -> PipelineStatus {
    let name = PipelineName::new(&report.namespace, &report.name);
    let (running, state) = (engine.running(&name), engine.datapath().state(&name));
    let stats = engine.datapath().stats(&name).unwrap_or_default();
    let of_object = report.problems.first().map(|it| format!("{}/{}: {}", it.kind, it.name, it.message));
    let tables = state.into_iter().flat_map(|state| {
        (0..).map(TableId).zip(&state.interface().tables).filter_map(|(id, table)| {
            let datapath::state::Occupancy { entries, learnt, capacity } = state.occupancy(id).ok()?;
            Some(TableStatus { name: table.name.clone(), entries, learnt, capacity })
        })
    });

    let mtus = engine.datapath().mtus(&name);
    let mut ports = running.map(|running| ports(running, &engine.pods_for(&name))).unwrap_or_default();
    for port in &mut ports {
        let chain = port.interface.iter().flat_map(|interface| engine.datapath().chain(interface));
        port.chain = chain.map(chain_entry).collect();
        port.mtu = mtus.get(&PortId(port.id)).copied();
    }

    let enforcement = running.map(|it| engine::enforcement(&it.revision.spec)).unwrap_or_default();
    let audit = match enforcement {
        datapath::Enforcement::Audit => engine.datapath().audit(&name).ok(),
        datapath::Enforcement::Enforce => None,
    };

    PipelineStatus {
        node: engine.world.node.name.clone(),
        revision: report.revision.clone(),
        tier: running.map(|it| engine::tier(&it.revision.spec)).unwrap_or_default(),
        priority: running.map_or(0, |it| p4k_plan::priority(&it.revision.spec)),
        enforcement,
        problem: report
            .failure
            .as_ref()
            .map(|it| it.message.clone())
            .or(report.waiting.clone())
            .or(of_object),
        device_id: engine.devices().find(|device| device.name == name).map(|device| device.id.to_string()),
        packets: stats.packets,
        bytes: stats.bytes,
        drops: stats.drops.into_iter().map(|(reason, count)| (reason_name(reason).into(), count)).collect(),
        lost_digests: state.and_then(|state| state.lost_digests().ok()).unwrap_or_default(),
        audit: audit.map(|datapath::Audit { dropped, changed, sent }| Audit { dropped, changed, sent }),
        coverage: engine.coverage(&name).map(coverage),
        ports,
        tables: tables.collect(),
        namespace: name.namespace,
        name: name.name,
    }
}

fn chain_entry(entry: &datapath::ChainEntry) -> ChainEntry {
    ChainEntry {
        namespace: entry.pipeline.namespace.clone(),
        pipeline: entry.pipeline.name.clone(),
        port: entry.port.0,
        both_ways: entry.traffic == datapath::Traffic::Both,
        platform: entry.tier == datapath::Tier::Platform,
        audit: entry.enforcement == datapath::Enforcement::Audit,
    }
}

fn coverage(coverage: &engine::Coverage) -> Coverage {
    let pod = |p4k_crds::UncoveredPod { namespace, name, reason, message }| UncoveredPod {
        namespace,
        name,
        reason,
        message,
    };

    Coverage {
        selected: coverage.selected as u64,
        covered: coverage.covered() as u64,
        uncovered: coverage.uncovered.iter().cloned().map(pod).collect(),
    }
}

pub fn ports(running: Running, pods: &[&Pod]) -> Vec<PortStatus> {
    let local: Vec<_> = pods.iter().flat_map(|pod| pod.attachments.iter().map(move |it| (pod, it))).collect();
    let port = |(id, binding): (&PortId, &Binding)| {
        let (mode, note) = match running.statuses.get(id) {
            Some(datapath::PortStatus::Tc { why_not_xdp }) => (Mode::Tc, why_not_xdp.clone()),
            Some(datapath::PortStatus::Xdp) => (Mode::Xdp, None),
            Some(datapath::PortStatus::Linked) => (Mode::Link, None),
            Some(datapath::PortStatus::Failed(why)) => (Mode::Failed, Some(why.clone())),
            Some(datapath::PortStatus::Down) | None => (Mode::Down, None),
        };
        let mut port =
            PortStatus { id: id.0, name: binding.port.clone(), mode, note, ..PortStatus::default() };
        match &binding.endpoint {
            Endpoint::Interface { name, traffic, .. } => {
                (port.interface, port.both_ways) = (Some(name.clone()), *traffic == Traffic::Both);
                port.pod = local.iter().find(|(_, it)| it.host_interface == *name).map(|(pod, it)| PodEnd {
                    namespace: running.revision.spec.is_platform().then(|| pod.namespace.clone()),
                    name: pod.name.clone(),
                    mac: it.mac.map(|byte| format!("{byte:02x}")).join(":"),
                    ips: if it.ips.is_empty() { pod.ips.clone() } else { it.ips.clone() },
                });
            }
            Endpoint::Link { pipeline, port: far } => {
                port.link = Some(Link {
                    namespace: pipeline.namespace.clone(),
                    pipeline: pipeline.name.clone(),
                    port: far.clone(),
                });
            }
            Endpoint::Down => {}
        }
        port
    };
    running.ports.bindings.iter().map(port).collect()
}

/// These are the values of a metric's label, and so never change.
fn reason_name(reason: DropReason) -> &'static str {
    match reason {
        DropReason::Program => "program",
        DropReason::Assertion => "assertion",
        DropReason::NoPort => "no_port",
        DropReason::Loop => "loop",
        DropReason::Kernel => "kernel",
        DropReason::NoController => "no_controller",
        DropReason::Mtu => "mtu",
        DropReason::Lock => "lock",
        _ => "other",
    }
}
