//! Writes what a file has configured as the specs of resources. Each item keeps its line, so that an error which is
//! found later points into the file.

use std::collections::BTreeMap;

use p4k_artifact::interface::{Register, Table};
use p4k_artifact::state::{ActionCall, CellSettings, MeterRates, Target};
use p4k_artifact::{Interface, Value, names};
use p4k_crds::Kind;

use super::config::{CloneSession, Config, Entry, Lined, MulticastNode, ProfileConfig, TableConfig};
use crate::node::{MapBuilder, Node};

pub struct Resource {
    pub kind: Kind,
    /// It need be neither valid nor unique yet.
    pub name: String,
    pub spec: Node,
}

pub fn of(config: &Config, pipeline: &str, interface: &Interface) -> Vec<Resource> {
    let mut resources = Vec::new();
    let mut add = |kind, name: &str, spec: Option<MapBuilder>| {
        resources.extend(spec.map(|spec| Resource {
            kind,
            name: format!("{pipeline}-{name}"),
            spec: spec.end(),
        }));
    };
    let spec = Spec { config, pipeline };
    let table_names = || interface.tables.iter().map(|table| &*table.name);

    for (id, profile) in &config.profiles {
        let name = &interface.profiles[id.index()].name;
        let table = interface.tables.iter().find(|table| table.profile == Some(*id));
        add(Kind::ActionProfile, name, table.and_then(|table| spec.profile(name, table, profile)));
    }
    for (id, state) in &config.tables {
        let table = &interface.tables[id.index()];
        add(Kind::TableEntry, names::shortest(&table.name, table_names()), spec.table(table, state));
    }
    for (id, members) in &config.value_sets {
        let set = &interface.tables[id.index()];
        add(Kind::ValueSet, names::shortest(&set.name, table_names()), spec.value_set(set, members));
    }
    for (id, settings) in &config.meters {
        let name = &interface.meters[id.index()].name;
        add(Kind::Meter, name, spec.meter(name, settings));
    }
    for (id, cells) in &config.registers {
        let register = &interface.registers[id.index()];
        add(Kind::Register, &register.name, spec.register(register, cells));
    }
    for (id, group) in &config.multicast_groups {
        add(Kind::MulticastGroup, &format!("group-{id}"), Some(spec.multicast_group(*id, group.line)));
    }
    for (id, session) in &config.clone_sessions {
        add(Kind::CloneSession, &format!("session-{id}"), Some(spec.clone_session(*id, session)));
    }
    resources
}

/// Each method returns `None` if the file has left nothing to configure.
struct Spec<'a> {
    config: &'a Config,
    pipeline: &'a str,
}

