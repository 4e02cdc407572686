//! A program, a node and its pods, with short ways to change them and to read the plan.

use p4k_artifact::interface::MatchKind::{Exact, Lpm, Range, Ternary};
use p4k_artifact::interface::*;
use p4k_artifact::state::Target;
use p4k_artifact::{Interface, ProfileId, TableId};
use p4k_crds::{Kind, Object, P4PipelineSpec};
use p4k_plan::*;
use serde_json::Value;

pub const ROUTES: TableId = TableId(0);
pub const ACL: TableId = TableId(1);
pub const BALANCE: TableId = TableId(2);
pub const TYPES: TableId = TableId(3);

pub fn field(name: &str, width: u32) -> Field {
    Field { name: name.into(), width, kind: FieldKind::Unsigned, type_name: None }
}

pub fn table(name: &str, keys: &[(&str, u32, MatchKind)]) -> Table {
    let action = |name: &str, params, scope| Action { name: name.into(), params, scope };
    Table {
        name: name.into(),
        role: TableRole::Table,
        keys: keys.iter().map(|&(name, width, kind)| Key { field: field(name, width), kind }).collect(),
        actions: vec![
            action("In.deny", vec![], ActionScope::Any),
            action("In.send", vec![field("port", 9)], ActionScope::Any),
            action("In.rewrite", vec![field("mac", 48)], ActionScope::TableOnly),
        ],
        size: 4,
        default_action: Some(p4k_artifact::state::ActionCall { action: Default::default(), params: vec![] }),
        default_is_const: false,
        entries: vec![],
        entries_are_const: false,
        profile: None,
        empty_group_action: None,
        tracks_idle_time: false,
    }
}

pub fn interface() -> Interface {
    let meter = |name: &str, cells| Meter { name: name.into(), cells, unit: MeterUnit::Bytes };

    Interface {
        tables: vec![
            table("In.routes", &[("hdr.ipv4.dst", 32, Lpm)]),
            Table {
                tracks_idle_time: true,
                ..table("In.acl", &[("hdr.ipv4.src", 32, Ternary), ("meta.dport", 16, Range)])
            },
            Table { profile: Some(ProfileId(0)), ..table("In.balance", &[("service", 8, Exact)]) },
            Table { role: TableRole::ValueSet, ..table("Parse.types", &[("", 16, Ternary)]) },
        ],
        profiles: vec![Profile { name: "In.backends".into(), size: 4, has_selector: true }],
        meters: vec![
            meter("In.policer", Cells::Indexed { size: 8, index: field("", 32) }),
            meter("In.direct", Cells::Direct(ACL)),
        ],
        registers: vec![Register {
            name: "In.state".into(),
            size: 8,
            index: field("", 32),
            fields: vec![field("low", 8), field("high", 8)],
            initial: vec![0.into(), 7.into()],
        }],
        ..Interface::default()
    }
}

pub fn object(kind: Kind, name: &str, spec: &str) -> Object {
    let mut spec: Value = serde_saphyr::from_str(spec).unwrap();
    match kind {
        Kind::P4Pipeline if spec.get("source").is_none() => {
            spec["source"] = serde_json::json!({ "inline": "" })
        }
        Kind::P4Pipeline => {}
        _ => spec["pipeline"] = "p".into(),
    }

    Object {
        kind,
        namespace: "team".into(),
        name: name.into(),
        uid: name.into(),
        generation: 1,
        created: 0,
        spec: (&spec).into(),
    }
}

pub fn pipeline(spec: &str) -> P4PipelineSpec {
    check_pipeline(&object(Kind::P4Pipeline, "p", spec), HostAccess::Granted).unwrap()
}

pub fn name() -> PipelineName {
    PipelineName::new("team", "p")
}

/// Pod `n` has the address 10.0.0.n and is n seconds younger than the first.
pub fn pod(app: &str, n: u8, local: bool) -> Pod {
    let attachment = Attachment {
        host_interface: format!("veth{n}"),
        pod_interface: "eth0".into(),
        mac: [2, 0, 0, 0, 0, n],
        ips: vec![],
    };

    Pod {
        namespace: "team".into(),
        name: format!("{app}{n}"),
        uid: n.to_string(),
        labels: [("app".into(), app.into())].into(),
        created: n.into(),
        terminating: false,
        ready: true,
        ips: vec![[10, 0, 0, n].into()],
        attachments: Vec::from_iter(local.then_some(attachment)),
        ..Pod::default()
    }
}

pub struct World {
    pub planner: Planner,
    pub catalog: Catalog,
    pub cluster: Cluster,
    pub node: Option<Node>,
    pub pods: Vec<Pod>,
    pub plan: Plan,
    pub host_access: HostAccess,
    ports: Ports,
    clock: i64,
}

