//! The plugin as the primary CNI, which it is when its configuration has an `ipam` section.
//!
//! ```json
//! {"type": "p4k-cni", "mtu": 1500, "routeMTU": 1450,
//!  "ipam": {"type": "host-local", "ranges": [[{"subnet": "10.244.1.0/24"}]]}}
//! ```
//!
//! ADD gets addresses from the [`ipam`] plugin, makes the pod's [`veth`], and waits for the agent. The node has no
//! route over that veth, so the pod has no network until the agent has attached the network's pipeline.

mod config;
mod ipam;
mod result;
mod veth;

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde_json::Value;

use self::config::Config;
pub(super) use self::config::is_primary;
use self::ipam::Ipam;
use self::result::Lease;
use self::veth::Veth;
use super::agent;
use super::error::{CniError, Code};
use super::invocation::{self, Environment};
use crate::protocol::{Attachment, AttachmentId, Pod, Request};
use crate::settings::{Settings, is_own_pod};

#[derive(Debug)]
pub(super) struct Primary {
    verb: Verb,
    config: Config,
    ipam: Ipam,
}

#[derive(Debug)]
enum Verb {
    Add(Container),
    Check(Container),
    Del(AttachmentId),
    Gc { valid: Vec<AttachmentId> },
    Status,
}

#[derive(Debug)]
struct Container {
    id: AttachmentId,
    netns: PathBuf,
    /// Absent if the container is not a Kubernetes pod.
    pod: Option<Pod>,
}

impl Primary {
    pub fn parse(verb: &str, environment: &Environment, input: Value) -> Result<Self, CniError> {
        let container = || -> Result<_, CniError> {
            Ok(Container {
                id: invocation::attachment_id(environment)?,
                netns: invocation::required(environment, "CNI_NETNS")?.into(),
                pod: invocation::pod(environment),
            })
        };

        let verb = match verb {
            "ADD" => Verb::Add(container()?),
            "CHECK" => Verb::Check(container()?),
            "DEL" => Verb::Del(invocation::attachment_id(environment)?),
            "GC" => Verb::Gc { valid: config::valid_attachments(&input)? },
            "STATUS" => Verb::Status,
            _ => return Err(invocation::unknown_command(verb)),
        };

        Ok(Self { verb, config: Config::parse(&input)?, ipam: Ipam::new(environment, input)? })
    }

    pub fn run(&self, version: &str, settings: &Settings) -> Result<Option<Value>, CniError> {
        match &self.verb {
            Verb::Add(container) => return self.add(container, version, settings).map(Some),
            Verb::Check(container) => self.check(container, settings)?,
            Verb::Del(id) => {
                self.detach(id)?;
                agent::notify(settings, &Request::Del(id.clone()));
            }
            Verb::Gc { valid } => self.collect_garbage(valid, settings)?,
            Verb::Status => {
                self.ipam.status()?;
                agent::probe(settings)?;
            }
        }
        Ok(None)
    }

    fn add(&self, container: &Container, version: &str, settings: &Settings) -> Result<Value, CniError> {
        // This comes before anything that is undone, so that a repeated ADD leaves the first one's work alone.
        let mut veth = Veth::open(&container.id, &container.netns)?;
        veth.ensure_absent()?;

        let mut attach = || {
            let allocation = self.ipam.add()?;
            let leases = result::allocated(&allocation)?;
            let ends = veth.create(&self.config, &leases)?;

            if let Some(attachment) = self.held(container, &leases, settings) {
                agent::hold(settings, &Request::Add(attachment))?;
            }
            Ok(result::describe(version, &self.config, &container.netns, &ends, &leases, &allocation["dns"]))
        };

        // If undoing fails too, the runtime's DEL tries again, and the first error says more.
        attach().inspect_err(|_| _ = self.detach(&container.id))
    }

    fn check(&self, container: &Container, settings: &Settings) -> Result<(), CniError> {
        let missing = || CniError::new(Code::InvalidConfig, "no prevResult", "CHECK needs the result of ADD");
        let previous = self.config.prev_result.as_ref().ok_or_else(missing)?;
        let leases = result::recorded(previous, &container.id.interface)?;

        self.ipam.check()?;
        Veth::open(&container.id, &container.netns)?.check(&self.config, &leases)?;

        let held = self.held(container, &leases, settings);
        held.map_or(Ok(()), |attachment| agent::hold(settings, &Request::Check(attachment)))
    }

    /// The veth goes first, so that an address is never given out while a pod still has it.
    fn detach(&self, id: &AttachmentId) -> Result<(), CniError> {
        veth::delete(id)?;
        self.ipam.release(id)
    }

    /// Frees as much as it can, and then returns the first error.
    fn collect_garbage(&self, valid: &[AttachmentId], settings: &Settings) -> Result<(), CniError> {
        let network = &self.config.name;
        let mut outcomes = vec![veth::delete_all_but(network, valid)];

        match self.ipam.holders(network) {
            Ok(holders) => {
                let leaked: BTreeSet<_> = holders.iter().filter(|id| !valid.contains(id)).collect();
                outcomes.extend(leaked.into_iter().map(|id| self.detach(id)));
            }
            Err(error) => outcomes.push(Err(error)),
        }
        outcomes.push(self.ipam.collect_garbage());

        agent::notify(settings, &Request::Gc { network: network.clone(), valid: valid.to_vec() });
        outcomes.into_iter().collect()
    }

    /// What to ask the agent about. Every pod waits for it but p4k's own, which it may be waiting for.
    fn held(&self, container: &Container, leases: &[Lease], settings: &Settings) -> Option<Attachment> {
        let pod = container.pod.clone()?;
        if is_own_pod(&settings.own_namespace, &pod.namespace, &pod.name) {
            return None;
        }

        Some(Attachment {
            id: container.id.clone(),
            network: self.config.name.clone(),
            pod,
            netns: container.netns.clone(),
            ips: leases.iter().map(|lease| lease.ip).collect(),
        })
    }
}
