//! A cluster in memory: it echoes the index's writes as a watch would, and plays agents with the real planner.

mod coverage;
mod limits;
mod objects;
mod pipelines;
mod rollouts;
mod taints;
mod unsupported;

use std::collections::BTreeMap;
use std::mem;

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use p4k_artifact::Interface;
use p4k_crds::release::{ArtifactRef, Release};
use p4k_crds::{Failure, JsonText, Kind, NodeReport, Object, PipelineReport, PipelineStatus};
use p4k_plan::{Catalog, Node, PipelineName, PlanContext, Planner, PortNumbers, Ports};
use p4k_service::watch::{Change, Watched};
use serde_json::{Value, json};

use super::State::{self, Ready, Reconciling, Stalled};
use super::{
    BuildRequest, ConfigMapVersion, Effect, Index, Input, NodeFacts, Policy, Program, Readiness, Write,
};

struct Cluster {
    index: Index,
    policy: Policy,
    now: Timestamp,
    /// By name.
    stored: BTreeMap<String, (Object, PipelineStatus)>,
    releases: BTreeMap<String, Release>,
    nodes: BTreeMap<String, NodeFacts>,
    reports: BTreeMap<String, NodeReport>,
    /// The source of each artifact, by digest.
    artifacts: BTreeMap<String, String>,
    builds: Vec<BuildRequest>,
    writes: Vec<Write>,
}

/// Stands in for the compiler. The first word of `source` names the program's one table.
fn interface(source: &str) -> Interface {
    let table = json!({
        "name": source.split(' ').next(), "role": "Table", "size": 4, "entries": [],
        "keys": [{ "kind": "Exact", "field": { "name": "key", "width": 8, "kind": "Unsigned" } }],
        "actions": [{ "name": "deny", "params": [], "scope": "Any" }],
        "default_is_const": false, "entries_are_const": false, "tracks_idle_time": false,
    });

    Interface { tables: vec![serde_json::from_value(table).unwrap()], ..Interface::default() }
}

fn program(source: &str) -> Value {
    json!({ "source": { "inline": source } })
}

fn entry(table: &str, key: u32) -> Value {
    json!({ "pipeline": "p", "table": table, "entries": [{ "match": { "key": key }, "action": "deny" }] })
}

fn node_facts(name: &str, ready: bool) -> NodeFacts {
    NodeFacts {
        node: Node { name: name.into(), ..Node::default() },
        ready,
        boot_id: "first".into(),
        created: 0,
        taints: Default::default(),
        obstacle: None,
    }
}

impl Cluster {
    fn new(nodes: &[&str], policy: Policy) -> Self {
        let mut cluster = Self {
            index: Index::default(),
            policy: Policy { own_namespace: "system".into(), ..policy },
            now: Timestamp::UNIX_EPOCH,
            stored: BTreeMap::new(),
            releases: BTreeMap::new(),
            nodes: nodes.iter().map(|name| (name.to_string(), node_facts(name, true))).collect(),
            reports: BTreeMap::new(),
            artifacts: BTreeMap::new(),
            builds: Vec::new(),
            writes: Vec::new(),
        };
        cluster.restart();
        cluster
    }

    /// Pipeline `p`, with table `acl`, is ready on `nodes`.
    fn running(nodes: &[&str]) -> Self {
        let mut cluster = Self::new(nodes, Policy::default());
        cluster.apply(Kind::P4Pipeline, "p", program("acl"));
        cluster.converge();
        cluster.writes.clear();
        cluster
    }

    /// Starts a new leader, whose watches list everything.
    fn restart(&mut self) {
        self.index = Index::new(self.policy.clone());

        for &kind in Kind::ALL {
            let of_kind = self.stored.iter().filter(|(_, (object, _))| object.kind == kind);
            let list = of_kind.map(|(name, _)| self.watched(name)).collect();
            self.index.apply(Input::Objects(kind, Change::Listed(list)));
        }

        let releases =
            self.releases.iter().map(|(name, release)| (name.clone(), Some(release.clone().into())));
        self.index.apply(Input::Releases(Change::Listed(releases.collect())));
        self.index.apply(Input::Nodes(Change::Listed(self.nodes.values().cloned().collect())));
        self.index.apply(Input::Reports(Change::Listed(self.reports.clone().into_iter().collect())));

        let parts = self.artifacts.keys().map(|digest| artifact_part(digest)).collect();
        self.deliver(Input::ConfigMaps(Change::Listed(parts)));
    }

