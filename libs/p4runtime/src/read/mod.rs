//! `Read`: entries and cells from the kernel, and the rest from the state that it was last given.

mod installed;
mod tables;

use std::collections::BTreeMap;

use p4k_artifact::TableId;
use p4k_artifact::interface::Cells;
use p4k_artifact::state::{PipelineState, Replica, WeightedMember};
use p4k_datapath::state::State;
pub use tables::encode_entry;

use self::installed::Installed;
use crate::codec::{self, invalid};
use crate::host::kernel_failure;
use crate::pb::entity::Entity;
use crate::pb::packet_replication_engine_entry::Type as Replication;
use crate::schema::Schema;
use crate::store::ONE_SHOT_IDS;
use crate::{Pipeline, Result, Status, Store, pb};

/// Keeps one request from taking the node's memory.
const MAX_ENTITIES: usize = 1 << 21;
/// As encoded. One entity may be a whole group or value set.
const MAX_BYTES: usize = 128 << 20;
/// Keeps filters that find nothing from taking the agent's time.
const MAX_ROWS_SEARCHED: usize = 1 << 23;

struct Reader<'a> {
    kernel: &'a State,
    store: &'a Store,
    schema: &'a Schema,
    /// The resources' state and the controller's together.
    state: PipelineState,
    found: Vec<Entity>,
    found_bytes: usize,
    rows_searched: usize,
    tables: BTreeMap<TableId, Installed>,
}

/// What was found, and one result for each entity that was asked for.
pub fn read(pipeline: &dyn Pipeline, wanted: &[pb::Entity]) -> Result<(Vec<Entity>, Vec<Result<()>>)> {
    let (store, mut state) = (pipeline.store(), pipeline.declared().clone());
    store.overlay(&mut state);
    let mut reader = Reader {
        kernel: pipeline.kernel()?,
        store,
        schema: &store.schema,
        state,
        found: Vec::new(),
        found_bytes: 0,
        rows_searched: 0,
        tables: BTreeMap::new(),
    };
    let results = wanted.iter().map(|entity| reader.entity(entity)).collect();
    Ok((reader.found, results))
}

pub fn size(cells: &Cells) -> u32 {
    if let Cells::Indexed { size, .. } = cells { *size } else { 0 }
}

