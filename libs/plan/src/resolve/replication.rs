//! `CloneSession` and `MulticastGroup`.

use std::collections::BTreeMap;

use p4k_artifact::interface::{Field, FieldKind};
use p4k_artifact::state::{CloneSession, Replica};
use p4k_artifact::{MulticastId, PortId, SessionId};
use p4k_crds::{self as crds, CloneSessionSpec, MulticastGroupSpec};

use super::{Content, Resolver};
use crate::spec::within;
use crate::{Problem, Reason};

const MAX_REPLICAS: usize = 4096;
const ETHERNET_HEADER_BYTES: u16 = 14;

impl Resolver<'_, '_> {
    pub(super) fn clone_session(&mut self, spec: &CloneSessionSpec) -> Result<Content, Problem> {
        self.select_node(spec.node_selector.as_ref())?;
        let id = SessionId(within("spec.id", spec.id, 0..=u32::MAX)?);
        let class_of_service =
            within("spec.classOfService", spec.class_of_service.unwrap_or_default(), 0..=u8::MAX)?;
        let truncate_bytes = match spec.truncate_bytes.filter(|bytes| bytes.0 != 0) {
            Some(bytes) => within("spec.truncateBytes", bytes, ETHERNET_HEADER_BYTES..=u16::MAX)?,
            None => 0,
        };
        let replicas = self.replicas(&spec.replicas)?;
        Ok(Content::CloneSession(id, CloneSession { replicas, class_of_service, truncate_bytes }))
    }

    pub(super) fn multicast_group(&mut self, spec: &MulticastGroupSpec) -> Result<Content, Problem> {
        self.select_node(spec.node_selector.as_ref())?;
        let id = MulticastId(within("spec.id", spec.id, 1..=u32::MAX)?);
        Ok(Content::MulticastGroup(id, self.replicas(&spec.replicas)?))
    }

    fn replicas(&mut self, given: &[crds::Replica]) -> Result<Vec<Replica>, Problem> {
        let too_many =
            |reason| Problem::new(reason, "spec.replicas", format!("there can be at most {MAX_REPLICAS}"));
        if given.len() > MAX_REPLICAS {
            return Err(too_many(Reason::InvalidSpec));
        }
        let field = Field { name: "port".into(), width: 32, kind: FieldKind::Unsigned, type_name: None };
        let (mut replicas, mut seen) = (Vec::new(), BTreeMap::new());
        let is_fixed =
            |index: usize| given[index].for_each_pod.is_none() && !given[index].port.0.contains("$(");
        for (index, replica) in given.iter().enumerate() {
            let path = format!("spec.replicas[{index}]");
            let expanded = self.expand(&path, replica.for_each_pod.as_ref(), |scope| {
                let instance = within("instance", replica.instance.unwrap_or_default(), 0..=u16::MAX)?;
                Ok(Replica {
                    port: PortId(scope.value("port", &field, &replica.port)?.limb(0) as u32),
                    instance,
                })
            })?;
            for replica in expanded {
                match seen.insert(replica, index) {
                    Some(first) if is_fixed(first) && is_fixed(index) => {
                        return Err(Problem::invalid(
                            path,
                            format!("replicas[{first}] has the same port and instance"),
                        ));
                    }
                    Some(_) => {}
                    None => replicas.push(replica),
                }
            }
        }
        if replicas.len() > MAX_REPLICAS {
            replicas.truncate(MAX_REPLICAS);
            self.skipped = Some(too_many(Reason::TableFull));
        }
        Ok(replicas)
    }
}
