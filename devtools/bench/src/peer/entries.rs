//! Gives the peer the same entries, as `nikss-ctl` commands.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use p4k_artifact::interface::{Cells, Field, Interface, Table};
use p4k_artifact::state::{ActionCall, Entry, Match, MeterRates, PipelineState, ProfileState, Target};
use p4k_artifact::{PortId, ProfileId, Value};

use super::nikss::{Loaded, nikss};

struct NikssWriter<'a> {
    pipeline: usize,
    /// NIKSS numbers a port by its ifindex.
    ports: &'a BTreeMap<PortId, u32>,
    /// The numbers that NIKSS gave to members and groups.
    references: Vec<((ProfileId, Target), u64)>,
}

/// An action call as `nikss-ctl` takes it. A key goes between the two parts.
struct CallWords {
    action: String,
    data: String,
}

impl Loaded {
    pub fn fill(
        &self,
        interface: &Interface,
        state: &PipelineState,
        ports: &BTreeMap<PortId, u32>,
    ) -> Result<()> {
        let mut writer = NikssWriter { pipeline: self.id, ports, references: Vec::new() };
        for (&id, profile) in &state.profiles {
            writer.profile(interface, id, profile)?;
        }

        for (id, contents) in &state.tables {
            let table = &interface.tables[id.index()];
            if let Some(call) = &contents.default_action {
                let CallWords { action, data } = writer.call(table, call);
                writer.run("table default set", &table.name, &format!("{action} {data}"))?;
            }
            let mut entries = contents.batches.iter().flat_map(|batch| &*batch.entries);
            entries.try_for_each(|entry| writer.entry(table, entry))?;
        }

        for (id, settings) in &state.meters {
            let meter = &interface.meters[id.index()];
            let Cells::Indexed { size, .. } = meter.cells else { continue };
            for cell in 0..size {
                let Some(rates) = settings.cells.get(&cell).or(settings.all.as_ref()) else { continue };
                let MeterRates { committed_rate, committed_burst, peak_rate, peak_burst } = rates;
                let rates =
                    format!("index {cell} {peak_rate}:{peak_burst} {committed_rate}:{committed_burst}");
                writer.run("meter update", &meter.name, &rates)?;
            }
        }
        Ok(())
    }
}

impl NikssWriter<'_> {
    fn profile(&mut self, interface: &Interface, id: ProfileId, profile: &ProfileState) -> Result<()> {
        let declared = &interface.profiles[id.index()];
        let table = interface.tables.iter().find(|table| table.profile == Some(id)).context("no table")?;
        let kind = if declared.has_selector { "action-selector" } else { "action-profile" };

        for (&member, call) in &profile.members {
            let CallWords { action, data } = self.call(table, call);
            let reply =
                self.run(&format!("{kind} add-member"), &declared.name, &format!("{action} {data}"))?;
            self.references.push(((id, Target::Member(member)), number_in(&reply, "added_member_ref")?));
        }

        for (&group, members) in &profile.groups {
            let reply = self.run("action-selector create-group", &declared.name, "")?;
            let number = number_in(&reply, "added_group_ref")?;
            self.references.push(((id, Target::Group(group)), number));
            for weighted in members {
                let member = self.reference(Some(id), &Target::Member(weighted.member))?;
                self.run("action-selector add-to-group", &declared.name, &format!("{member} to {number}"))?;
            }
        }
        Ok(())
    }

    fn entry(&self, table: &Table, entry: &Entry) -> Result<()> {
        let mut key = String::new();
        for (declared, wanted) in table.keys.iter().zip(&entry.key) {
            let text = |value| self.value(&declared.field, value);
            key += &match wanted {
                Match::Exact(value) => format!(" {}", text(value)),
                Match::Prefix { value, length } => format!(" {}/{length}", text(value)),
                Match::Masked { value, mask } => format!(" {}^{}", text(value), sized(&declared.field, mask)),
                Match::Range { .. } => bail!("p4c-ebpf has no range keys"),
            };
        }

        let CallWords { action, data } = match &entry.target {
            Target::Action(call) => self.call(table, call),
            target => {
                let kind = if matches!(target, Target::Group(_)) { "group" } else { "" };
                let data = format!("data {kind} {}", self.reference(table.profile, target)?);
                CallWords { action: "ref".into(), data }
            }
        };

        let priority =
            if table.uses_priorities() { format!("priority {}", entry.priority) } else { "".into() };
        self.run("table add", &table.name, &format!("{action} key {key} {data} {priority}")).map(drop)
    }

    fn call(&self, table: &Table, call: &ActionCall) -> CallWords {
        let action = &table.actions[call.action.index()];
        let values = action.params.iter().zip(&call.params).map(|(field, value)| self.value(field, value));
        let data = if call.params.is_empty() { "" } else { "data " };

        let name = match action.name.as_str() {
            "NoAction" => "action id 0".into(),
            name => format!("action name {}", c_name(name)),
        };
        CallWords { action: name, data: data.to_owned() + &values.collect::<Vec<_>>().join(" ") }
    }

    fn value(&self, field: &Field, value: &Value) -> String {
        let is_port = field.type_name.as_deref() == Some("PortId_t");
        match self.ports.get(&PortId(value.limb(0) as u32)).filter(|_| is_port) {
            Some(&index) => sized(field, &u64::from(index).into()),
            None => sized(field, value),
        }
    }

    fn reference(&self, profile: Option<ProfileId>, target: &Target) -> Result<u64> {
        let found = self.references.iter().find(|((id, known), _)| Some(*id) == profile && known == target);
        found.map(|(_, number)| *number).context("an entry names no member or group")
    }

    fn run(&self, command: &str, object: &str, rest: &str) -> Result<String> {
        nikss(&format!("{command} pipe {} {} {rest}", self.pipeline, c_name(object)))
    }
}

fn c_name(name: &str) -> String {
    name.replace('.', "_")
}

fn sized(field: &Field, value: &Value) -> String {
    format!("{}w{:#x}", field.width, value.0)
}

/// A member of the one object in a reply.
fn number_in(reply: &str, member: &str) -> Result<u64> {
    let reply: BTreeMap<String, serde_json::Value> = serde_json::from_str(reply)?;
    reply.values().find_map(|object| object[member].as_u64()).with_context(|| format!("no {member}"))
}
