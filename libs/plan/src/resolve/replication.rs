//! `CloneSession` and `MulticastGroup`.

use std::collections::BTreeMap;

use p4k_artifact::interface::{Field, FieldKind};
use p4k_artifact::state::{CloneSession, Replica};
use p4k_artifact::{MulticastId, PortId, SessionId};
use p4k_crds::{self as crds, CloneSessionSpec, MulticastGroupSpec};

use super::content::Content;
use super::loops::Repeatable;
use super::references::{ItemError, Scope, has_reference};
use super::resolver::Resolver;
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

    /// Of equal replicas the first stays. That is a mistake only if the ports of both are literal.
    fn replicas(&mut self, given: &[crds::Replica]) -> Result<Vec<Replica>, Problem> {
        let too_many =
            |reason| Problem::new(reason, "spec.replicas", format!("there can be at most {MAX_REPLICAS}"));
        if given.len() > MAX_REPLICAS {
            return Err(too_many(Reason::InvalidSpec));
        }

        let port_field = Field { name: "port".into(), width: 32, kind: FieldKind::Unsigned, type_name: None };
        let is_literal = |index: usize| given[index].loops().is_empty() && !has_reference(&given[index].port);

        let mut replicas = Vec::new();
        let mut seen = BTreeMap::new();
        for (index, spec) in given.iter().enumerate() {
            let path = format!("spec.replicas[{index}]");
            let expanded =
                self.expand(&path, spec.loops(), |scope| parse_replica(scope, &port_field, spec))?;

            for replica in expanded {
                match seen.insert(replica, index) {
                    Some(first) if is_literal(first) && is_literal(index) => {
                        let message = format!("replicas[{first}] has the same port and instance");
                        return Err(Problem::invalid(path, message));
                    }
                    Some(_) => {}
                    None => replicas.push(replica),
                }
            }
        }

        // Here it is the subjects that have made too many, so the spec itself is valid.
        if replicas.len() > MAX_REPLICAS {
            replicas.truncate(MAX_REPLICAS);
            self.skipped = Some(too_many(Reason::TableFull));
        }
        Ok(replicas)
    }
}

fn parse_replica(scope: &mut Scope, port_field: &Field, spec: &crds::Replica) -> Result<Replica, ItemError> {
    let instance = within("instance", spec.instance.unwrap_or_default(), 0..=u16::MAX)?;
    let port = scope.parse_value("port", port_field, &spec.port)?;

    Ok(Replica { port: PortId(port.limb(0) as u32), instance })
}