impl Spec<'_> {
    fn start(&self, line: u32) -> MapBuilder {
        MapBuilder::at(line).text("pipeline", self.pipeline)
    }

    fn table(&self, table: &Table, state: &TableConfig) -> Option<MapBuilder> {
        // Of two entries with the same priority, the earlier wins.
        let mut entries: Vec<_> = state.entries.iter().map(|(_, entry)| entry).collect();
        entries.sort_by_key(|entry| entry.line);
        let line =
            entries.iter().map(|entry| entry.line).chain(state.default.iter().map(|it| it.line)).min()?;

        let default = state.default.as_ref().and_then(|default| {
            let call = match &default.item {
                Target::Member(id) => &self.config.profiles.get(&table.profile?)?.members.get(id.0)?.item,
                Target::Action(call) => call,
                Target::Group(_) | Target::Nothing => return None,
            };
            Some(with_call(MapBuilder::at(default.line), table, call))
        });

        let spec = self.start(line).text("table", &table.name).map("default", default);
        Some(spec.list("entries", entries.into_iter().map(|given| entry(table, given))))
    }

    fn value_set(&self, set: &Table, members: &BTreeMap<Vec<Value>, u32>) -> Option<MapBuilder> {
        let member = |(values, &line): (&Vec<Value>, &u32)| {
            let fields = set.keys.iter().zip(values);
            let fields = fields.fold(MapBuilder::at(line), |map, (key, value)| {
                map.scalar(&key.field.name, key.field.print(value))
            });
            MapBuilder::at(line).map("match", Some(fields))
        };

        let spec = self.start(*members.values().min()?).text("valueSet", &set.name);
        Some(spec.list("members", members.iter().map(member)))
    }

    fn profile(&self, name: &str, table: &Table, profile: &ProfileConfig) -> Option<MapBuilder> {
        let lines = profile.members.iter().map(|(_, member)| member.line);
        let line = lines.chain(profile.groups.iter().map(|(_, group)| group.line)).min()?;

        let members = profile.members.iter().map(|(handle, member)| {
            with_call(MapBuilder::at(member.line).scalar("id", handle), table, &member.item)
        });
        let groups = profile.groups.iter().map(|(handle, group)| {
            let members = group.item.iter().map(|member| MapBuilder::at(group.line).scalar("member", member));
            MapBuilder::at(group.line).scalar("id", handle).list("members", members)
        });

        Some(self.start(line).text("profile", name).list("members", members).list("groups", groups))
    }

    fn meter(&self, name: &str, settings: &CellSettings<Lined<MeterRates>>) -> Option<MapBuilder> {
        let line = settings.all.iter().chain(settings.cells.values()).map(|rates| rates.line).min()?;
        let default = settings.all.as_ref().map(|all| rates(all.line, all.item));
        let cells = settings.cells.iter().map(|(index, cell)| {
            MapBuilder::at(cell.line).scalar("index", index).map("rates", Some(rates(cell.line, cell.item)))
        });

        Some(self.start(line).text("meter", name).map("default", default).list("cells", cells))
    }

    fn register(&self, register: &Register, cells: &BTreeMap<u32, Lined<Value>>) -> Option<MapBuilder> {
        let line = cells.values().map(|cell| cell.line).min()?;
        let field = register.fields.first()?;
        let cells = cells.iter().map(|(index, cell)| {
            MapBuilder::at(cell.line).scalar("index", index).scalar("value", field.print(&cell.item))
        });

        Some(self.start(line).text("register", &register.name).list("cells", cells))
    }

    fn multicast_group(&self, id: u32, line: u32) -> MapBuilder {
        self.start(line).scalar("id", id).list("replicas", replicas(line, self.nodes_of(id)))
    }

    fn clone_session(&self, id: u32, session: &Lined<CloneSession>) -> MapBuilder {
        let CloneSession { nodes, group, truncate_bytes } = &session.item;
        let nodes = nodes.iter().chain(group.iter().flat_map(|group| self.nodes_of(*group)));

        let spec = self.start(session.line).scalar("id", id).list("replicas", replicas(session.line, nodes));
        spec.optional("truncateBytes", Some(truncate_bytes).filter(|bytes| **bytes != 0))
    }

    fn nodes_of(&self, group: u32) -> impl Iterator<Item = &MulticastNode> {
        let handles = self.config.multicast_groups.get(&group).into_iter().flat_map(|group| &group.item);
        handles.filter_map(|handle| self.config.nodes.get(*handle))
    }
}

fn entry(table: &Table, Lined { line, item: entry }: &Lined<Entry>) -> MapBuilder {
    let narrowing =
        table.keys.iter().zip(&entry.key).filter(|(key, given)| key.wildcard().as_ref() != Some(given));
    let key = narrowing
        .fold(MapBuilder::at(*line), |map, (key, given)| map.scalar(&key.field.name, key.print(given)));
    let map = MapBuilder::at(*line).map("match", Some(key)).optional("priority", entry.priority);

    let map = match &entry.target {
        Target::Action(call) => with_call(map, table, call),
        Target::Member(id) => map.scalar("member", id),
        Target::Group(id) => map.scalar("group", id),
        Target::Nothing => map,
    };
    map.map("meter", entry.meter.map(|meter| rates(*line, meter)))
        .optional("idleTimeout", entry.idle_timeout_ms.map(|time| format!("{time}ms")))
}

fn with_call(map: MapBuilder, table: &Table, call: &ActionCall) -> MapBuilder {
    let action = &table.actions[call.action.index()];
    let params = action.params.iter().zip(&call.params);
    let params = params
        .fold(MapBuilder::at(map.line), |map, (param, value)| map.scalar(&param.name, param.print(value)));

    map.text("action", &action.name).map("params", Some(params))
}

fn rates(line: u32, rates: MeterRates) -> MapBuilder {
    MapBuilder::at(line)
        .scalar("committedRate", rates.committed_rate)
        .scalar("committedBurst", rates.committed_burst)
        .scalar("peakRate", rates.peak_rate)
        .scalar("peakBurst", rates.peak_burst)
}

fn replicas<'a>(
    line: u32,
    nodes: impl Iterator<Item = &'a MulticastNode>,
) -> impl Iterator<Item = MapBuilder> {
    nodes.flat_map(move |node| {
        let instance = Some(node.instance).filter(|instance| *instance != 0);
        node.ports
            .iter()
            .map(move |port| MapBuilder::at(line).scalar("port", port).optional("instance", instance))
    })
}
