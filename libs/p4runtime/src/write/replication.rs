//! Multicast groups and clone sessions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use p4k_artifact::state::CloneSession;
use p4k_artifact::{MulticastId, SessionId};

use super::{Writer, check_presence};
use crate::codec::{self, invalid};
use crate::pb::packet_replication_engine_entry::Type as Entry;
use crate::pb::replica::PortKind;
use crate::pb::update::Type;
use crate::store::Replication;
use crate::{Result, Status, pb};

/// Each list of replicas is a map in the kernel, which no quota on the program's size covers.
const MAX_LISTS: usize = 4096;
const MAX_REPLICAS: usize = 4096;

impl Writer<'_> {
    pub(super) fn replication(&mut self, kind: Type, given: &pb::PacketReplicationEngineEntry) -> Result<()> {
        match &given.r#type {
            None => invalid("the entry is neither a multicast group nor a clone session"),
            Some(Entry::MulticastGroupEntry(group)) => {
                let id = MulticastId(group.multicast_group_id);
                if id.0 == 0 {
                    return invalid("a multicast group's id is 1 or more");
                }

                let all = Arc::make_mut(&mut self.content.multicast_groups);
                let is_declared = self.declared.multicast_groups.contains_key(&id);
                check_presence(kind, "multicast group", is_declared, all.contains_key(&id))?;
                apply(all, id, kind, || {
                    Ok(Replication { metadata: group.metadata.clone(), ..replicas(&group.replicas)? })
                })
            }
            Some(Entry::CloneSessionEntry(session)) => {
                let id = SessionId(session.session_id);
                if id.0 == 0 {
                    return invalid("a clone session's id is 1 or more");
                }

                let all = Arc::make_mut(&mut self.content.clone_sessions);
                let is_declared = self.declared.clone_sessions.contains_key(&id);
                check_presence(kind, "clone session", is_declared, all.contains_key(&id))?;
                apply(all, id, kind, || clone_session(session))
            }
        }
    }
}

/// Inserts, replaces or deletes a list. A delete needs only the id, so it never calls `decode`.
fn apply<K: Ord>(
    all: &mut BTreeMap<K, Arc<Replication>>,
    id: K,
    kind: Type,
    decode: impl FnOnce() -> Result<Replication>,
) -> Result<()> {
    match kind {
        Type::Delete => all.remove(&id),
        Type::Insert if all.len() >= MAX_LISTS => {
            return Err(Status::resource_exhausted(format!("there are {MAX_LISTS} already")));
        }
        _ => all.insert(id, Arc::new(decode()?)),
    };
    Ok(())
}

fn clone_session(given: &pb::CloneSessionEntry) -> Result<Replication> {
    let (Ok(class_of_service), Ok(truncate_bytes)) =
        (given.class_of_service.try_into(), given.packet_length_bytes.try_into())
    else {
        return invalid("a class of service is from 0 to 255, and a length from 0 to 65535");
    };

    let plain = replicas(&given.replicas)?;
    Ok(Replication { session: CloneSession { class_of_service, truncate_bytes, ..plain.session }, ..plain })
}

fn replicas(given: &[pb::Replica]) -> Result<Replication> {
    if given.len() > MAX_REPLICAS {
        return Err(Status::resource_exhausted(format!("a list has at most {MAX_REPLICAS} replicas")));
    }

    let replicas = given.iter().map(codec::decode_replica).collect::<Result<Vec<_>>>()?;
    if BTreeSet::from_iter(&replicas).len() < replicas.len() {
        return invalid("two replicas have the same port and instance");
    }

    Ok(Replication {
        session: CloneSession { replicas, ..CloneSession::default() },
        ports_as_bytes: given.iter().any(|replica| matches!(replica.port_kind, Some(PortKind::Port(_)))),
        metadata: Vec::new(),
    })
}
