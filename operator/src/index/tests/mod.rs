//! A cluster in memory: it echoes the index's writes as a watch would, and plays agents with the real planner.

mod coverage;
mod limits;
mod objects;
mod pipelines;
mod rollouts;
mod taints;

use std::collections::BTreeMap;
use std::mem;

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use p4k_artifact::Interface;
use p4k_crds::release::{ArtifactRef, Release};
use p4k_crds::{Failure, JsonText, Kind, NodeReport, Object, PipelineReport, PipelineStatus};
use p4k_plan::{Catalog, Node, PipelineName, Planner, PortNumbers, Ports, Site};
use p4k_service::watch::{Change, Watched};
use serde_json::{Value, json};

use super::State::{self, Ready, Reconciling, Stalled};
use super::{
    BuildRequest, ConfigMapVersion, Effect, Index, Input, NodeFacts, Policy, Program, Verdict, Write,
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

/// A "program" is the name of its one table, then anything that tells it from others.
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

impl Cluster {
    fn new(nodes: &[&str], policy: Policy) -> Self {
        let facts = |name: &str| NodeFacts {
            node: Node { name: name.into(), ..Node::default() },
            ready: true,
            boot_id: "first".into(),
            taints: Default::default(),
        };
        let mut cluster = Self {
            index: Index::default(),
            policy: Policy { own_namespace: "system".into(), ..policy },
            now: Timestamp::UNIX_EPOCH,
            stored: BTreeMap::new(),
            releases: BTreeMap::new(),
            nodes: nodes.iter().map(|name| (name.to_string(), facts(name))).collect(),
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

    fn restart(&mut self) {
        self.index = Index::new(self.policy.clone());
        for &kind in Kind::ALL {
            let names =
                self.stored.iter().filter(|(_, (object, _))| object.kind == kind).map(|(name, _)| name);
            self.index
                .take(Input::Objects(kind, Change::Listed(names.map(|name| self.watched(name)).collect())));
        }
        let releases =
            self.releases.iter().map(|(name, release)| (name.clone(), Some(release.clone().into())));
        self.index.take(Input::Releases(Change::Listed(releases.collect())));
        self.index.take(Input::Nodes(Change::Listed(self.nodes.values().cloned().collect())));
        self.index.take(Input::Reports(Change::Listed(self.reports.clone().into_iter().collect())));
        self.take(Input::ConfigMaps(Change::Listed(
            self.artifacts.keys().map(|digest| part(digest)).collect(),
        )));
    }

    fn watched(&self, name: &str) -> Watched {
        let (object, status) = &self.stored[name];
        Watched { object: object.clone(), status: JsonText::from(&json!(status)) }
    }

    fn take(&mut self, input: Input) {
        self.index.take(input);
        self.pass();
    }

    fn pass(&mut self) {
        let effects = self.index.reconcile(self.now);
        let again = !effects.is_empty();
        for effect in effects {
            match effect {
                Effect::Write(write) => self.write(write),
                Effect::Build(request) => self.builds.push(*request),
                Effect::Load(name, artifact) => {
                    let interface = self.artifacts.get(&artifact.digest).map(|source| interface(source));
                    self.index.take(Input::Loaded(name, artifact.digest, interface));
                }
                Effect::Forget(name) => self.builds.retain(|request| request.pipeline != name),
            }
        }
        if again {
            self.pass();
        }
    }

    fn write(&mut self, write: Write) {
        match write.clone() {
            Write::Status(subject, status) => {
                assert!(
                    !json!(status).to_string().contains(r#":"""#),
                    "Kubernetes 1.20 refuses an empty string"
                );
                self.stored.get_mut(&subject.name).unwrap().1 = status;
                self.index.take(Input::Objects(subject.kind, Change::Applied(self.watched(&subject.name))));
            }
            Write::Release(release) => {
                let name = Release::config_map_name(&release.uid);
                self.releases.insert(name.clone(), (*release).clone());
                self.index.take(Input::Releases(Change::Applied((name, Some(release)))));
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
        self.index.take(Input::ConfigMaps(Change::Deleted(part(digest))));
    }

    fn apply(&mut self, kind: Kind, name: &str, spec: Value) {
        let (created, spec) = (self.stored.len() as i64, JsonText::from(&spec));
        let new = Object {
            kind,
            namespace: "team".into(),
            name: name.into(),
            uid: name.into(),
            generation: 0,
            created,
            spec: spec.clone(),
        };
        let (object, _) = self.stored.entry(name.into()).or_insert((new, PipelineStatus::default()));
        (object.generation, object.spec) = (object.generation + 1, spec);
        self.take(Input::Objects(kind, Change::Applied(self.watched(name))));
    }

    fn delete(&mut self, name: &str) {
        let watched = self.watched(name);
        self.stored.remove(name);
        self.take(Input::Objects(watched.object.kind, Change::Deleted(watched)));
    }

    fn set_ready(&mut self, node: &str, ready: bool) {
        let facts = NodeFacts {
            node: Node { name: node.into(), ..Node::default() },
            ready,
            boot_id: "first".into(),
            taints: Default::default(),
        };
        self.nodes.insert(node.into(), facts.clone());
        self.take(Input::Nodes(Change::Applied(facts)));
    }

    /// Lets time go by, waking the index only when it asks.
    fn wait(&mut self, seconds: i64) {
        let end = self.now + SignedDuration::from_secs(seconds);
        while let Some(deadline) = self.index.deadline().filter(|deadline| *deadline <= end) {
            self.now = deadline;
            self.pass();
        }
        self.now = end;
    }

    /// A source takes as many MiB as it has words, and one that is "broken" does not compile.
    fn compile(&mut self) {
        for BuildRequest { pipeline, ticket, spec, .. } in mem::take(&mut self.builds) {
            let source = spec.source.inline.unwrap_or_else(|| "acl".into());
            let mut outcome = Err(Verdict::stalled("CompileFailed", "1:1: broken"));
            if source != "broken" {
                let (artifact, _) = ArtifactRef::publish(
                    source.as_bytes(),
                    source.clone(),
                    (source.split(' ').count() as u64) << 20,
                );
                self.index.take(Input::ConfigMaps(Change::Applied(part(&artifact.digest))));
                self.artifacts.insert(artifact.digest.clone(), source.clone());
                outcome = Ok(Program { artifact, interface: interface(&source), warnings: String::new() });
            }
            self.take(Input::Built(pipeline, ticket, outcome));
        }
    }

    /// What the agent of `node` would report now.
    fn survey(&self, node: &str) -> NodeReport {
        let mut catalog = Catalog::default();
        for (object, _) in self.stored.values().filter(|(object, _)| object.kind != Kind::P4Pipeline) {
            catalog.apply(object.clone());
        }
        let report = |release: &Release| {
            let (name, revision) =
                (PipelineName::new(&release.namespace, &release.name), release.revision_for(node));
            let ports = Ports::bind(&name, &revision.spec, [], &PortNumbers::default());
            let site = Site { node: Some(&self.nodes[node].node), ports: &ports, pods: &[] };
            let mut planner = Planner::new(interface(&revision.artifact.input));
            planner.set_host_access(self.policy.access(&name.namespace));
            let plan = planner.plan(catalog.objects(&name), site);
            let (uid, artifact, revision) =
                (release.uid.clone(), revision.artifact.digest.clone(), revision.id.clone());
            PipelineReport {
                namespace: name.namespace,
                name: name.name,
                uid,
                revision,
                artifact,
                ..plan.report()
            }
        };
        let (pipelines, boot_id) =
            (self.releases.values().map(report).collect(), self.nodes[node].boot_id.clone());
        NodeReport { pipelines, boot_id, ..NodeReport::default() }
    }

    fn send(&mut self, node: &str, report: NodeReport) {
        self.reports.insert(node.into(), report.clone());
        self.take(Input::Reports(Change::Applied((node.into(), report))));
    }

    fn report(&mut self, node: &str) {
        self.send(node, self.survey(node));
    }

    fn reject(&mut self, node: &str) {
        let (revision, mut report) = (self.release().target.id.clone(), self.reports[node].clone());
        report.pipelines[0].failure =
            Some(Failure { revision, reason: "Rejected".into(), message: "the verifier says no".into() });
        self.send(node, report);
    }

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
        self.nodes.keys().map(|node| self.release().revision_for(node).artifact.input.as_str()).collect()
    }

    /// `None` while the status is about an earlier generation.
    fn verdict(&self, name: &str) -> Option<Verdict> {
        let (object, status) = &self.stored[name];
        Verdict::read(&status.common).filter(|_| status.common.observed_generation == object.generation)
    }

    fn is_ready(&self, name: &str) -> bool {
        self.verdict(name).is_some_and(|verdict| verdict.state == Ready)
    }

    #[track_caller]
    fn expect(&self, name: &str, state: State, reason: &str, message: &str) {
        let verdict = self.verdict(name).unwrap();
        assert!(
            verdict.state == state && verdict.reason == reason && verdict.message.contains(message),
            "{verdict:?}"
        );
    }

    fn was_ever_stalled(&self) -> bool {
        self.writes.iter().any(|write| matches!(write, Write::Event { warning: true, .. }))
    }
}

fn part(digest: &str) -> ConfigMapVersion {
    ConfigMapVersion {
        namespace: "system".into(),
        name: format!("p4k-artifact-{digest}-0"),
        version: "1".into(),
    }
}
