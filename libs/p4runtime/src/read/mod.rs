//! The `Read` RPC. Entries and cells come from the kernel, and the rest from the desired state.

mod installed;
mod staged;
mod tables;

use std::collections::BTreeMap;
use std::rc::Rc;

use p4k_artifact::TableId;
use p4k_artifact::state::{PipelineState, Replica, WeightedMember};
use p4k_datapath::state::State;
pub use tables::encode_entry;

use self::installed::InstalledEntries;
use crate::codec::{self, invalid};
use crate::host::kernel_failure;
use crate::pb::entity::Entity;
use crate::pb::packet_replication_engine_entry::Type as Replication;
use crate::schema::{Schema, cell_count};
use crate::store::ONE_SHOT_IDS;
use crate::{Pipeline, Result, Status, Store, pb};

/// Keeps one request from taking the node's memory.
const MAX_ENTITIES: usize = 1 << 21;
/// The limit on the encoded size, since one entity may be a whole group or value set.
const MAX_BYTES: usize = 128 << 20;
/// Bounds the time that a request can spend on filters that match nothing.
const MAX_ROWS_SEARCHED: usize = 1 << 23;

struct Reader<'a> {
    kernel: &'a State,
    store: &'a Store,
    schema: &'a Schema,
    declared: &'a PipelineState,
    /// Made by [`Self::externs`].
    externs: Option<Rc<PipelineState>>,
    found: Vec<Entity>,
    found_bytes: usize,
    rows_searched: usize,
    tables: BTreeMap<TableId, InstalledEntries>,
}

pub struct Outcome {
    pub found: Vec<Entity>,
    /// One for each entity of the request.
    pub results: Vec<Result<()>>,
}