    fn watched(&self, name: &str) -> Watched {
        let (object, status) = &self.stored[name];
        Watched { object: object.clone(), status: JsonText::from(&json!(status)) }
    }

    fn deliver(&mut self, input: Input) {
        self.index.apply(input);
        self.reconcile();
    }

    /// Reconciles and carries out the effects, until there are none.
    fn reconcile(&mut self) {
        let effects = self.index.reconcile(self.now);
        let again = !effects.is_empty();

        for effect in effects {
            match effect {
                Effect::Write(write) => self.write(write),
                Effect::Build(request) => self.builds.push(*request),
                Effect::Load(name, artifact) => {
                    let interface = self.artifacts.get(&artifact.digest).map(|source| interface(source));
                    self.index.apply(Input::Loaded(name, artifact.digest, interface));
                }
                Effect::CancelBuild(name) => self.builds.retain(|request| request.pipeline != name),
            }
        }

        if again {
            self.reconcile();
        }
    }

    /// Plays the API server, which stores a write and sends it back through the watch.
    fn write(&mut self, write: Write) {
        match write.clone() {
            Write::Status(object, status) => {
                assert!(
                    !json!(status).to_string().contains(r#":"""#),
                    "Kubernetes 1.20 refuses an empty string"
                );

                self.stored.get_mut(&object.name).unwrap().1 = status;
                self.index.apply(Input::Objects(object.kind, Change::Applied(self.watched(&object.name))));
            }
            Write::Release(release) => {
                let name = Release::config_map_name(&release.uid);
                self.releases.insert(name.clone(), (*release).clone());
                self.index.apply(Input::Releases(Change::Applied((name, Some(release)))));
            }
            Write::DeleteConfigMap(name) => match ArtifactRef::digest_in(&name) {
                Some(digest) => self.delete_artifact(digest),
                None => drop(self.releases.remove(&name)),
            },
            Write::Event { .. } | Write::RemoveTaint { .. } => {}
        }

        self.writes.push(write);
    }

    fn delete_artifact(&mut self, digest: &str) {
        self.artifacts.remove(digest);
        self.index.apply(Input::ConfigMaps(Change::Deleted(artifact_part(digest))));
    }

    fn apply(&mut self, kind: Kind, name: &str, spec: Value) {
        let new = Object {
            kind,
            namespace: "team".into(),
            name: name.into(),
            uid: name.into(),
            generation: 0,
            created: self.stored.len() as i64,
            spec: JsonText::default(),
        };

        let (object, _) = self.stored.entry(name.into()).or_insert((new, PipelineStatus::default()));
        object.generation += 1;
        object.spec = JsonText::from(&spec);

        self.deliver(Input::Objects(kind, Change::Applied(self.watched(name))));
    }

    fn delete(&mut self, name: &str) {
        let watched = self.watched(name);
        self.stored.remove(name);
        self.deliver(Input::Objects(watched.object.kind, Change::Deleted(watched)));
    }

    fn set_ready(&mut self, node: &str, ready: bool) {
        let facts = node_facts(node, ready);
        self.nodes.insert(node.into(), facts.clone());
        self.deliver(Input::Nodes(Change::Applied(facts)));
    }

    /// Lets time go by, waking the index only when it asks.
    fn wait(&mut self, seconds: i64) {
        let end = self.now + SignedDuration::from_secs(seconds);
        while let Some(deadline) = self.index.deadline().filter(|deadline| *deadline <= end) {
            self.now = deadline;
            self.reconcile();
        }
        self.now = end;
    }

    /// Finishes every build that the index has asked for.
    fn compile(&mut self) {
        for BuildRequest { pipeline, id, spec, .. } in mem::take(&mut self.builds) {
            let outcome = self.build(spec.source.inline.unwrap_or_else(|| "acl".into()));
            self.deliver(Input::Built(pipeline, id, outcome));
        }
    }

    /// A source takes as many MiB as it has words, and one that is "broken" does not compile.
    fn build(&mut self, source: String) -> Result<Program, Readiness> {
        if source == "broken" {
            return Err(Readiness::stalled("CompileFailed", "1:1: broken"));
        }

        let map_bytes = (source.split(' ').count() as u64) << 20;
        let (artifact, _) = ArtifactRef::publish(source.as_bytes(), source.clone(), map_bytes);
        self.index.apply(Input::ConfigMaps(Change::Applied(artifact_part(&artifact.digest))));
        self.artifacts.insert(artifact.digest.clone(), source.clone());

        Ok(Program { artifact, interface: interface(&source), warnings: String::new() })
    }

    /// What the agent of `node` would report now.
    fn current_report(&self, node: &str) -> NodeReport {
        let mut catalog = Catalog::default();
        for (object, _) in self.stored.values().filter(|(object, _)| object.kind != Kind::P4Pipeline) {
            catalog.apply(object.clone());
        }

        let report = |release: &Release| {
            let name = PipelineName::new(&release.namespace, &release.name);
            let revision = release.revision_for_node(node, self.nodes[node].created);
            let ports = Ports::bind(&name, &revision.spec, [], &PortNumbers::default());
            let context = PlanContext { node: Some(&self.nodes[node].node), ports: &ports, pods: &[] };

            let mut planner = Planner::new(interface(&revision.artifact.input));
            planner.set_host_access(self.policy.access(&name.namespace));
            let plan = planner.plan(catalog.objects(&name), context);

            PipelineReport {
                namespace: name.namespace,
                name: name.name,
                uid: release.uid.clone(),
                revision: revision.id.clone(),
                artifact: revision.artifact.digest.clone(),
                ..plan.report()
            }
        };

        NodeReport {
            pipelines: self.releases.values().map(report).collect(),
            boot_id: self.nodes[node].boot_id.clone(),
            reads_node_ranges: true,
            ..NodeReport::default()
        }
    }

    fn send(&mut self, node: &str, report: NodeReport) {
        self.reports.insert(node.into(), report.clone());
        self.deliver(Input::Reports(Change::Applied((node.into(), report))));
    }

    fn report(&mut self, node: &str) {
        self.send(node, self.current_report(node));
    }

    /// Has `node` report that it cannot load the target.
    fn reject(&mut self, node: &str) {
        let revision = self.release().target.id.clone();
        let mut report = self.reports[node].clone();
        report.pipelines[0].failure =
            Some(Failure { revision, reason: "Rejected".into(), message: "the verifier says no".into() });
        self.send(node, report);
    }

    /// Finishes the builds, has every node report, and waits for the statuses.
    fn converge(&mut self) {
        self.compile();
        self.nodes.clone().keys().for_each(|node| self.report(node));
        self.wait(3);
    }

    fn release(&self) -> &Release {
        &self.releases["p4k-release-p"]
    }

    /// The source that each node is told to run.
    fn assigned(&self) -> Vec<&str> {
        let revision = |facts: &NodeFacts| self.release().revision_for_node(&facts.node.name, facts.created);
        self.nodes.values().map(|facts| revision(facts).artifact.input.as_str()).collect()
    }

    /// `None` while the status is about an earlier generation.
    fn readiness(&self, name: &str) -> Option<Readiness> {
        let (object, status) = &self.stored[name];
        Readiness::from_status(&status.common)
            .filter(|_| status.common.observed_generation == object.generation)
    }

    fn is_ready(&self, name: &str) -> bool {
        self.readiness(name).is_some_and(|readiness| readiness.state == Ready)
    }

    #[track_caller]
    fn expect(&self, name: &str, state: State, reason: &str, message: &str) {
        let readiness = self.readiness(name).unwrap();
        assert!(
            readiness.state == state && readiness.reason == reason && readiness.message.contains(message),
            "{readiness:?}"
        );
    }

    fn was_ever_stalled(&self) -> bool {
        self.writes.iter().any(|write| matches!(write, Write::Event { warning: true, .. }))
    }
}

fn artifact_part(digest: &str) -> ConfigMapVersion {
    ConfigMapVersion {
        namespace: "system".into(),
        name: format!("p4k-artifact-{digest}-0"),
        version: "1".into(),
    }
}
