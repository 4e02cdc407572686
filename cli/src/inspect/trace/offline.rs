//! Traces a frame through a program and its entries as files have them, with nothing running.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::anyhow;
use p4k_artifact::state::PipelineState;
use p4k_artifact::{Interface, PortId, ports};
use p4k_crds::Kind;
use p4k_inspect::{Mode, PipelineStatus, PortStatus, Snapshot};
use p4k_ir::Program;
use p4k_manifest::{Document, Manifests, bmv2};
use p4k_model::Model;
use p4k_plan::{Catalog, HostAccess, PipelineName, PlanContext, Planner, PortNumbers, Ports};

use super::report::{Leg, Trace};
use super::{Args, start, steps};
use crate::exit::Failure;
use crate::source::Source;
use crate::terminal;

/// How often ports that a frame is sent to are added, since each may lead to further ones.
const MAX_ROUNDS: usize = 8;

pub async fn trace(args: &Args, source: &Source, given: Option<Vec<u8>>) -> Result<Trace, Failure> {
    let program = source.compile()?;
    let stem = source.path.file_stem().unwrap_or_default().to_string_lossy();
    let Entries { ports, state, notes } = read_entries(&args.entries, &stem, &program.interface)?;

    let PipelineName { namespace, name } = ports.pipeline.clone();
    let mut status = PipelineStatus { namespace, name, ..PipelineStatus::default() };
    status.ports = ports.bindings.iter().map(|(id, binding)| port(*id, &binding.port)).collect();

    // Without a P4Pipeline that lists the ports, every port exists, as on bmv2.
    let has_every_port = status.ports.is_empty();
    if has_every_port {
        let number = args.port.as_deref().map_or(Some(1), |word| word.parse().ok());
        status.ports.extend(number.map(|number| port(PortId(number), "")));
    }

    let start =
        start::find(args, given, std::slice::from_ref(&status), None).await.map_err(Failure::Input)?;
    if has_every_port {
        add_reached_ports(&mut status, &program, &state, &start);
    }

    let model = model(&program, &status, &state);
    let snapshot = Snapshot { status, ..Snapshot::default() };
    let default_owners =
        state.tables.iter().filter_map(|(id, table)| Some((*id, table.default_owner.as_deref()?)));
    let (steps, _) =
        steps::record(&program, &snapshot, default_owners.collect(), model, start.ingress_port, &start.frame);

    let leg = Leg {
        namespace: snapshot.status.namespace.clone(),
        pipeline: snapshot.status.name.clone(),
        node: String::new(),
        from: steps::port_text(&snapshot, start.ingress_port),
        frame: hex::encode(&start.frame),
        assumptions: Vec::new(),
        audit: false,
        verdicts: steps::verdicts(&steps),
        steps,
    };
    Ok(Trace { legs: vec![leg], notes })
}

fn port(id: PortId, name: &str) -> PortStatus {
    PortStatus { id: id.0, name: name.into(), mode: Mode::Tc, ..PortStatus::default() }
}

fn model<'p>(program: &'p Program, status: &PipelineStatus, state: &PipelineState) -> Model<'p> {
    let mut model = Model::new(program, status.ports.iter().map(|port| PortId(port.id)));
    model.apply(state);
    model
}

fn add_reached_ports(
    status: &mut PipelineStatus,
    program: &Program,
    state: &PipelineState,
    start: &start::Start,
) {
    let sessions = state.clone_sessions.values().map(|session| &session.replicas);
    let replicas = state.multicast_groups.values().chain(sessions).flatten();
    let mut reached: BTreeSet<PortId> = replicas.map(|replica| replica.port).collect();

    for _ in 0..MAX_ROUNDS {
        reached.retain(|id| {
            (1..=ports::MAX_ID.0).contains(&id.0) && status.ports.iter().all(|it| it.id != id.0)
        });
        status.ports.extend(reached.iter().map(|&id| port(id, "")));

        let outcome = model(program, status, state).receive(PortId(start.ingress_port), &start.frame);
        reached = outcome.missing_ports.into_iter().collect();
        if reached.is_empty() {
            return;
        }
    }
}

/// What the files say about a program.
struct Entries {
    /// Those of the P4Pipeline among the files, if there is one.
    ports: Ports,
    state: PipelineState,
    /// They name the objects that the state lacks a part of.
    notes: Vec<String>,
}

fn read_entries(paths: &[PathBuf], stem: &str, interface: &Interface) -> Result<Entries, Failure> {
    let (of_bmv2, others): (Vec<_>, Vec<_>) = paths.iter().partition(|path| bmv2::holds_entries(path));
    let manifests = p4k_manifest::load(&others);
    let ports = ports_of(&manifests, stem)?;
    let imported = bmv2::import(&ports.pipeline, interface, &of_bmv2);

    let documents = || manifests.documents.iter().chain(&imported.documents);
    let mut catalog = Catalog::default();
    for Document { object, .. } in documents().filter(|it| it.object.kind != Kind::P4Pipeline) {
        catalog.apply(object.clone());
    }

    let mut planner = Planner::new(interface.clone());
    planner.set_host_access(HostAccess::Granted);
    let context = PlanContext { node: None, ports: &ports, pods: &[] };
    let plan = planner.plan(catalog.objects(&ports.pipeline), context);

    let mut errors: Vec<String> =
        manifests.errors.iter().chain(&imported.errors).map(ToString::to_string).collect();
    for (object, problem) in &plan.problems {
        let document = documents().find(|document| document.object.uid == object.uid);
        errors.extend(document.map(|document| document.finding(problem).to_string()));
    }

    imported.warnings.iter().for_each(|warning| terminal::report("warning", &warning.to_string()));
    errors.iter().for_each(|error| terminal::report("error", error));
    if !errors.is_empty() {
        return Err(Failure::Reported);
    }

    let note = |object| {
        format!("what {object} takes from a node, pods or Services is left out, since files have none")
    };
    let notes = planner.node_dependent().map(note).collect();
    Ok(Entries { ports, state: plan.state, notes })
}

/// The one pipeline that the manifests are about. Without any, it is named after the program's file.
fn ports_of(manifests: &Manifests, stem: &str) -> Result<Ports, Failure> {
    let name_of = |Document { object, .. }: &Document| match object.kind {
        Kind::P4Pipeline => Some(PipelineName::new(&object.namespace, &object.name)),
        _ => Some(PipelineName::new(&object.namespace, object.pipeline()?)),
    };
    let mut names: BTreeSet<PipelineName> = manifests.documents.iter().filter_map(name_of).collect();
    if names.len() > 1 {
        let names: Vec<String> = names.iter().map(ToString::to_string).collect();
        return Err(Failure::Input(anyhow!("the files are for several pipelines: {}", names.join(", "))));
    }

    let unlisted = || p4k_manifest::Switch { name: stem.into(), ..Default::default() }.pipeline();
    let name = names.pop_first().unwrap_or_else(unlisted);
    let Some(document) = manifests.pipelines().next() else {
        let mut ports = Ports::default();
        ports.pipeline = name;
        return Ok(ports);
    };

    let spec = p4k_plan::check_pipeline(&document.object, HostAccess::Granted)
        .map_err(|problem| Failure::Input(anyhow!("{}", document.finding(&problem))))?;
    Ok(Ports::bind(&name, &spec, [], &PortNumbers::default()))
}
