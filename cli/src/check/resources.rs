//! Checks pipelines, and the other resources against their pipeline's program.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use p4k_artifact::Interface;
use p4k_artifact::names::NameError;
use p4k_crds::{Kind, Labels, Object, P4PipelineSpec};
use p4k_manifest::{Document, Finding, Manifests};
use p4k_plan::{
    Catalog, HostAccess, Node, Objects, PipelineName, PlanContext, Planner, PortNumbers, Ports, Problem,
    Reason, Sources,
};

use super::findings::Findings;
use super::programs::Program;

/// Plain `kubectl apply` keeps a copy of the object in an annotation.
const MAX_ANNOTATED_BYTES: usize = 256 << 10;
/// What etcd stores by default.
const MAX_STORED_BYTES: usize = 1536 << 10;

pub fn check(manifests: &Manifests, findings: &mut Findings) {
    let mut catalog = Catalog::default();
    let mut pipelines = BTreeMap::new();
    for document @ Document { object, .. } in &manifests.documents {
        findings.warnings.extend(size_warning(object).map(|warning| document.place_of("spec").says(warning)));
        if object.kind == Kind::P4Pipeline {
            // Which namespaces may use host interfaces is a setting of the cluster.
            let spec = p4k_plan::check_pipeline(object, HostAccess::Granted);
            let spec = spec.map_err(|problem| findings.errors.push(document.finding(&problem))).ok();
            pipelines.insert(PipelineName::new(&object.namespace, &object.name), (document, spec));
        } else {
            catalog.apply(object.clone());
        }
    }

    let documents: HashMap<&String, &Document> =
        manifests.documents.iter().map(|document| (&document.object.uid, document)).collect();
    let mut checked = Vec::new();
    for (name, (document, spec)) in &pipelines {
        let Some(spec) = spec else { continue };
        if let Err(problem) = p4k_plan::check_links(name, spec, |peer| pipelines.get(peer)?.1.as_ref()) {
            // The other end may well be in another team's repository.
            let elsewhere = spec.ports.iter().filter_map(|port| port.link.as_ref()?.namespace.as_ref());
            let is_unknown = elsewhere
                .into_iter()
                .any(|namespace| pipelines.keys().all(|known| known.namespace != *namespace));
            let list = if is_unknown { &mut findings.warnings } else { &mut findings.errors };
            list.push(document.finding(&problem));
        }

        let Some(interface) = compile(manifests, document, spec, &mut checked, findings) else { continue };
        if let Err(problem) = p4k_plan::exported_counters(spec, &interface) {
            findings.errors.push(document.finding(&problem));
        }

        let problems = plan(name, spec, interface, catalog.objects(name));
        findings.errors.extend(problems.iter().map(|(uid, problem)| documents[uid].finding(problem)));
    }

    // Report the objects whose pipeline is unknown, unless a file that could not be read may define it.
    for name in
        catalog.pipelines().filter(|name| !pipelines.contains_key(name) && manifests.errors.is_empty())
    {
        let known = pipelines
            .keys()
            .filter(|known| known.namespace == name.namespace)
            .map(|known| known.name.as_str());
        let unknown = NameError::unknown("P4Pipeline", &name.name, known);
        for object in catalog.objects(name).iter() {
            let message = match object.pipeline() {
                Some(_) => format!("{object}: spec.pipeline: in namespace {}, {unknown}", name.namespace),
                None => format!("{object}: spec: `pipeline` must name a P4Pipeline"),
            };
            findings.errors.push(documents[&object.uid].place_of("spec.pipeline").says(message));
        }
    }
}

/// Warnings about pipelines that `p4k run` takes, but a cluster does not.
pub fn only_for_files(manifests: &Manifests) -> impl Iterator<Item = Finding> {
    manifests.pipelines().filter_map(|document| {
        p4k_plan::check_pipeline(&document.object, HostAccess::Granted).ok()?.source.file?;
        let message = format!("{}: `source.file` is for `p4k run`; a cluster refuses it", document.object);
        Some(document.place_of("spec.source.file").says(message))
    })
}

/// `checked` holds the valid programs so far, since the switches of a lab mostly share one file.
fn compile(
    manifests: &Manifests,
    document: &Document,
    spec: &P4PipelineSpec,
    checked: &mut Vec<(Sources, Interface)>,
    findings: &mut Findings,
) -> Option<Interface> {
    let sources = manifests.sources(document, spec).map_err(|finding| findings.errors.push(finding)).ok()?;
    let known = checked.iter().find(|(known, _)| spec.source.file.is_some() && *known == sources);
    if let Some((_, interface)) = known {
        return Some(interface.clone());
    }

    let program = Program {
        files: &sources.files,
        main: &sources.main,
        defines: &sources.defines,
        xdp: sources.xdp,
        whole: document.place_of("spec.source"),
        locate: &|diagnostic| manifests.locate(document, spec, diagnostic),
    };
    let interface = program.check(findings)?;

    checked.push((sources, interface.clone()));
    Some(interface)
}

/// Each object's first problem, by UID: on any node, or on one with just the labels that some object selects.
fn plan(
    name: &PipelineName,
    spec: &P4PipelineSpec,
    interface: Interface,
    objects: &Objects,
) -> BTreeMap<String, Problem> {
    let ports = Ports::bind(name, spec, [], &PortNumbers::default());
    let labels: BTreeSet<Labels> =
        objects.iter().filter_map(|object| Some(object.node_selector()?.match_labels)).collect();
    let nodes = labels.into_iter().map(|labels| Some(Node { labels, ..Node::default() }));

    let mut problems = BTreeMap::new();
    for node in [None].into_iter().chain(nodes) {
        let mut planner = Planner::new(interface.clone());
        planner.set_host_access(HostAccess::Granted);
        let plan = planner.plan(objects, PlanContext { node: node.as_ref(), ports: &ports, pods: &[] });

        for (object, problem) in plan.problems {
            // A made-up node has no pods, so it may lack members that a real one has.
            if node.is_none() || problem.reason != Reason::MissingMember {
                problems.entry(object.uid.clone()).or_insert(problem);
            }
        }
    }
    problems
}

fn size_warning(object: &Object) -> Option<String> {
    let bytes = object.spec.as_str().len();
    let advice = match bytes {
        ..MAX_ANNOTATED_BYTES => return None,
        MAX_ANNOTATED_BYTES..MAX_STORED_BYTES => "apply it with `kubectl apply --server-side`",
        _ => "a cluster stores at most 1.5 MiB in one object, so split it",
    };
    Some(format!("{object} is {} KiB; {advice}", bytes >> 10))
}