impl World {
    pub fn new() -> Self {
        let node = Node {
            name: "a".into(),
            labels: [("zone".into(), "east".into())].into(),
            ips: vec![[192, 168, 1, 5].into()],
            pod_cidrs: vec!["10.0.0.0/24".parse().unwrap()],
        };

        Self {
            planner: Planner::new(interface()),
            catalog: Catalog::default(),
            cluster: Cluster::default(),
            node: Some(node),
            pods: vec![],
            plan: Plan::default(),
            host_access: HostAccess::Denied,
            ports: Ports::default(),
            clock: 0,
        }
    }

    pub fn apply(&mut self, kind: Kind, name: &str, spec: &str) {
        self.clock += 1;
        let created = self.catalog.get(kind, "team", name).map_or(self.clock, |known| known.created);
        self.catalog.apply(Object { created, generation: self.clock, ..object(kind, name, spec) });
        self.replan();
    }

    /// Applies a TableEntry that denies these prefixes.
    pub fn deny(&mut self, name: &str, prefixes: &[&str]) {
        let entries: Vec<String> =
            prefixes.iter().map(|prefix| format!("{{match: {{dst: {prefix}}}, action: deny}}")).collect();
        self.apply(Kind::TableEntry, name, &format!("{{table: routes, entries: [{}]}}", entries.join(", ")));
    }

    pub fn delete(&mut self, kind: Kind, name: &str) {
        self.catalog.remove(kind, "team", name).unwrap();
        self.replan();
    }

    pub fn replan(&mut self) {
        let spec = pipeline(
            "ports: [{name: up, id: 1, hostInterface: eth0}, {name: far, id: 600, hostInterface: eth1}, {name: web, podSelector: {matchLabels: {app: web}}}]",
        );
        self.ports = Ports::bind(&name(), &spec, &self.pods, &self.ports.numbers);

        let pods: Vec<&Pod> = self.pods.iter().collect();
        let context = PlanContext { node: self.node.as_ref(), ports: &self.ports, pods: &pods };
        self.planner.set_host_access(self.host_access);
        self.plan = self.planner.plan_in(&self.cluster, self.catalog.objects(&name()), context);
    }

    /// Why `candidate` cannot take over.
    pub fn why_unfit(&self, candidate: &mut Planner) -> Option<String> {
        let context = PlanContext { node: self.node.as_ref(), ports: &self.ports, pods: &[] };
        let (_, unfit) = candidate.plan_after(&self.planner, self.catalog.objects(&name()), context);

        unfit.map(|unfit| unfit.to_string())
    }

    /// Each entry as "owner: key… -> action params…".
    pub fn entries(&self, id: TableId) -> Vec<String> {
        let table = &self.planner.interface().tables[id.index()];

        let mut lines = Vec::new();
        for batch in self.plan.state.tables.get(&id).iter().flat_map(|state| &state.batches) {
            let (_, owner) = batch.owner.split_once('/').unwrap();
            for entry in batch.entries.iter() {
                let key: Vec<String> =
                    table.keys.iter().zip(&entry.key).map(|(key, matched)| key.print(matched)).collect();
                lines.push(format!("{owner}: {} -> {}", key.join(" "), print_target(table, &entry.target)));
            }
        }
        lines
    }

    /// Each problem as "name: reason: field: message".
    pub fn problems(&self) -> Vec<String> {
        self.plan
            .problems
            .iter()
            .map(|(object, problem)| format!("{}: {}: {problem}", object.name, problem.reason))
            .collect()
    }

    #[track_caller]
    pub fn expect_problems(&self, starts: &[&str]) {
        let problems = self.problems();
        let fits = problems.len() == starts.len()
            && problems.iter().zip(starts).all(|(problem, start)| problem.starts_with(start));
        assert!(fits, "expected {starts:#?}, found {problems:#?}");
    }
}

fn print_target(table: &Table, target: &Target) -> String {
    let Target::Action(call) = target else { return format!("{target:?}") };
    let action = &table.actions[call.action.index()];

    let mut words = vec![action.name.strip_prefix("In.").unwrap().to_string()];
    words.extend(action.params.iter().zip(&call.params).map(|(param, value)| param.print(value)));
    words.join(" ")
}

/// Each case is a spec, and how its problem starts. Pods and nodes make no difference to it.
#[track_caller]
pub fn expect_invalid(kind: Kind, cases: &[(&str, &str)]) {
    for (spec, start) in cases {
        let mut world = World::new();
        world.apply(kind, "x", spec);
        world.expect_problems(&[&format!("x: InvalidSpec: {start}")]);
        assert_eq!(world.plan.state, Default::default());

        world.node = None;
        world.pods = vec![pod("web", 1, true)];
        world.replan();
        world.expect_problems(&[&format!("x: InvalidSpec: {start}")]);
    }
}