impl Reader<'_> {
    fn entity(&mut self, wanted: &pb::Entity) -> Result<()> {
        self.check_room(1)?;
        let earlier = self.found.len();
        let outcome = self.find(wanted);
        self.found_bytes += self.found[earlier..].iter().map(Entity::encoded_len).sum::<usize>();
        outcome
    }

    fn find(&mut self, wanted: &pb::Entity) -> Result<()> {
        match &wanted.entity {
            None => invalid("the entity is empty"),
            Some(Entity::ExternEntry(_)) => Err(Status::unimplemented("there are no vendor externs")),
            Some(Entity::TableEntry(it)) => self.table_entries(it),
            Some(Entity::DirectCounterEntry(it)) => {
                self.direct_counters(&it.table_entry.clone().unwrap_or_default())
            }
            Some(Entity::DirectMeterEntry(it)) => {
                self.direct_meters(&it.table_entry.clone().unwrap_or_default())
            }
            Some(Entity::ValueSetEntry(it)) => self.value_sets(it),
            Some(Entity::ActionProfileMember(it)) => self.members(it),
            Some(Entity::ActionProfileGroup(it)) => self.groups(it),
            Some(Entity::CounterEntry(it)) => self.counters(it),
            Some(Entity::MeterEntry(it)) => self.meters(it),
            Some(Entity::RegisterEntry(it)) => self.registers(it),
            Some(Entity::PacketReplicationEngineEntry(it)) => self.replication(it),
            Some(Entity::DigestEntry(it)) => self.digests(it),
        }
    }

    fn check_room(&self, more: usize) -> Result<()> {
        if self.found.len() + more > MAX_ENTITIES || self.found_bytes > MAX_BYTES {
            let limits = format!("{MAX_ENTITIES} entities and {} MiB", MAX_BYTES >> 20);
            return Err(Status::resource_exhausted(format!("a read gives at most {limits}")));
        }
        if self.rows_searched > MAX_ROWS_SEARCHED {
            return Err(Status::resource_exhausted(format!(
                "a read searches at most {MAX_ROWS_SEARCHED} entries"
            )));
        }
        Ok(())
    }

    fn members(&mut self, wanted: &pb::ActionProfileMember) -> Result<()> {
        for (action_profile_id, profile) in self.schema.profiles.select(wanted.action_profile_id)? {
            let Some(state) = self.state.profiles.get(profile) else { continue };
            for (id, call) in state.members.iter().filter(|(id, _)| is_shown(id.0, wanted.member_id)) {
                let action = Some(codec::encode_action(self.schema.user_of(*profile)?, call));
                self.found.push(Entity::ActionProfileMember(pb::ActionProfileMember {
                    action_profile_id,
                    member_id: id.0,
                    action,
                }));
            }
        }
        Ok(())
    }

    fn groups(&mut self, wanted: &pb::ActionProfileGroup) -> Result<()> {
        let member = |it: &WeightedMember| pb::action_profile_group::Member {
            member_id: it.member.0,
            weight: it.weight as i32,
            ..Default::default()
        };
        for (action_profile_id, profile) in self.schema.profiles.select(wanted.action_profile_id)? {
            let Some(state) = self.state.profiles.get(profile) else { continue };
            for (id, members) in state.groups.iter().filter(|(id, _)| is_shown(id.0, wanted.group_id)) {
                let written = self.store.content.profiles.get(profile).and_then(|it| it.groups.get(id));
                self.found.push(Entity::ActionProfileGroup(pb::ActionProfileGroup {
                    action_profile_id,
                    group_id: id.0,
                    members: members.iter().map(member).collect(),
                    max_size: written.map_or(0, |group| group.max_size),
                }));
            }
        }
        Ok(())
    }

    fn counters(&mut self, wanted: &pb::CounterEntry) -> Result<()> {
        for (counter_id, &id) in self.schema.counters.select(wanted.counter_id)? {
            let cells = self.cells(wanted.index, size(&self.schema.interface.counters[id.index()].cells))?;
            for (at, count) in cells.clone().zip(self.kernel.counter(id, cells).map_err(kernel_failure)?) {
                let data = Some(codec::encode_count(count));
                self.found.push(Entity::CounterEntry(pb::CounterEntry {
                    counter_id,
                    index: index(at),
                    data,
                }));
            }
        }
        Ok(())
    }

    fn meters(&mut self, wanted: &pb::MeterEntry) -> Result<()> {
        for (meter_id, &id) in self.schema.meters.select(wanted.meter_id)? {
            let cells = self.cells(wanted.index, size(&self.schema.interface.meters[id.index()].cells))?;
            for (at, rates) in cells.clone().zip(self.kernel.meter(id, cells).map_err(kernel_failure)?) {
                let config = rates.map(codec::encode_rates);
                self.found.push(Entity::MeterEntry(pb::MeterEntry { meter_id, index: index(at), config }));
            }
        }
        Ok(())
    }

    fn registers(&mut self, wanted: &pb::RegisterEntry) -> Result<()> {
        for (register_id, (id, shape)) in self.schema.registers.select(wanted.register_id)? {
            let cells = self.cells(wanted.index, self.schema.interface.registers[id.index()].size)?;
            for (at, fields) in cells.clone().zip(self.kernel.register(*id, cells).map_err(kernel_failure)?) {
                let data = Some(shape.encode(&mut fields.iter()));
                self.found.push(Entity::RegisterEntry(pb::RegisterEntry {
                    register_id,
                    index: index(at),
                    data,
                }));
            }
        }
        Ok(())
    }

    fn cells(&self, index: Option<pb::Index>, size: u32) -> Result<std::ops::Range<u32>> {
        let cells = codec::decode_index(index, size)?;
        self.check_room(cells.len()).map(|()| cells)
    }

    fn replication(&mut self, wanted: &pb::PacketReplicationEngineEntry) -> Result<()> {
        let (state, content) = (&self.state, &self.store.content);
        let (group, session) = match &wanted.r#type {
            None => (Some(0), Some(0)),
            Some(Replication::MulticastGroupEntry(it)) => (Some(it.multicast_group_id), None),
            Some(Replication::CloneSessionEntry(it)) => (None, Some(it.session_id)),
        };
        let is_wanted =
            |id: u32, wanted: Option<u32>| wanted.is_some_and(|wanted| wanted == 0 || wanted == id);
        let encode = |replicas: &[Replica], as_bytes| {
            replicas.iter().map(|it| codec::encode_replica(it, as_bytes)).collect()
        };
        let groups =
            state.multicast_groups.iter().filter(|(id, _)| is_wanted(id.0, group)).map(|(id, replicas)| {
                let written = written(&content.multicast_groups, id);
                let (replicas, metadata) =
                    (encode(replicas, written.ports_as_bytes), written.metadata.clone());
                Replication::MulticastGroupEntry(pb::MulticastGroupEntry {
                    multicast_group_id: id.0,
                    replicas,
                    metadata,
                })
            });
        let sessions =
            state.clone_sessions.iter().filter(|(id, _)| is_wanted(id.0, session)).map(|(id, it)| {
                Replication::CloneSessionEntry(pb::CloneSessionEntry {
                    session_id: id.0,
                    replicas: encode(&it.replicas, written(&content.clone_sessions, id).ports_as_bytes),
                    class_of_service: it.class_of_service.into(),
                    packet_length_bytes: it.truncate_bytes.into(),
                })
            });
        let entity =
            |it| Entity::PacketReplicationEngineEntry(pb::PacketReplicationEngineEntry { r#type: Some(it) });
        self.found.extend(groups.chain(sessions).map(entity));
        Ok(())
    }

    fn digests(&mut self, wanted: &pb::DigestEntry) -> Result<()> {
        for (digest_id, (id, _)) in self.schema.digests.select(wanted.digest_id)? {
            let Some(it) = self.store.content.digests.get(id) else { continue };
            let config = Some(pb::digest_entry::Config {
                max_timeout_ns: it.max_timeout_ns as i64,
                max_list_size: it.max_list_size as i32,
                ack_timeout_ns: it.ack_timeout_ns as i64,
            });
            self.found.push(Entity::DigestEntry(pb::DigestEntry { digest_id, config }));
        }
        Ok(())
    }
}

fn written<K: Ord, V: Clone + Default>(all: &BTreeMap<K, V>, id: &K) -> V {
    all.get(id).cloned().unwrap_or_default()
}

fn is_shown(id: u32, wanted: u32) -> bool {
    (wanted == 0 || wanted == id) && !ONE_SHOT_IDS.contains(&id)
}

fn index(at: u32) -> Option<pb::Index> {
    Some(pb::Index { index: at.into() })
}
