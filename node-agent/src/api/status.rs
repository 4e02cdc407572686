//! Builds a pipeline's status for `p4k` and the metrics, from the engine's report and the kernel's counters.

use p4k_artifact::{PortId, TableId};
use p4k_crds::{PipelineReport, Traffic};
use p4k_datapath::state::{Occupancy, State};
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
        .filter(|report| namespace.is_none_or(|wanted| report.namespace == wanted))
        .map(|report| from_report(engine, report))
        .collect()
}

pub fn of(engine: &Engine, name: &PipelineName) -> PipelineStatus {
    let reports = engine.status().unwrap_or_default().pipelines;
    let report = reports
        .into_iter()
        .find(|report| report.namespace == name.namespace && report.name == name.name)
        .unwrap_or_else(|| PipelineReport {
            namespace: name.namespace.clone(),
            name: name.name.clone(),
            ..Default::default()
        });

    from_report(engine, &report)
}

fn from_report(engine: &Engine, report: &PipelineReport) -> PipelineStatus {
    let name = PipelineName::new(&report.namespace, &report.name);
    let running = engine.running(&name);
    let spec = running.map(|running| &running.revision.spec);
    let state = engine.datapath().state(&name);
    let stats = engine.datapath().stats(&name).unwrap_or_default();

    let mtus = engine.datapath().mtus(&name);
    let mut ports = running.map(|running| ports(running, &engine.pods_for(&name))).unwrap_or_default();
    for port in &mut ports {
        let chain = port.interface.iter().flat_map(|interface| engine.datapath().chain(interface));
        port.chain = chain.map(chain_entry).collect();
        port.mtu = mtus.get(&PortId(port.id)).copied();
    }

    let enforcement = spec.map(engine::enforcement).unwrap_or_default();
    let audit = match enforcement {
        datapath::Enforcement::Audit => engine.datapath().audit(&name).ok(),
        datapath::Enforcement::Enforce => None,
    };

    PipelineStatus {
        node: engine.world.node.name.clone(),
        revision: report.revision.clone(),
        tier: spec.map(engine::tier).unwrap_or_default(),
        priority: spec.map_or(0, p4k_plan::priority),
        enforcement,
        problem: first_problem(report),
        device_id: engine.listed_device_id(&name).map(|id| id.to_string()),
        packets: stats.packets,
        bytes: stats.bytes,
        drops: stats.drops.into_iter().map(|(reason, count)| (reason_name(reason).into(), count)).collect(),
        lost_digests: state.and_then(|state| state.lost_digests().ok()).unwrap_or_default(),
        audit: audit.map(|datapath::Audit { dropped, changed, sent }| Audit { dropped, changed, sent }),
        coverage: engine.coverage(&name).map(coverage),
        ports,
        tables: state.map(tables).unwrap_or_default(),
        namespace: name.namespace,
        name: name.name,
    }
}

fn first_problem(report: &PipelineReport) -> Option<String> {
    let failure = report.failure.as_ref().map(|failure| failure.message.clone());
    let of_object = report
        .problems
        .first()
        .map(|problem| format!("{}/{}: {}", problem.kind, problem.name, problem.message));

    failure.or(report.waiting.clone()).or(of_object)
}

fn tables(state: &State) -> Vec<TableStatus> {
    let tables = (0..).map(TableId).zip(&state.interface().tables);

    tables
        .filter_map(|(id, table)| {
            let Occupancy { entries, learnt, capacity } = state.occupancy(id).ok()?;
            Some(TableStatus { name: table.name.clone(), entries, learnt, capacity })
        })
        .collect()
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
    let veths: Vec<_> =
        pods.iter().flat_map(|pod| pod.attachments.iter().map(move |veth| (pod, veth))).collect();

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
                port.interface = Some(name.clone());
                port.both_ways = *traffic == Traffic::Both;

                let pod_veth = veths.iter().find(|(_, veth)| veth.host_interface == *name);
                port.pod = pod_veth.map(|(pod, veth)| PodEnd {
                    namespace: running.revision.spec.is_platform().then(|| pod.namespace.clone()),
                    name: pod.name.clone(),
                    mac: veth.mac.map(|byte| format!("{byte:02x}")).join(":"),
                    ips: if veth.ips.is_empty() { pod.ips.clone() } else { veth.ips.clone() },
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