pub fn read(pipeline: &dyn Pipeline, wanted: &[pb::Entity]) -> Result<Outcome> {
    let store = pipeline.store();
    let mut reader = Reader {
        kernel: pipeline.kernel()?,
        store,
        schema: &store.schema,
        declared: pipeline.declared(),
        externs: None,
        found: Vec::new(),
        found_bytes: 0,
        rows_searched: 0,
        tables: BTreeMap::new(),
    };
    let results = wanted.iter().map(|entity| reader.entity(entity)).collect();
    Ok(Outcome { found: reader.found, results })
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
                codec::refuse_meter_counters(it.counter_data)?;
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

    /// The resources' profiles, meters and replicas together with the controller's.
    fn externs(&mut self) -> Rc<PipelineState> {
        let merge = || {
            let mut state = self.declared.clone();
            self.store.content.overlay_externs(&mut state, |_| true);
            Rc::new(state)
        };
        self.externs.get_or_insert_with(merge).clone()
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
        let externs = self.externs();
        for (action_profile_id, profile) in self.schema.profiles.select(wanted.action_profile_id)? {
            let Some(state) = externs.profiles.get(profile) else { continue };
            for (id, call) in state.members.iter().filter(|(id, _)| is_shown(id.0, wanted.member_id)) {
                let action = Some(codec::encode_action(self.schema.table_using(*profile)?, call));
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
        let externs = self.externs();
        for (action_profile_id, profile) in self.schema.profiles.select(wanted.action_profile_id)? {
            let Some(state) = externs.profiles.get(profile) else { continue };
            for (id, members) in state.groups.iter().filter(|(id, _)| is_shown(id.0, wanted.group_id)) {
                let written = self.store.content.profiles.get(profile).and_then(|it| it.groups.get(id));
                let member = |it: &WeightedMember| {
                    let (watch, watch_port) =
                        codec::encode_watch(written.and_then(|group| group.watches.get(&it.member)));
                    pb::action_profile_group::Member {
                        member_id: it.member.0,
                        weight: it.weight as i32,
                        watch,
                        watch_port,
                    }
                };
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
            let cells =
                self.cells(wanted.index, cell_count(&self.schema.interface.counters[id.index()].cells))?;
            let counts = self.kernel.counter(id, cells.clone()).map_err(kernel_failure)?;

            for (at, count) in cells.zip(counts) {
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
        codec::refuse_meter_counters(wanted.counter_data)?;
        for (meter_id, &id) in self.schema.meters.select(wanted.meter_id)? {
            let cells =
                self.cells(wanted.index, cell_count(&self.schema.interface.meters[id.index()].cells))?;
            let settings = if self.store.staging.is_some() {
                let staged = self.externs().meters.get(&id).cloned().unwrap_or_default();
                cells.clone().map(|at| staged.cells.get(&at).copied().or(staged.all)).collect()
            } else {
                self.kernel.meter(id, cells.clone()).map_err(kernel_failure)?
            };

            for (at, rates) in cells.zip(settings) {
                let config = rates.map(codec::encode_rates);
                self.found.push(Entity::MeterEntry(pb::MeterEntry {
                    meter_id,
                    index: index(at),
                    config,
                    counter_data: None,
                }));
            }
        }
        Ok(())
    }

    fn registers(&mut self, wanted: &pb::RegisterEntry) -> Result<()> {
        for (register_id, (id, data_type)) in self.schema.registers.select(wanted.register_id)? {
            let cells = self.cells(wanted.index, self.schema.interface.registers[id.index()].size)?;
            let values = self.kernel.register(*id, cells.clone()).map_err(kernel_failure)?;

            for (at, fields) in cells.zip(values) {
                let data = Some(data_type.encode(&mut fields.iter()));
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
        self.check_room(cells.len())?;
        Ok(cells)
    }

    fn replication(&mut self, wanted: &pb::PacketReplicationEngineEntry) -> Result<()> {
        match &wanted.r#type {
            None => {
                self.multicast_groups(0);
                self.clone_sessions(0);
            }
            Some(Replication::MulticastGroupEntry(it)) => self.multicast_groups(it.multicast_group_id),
            Some(Replication::CloneSessionEntry(it)) => self.clone_sessions(it.session_id),
        }
        Ok(())
    }

    fn multicast_groups(&mut self, wanted: u32) {
        for (id, replicas) in self.externs().multicast_groups.iter().filter(|(id, _)| is_wanted(id.0, wanted))
        {
            let written = self.store.content.multicast_groups.get(id).cloned().unwrap_or_default();
            let entry = pb::MulticastGroupEntry {
                multicast_group_id: id.0,
                replicas: encode_replicas(replicas, written.ports_as_bytes),
                metadata: written.metadata.clone(),
            };
            self.found.push(replication_entity(Replication::MulticastGroupEntry(entry)));
        }
    }

    fn clone_sessions(&mut self, wanted: u32) {
        for (id, session) in self.externs().clone_sessions.iter().filter(|(id, _)| is_wanted(id.0, wanted)) {
            let written = self.store.content.clone_sessions.get(id).cloned().unwrap_or_default();
            let entry = pb::CloneSessionEntry {
                session_id: id.0,
                replicas: encode_replicas(&session.replicas, written.ports_as_bytes),
                class_of_service: session.class_of_service.into(),
                packet_length_bytes: session.truncate_bytes.into(),
            };
            self.found.push(replication_entity(Replication::CloneSessionEntry(entry)));
        }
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

fn encode_replicas(replicas: &[Replica], as_bytes: bool) -> Vec<pb::Replica> {
    replicas.iter().map(|it| codec::encode_replica(it, as_bytes)).collect()
}

fn replication_entity(entry: Replication) -> Entity {
    Entity::PacketReplicationEngineEntry(pb::PacketReplicationEngineEntry { r#type: Some(entry) })
}

/// The id 0 is a wildcard.
fn is_wanted(id: u32, wanted: u32) -> bool {
    wanted == 0 || wanted == id
}

/// The members and groups behind one-shot action sets are hidden from controllers.
fn is_shown(id: u32, wanted: u32) -> bool {
    is_wanted(id, wanted) && !ONE_SHOT_IDS.contains(&id)
}

fn index(at: u32) -> Option<pb::Index> {
    Some(pb::Index { index: at.into() })
}
