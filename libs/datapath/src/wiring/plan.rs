//! The finished wiring, and the questions that a change asks of it.

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::PortId;

use crate::abi::{Hook, Hop};
use crate::net::{IfIndex, Interfaces};
use crate::offloads::{Needs, Requirements};
use crate::{ChainEntry, PipelineName, PortStatus};

#[derive(Debug, Default)]
pub struct Wiring {
    pub interfaces: BTreeMap<IfIndex, InterfacePlan>,
    pub ports: BTreeMap<PipelineName, BTreeMap<PortId, Target>>,
}

#[derive(Debug, Default)]
pub struct InterfacePlan {
    /// The hooks to attach. One with an empty chain only serves copies or redirects.
    pub chains: BTreeMap<Hook, Vec<Hop>>,
    /// The platform's pipelines alone, for a frame that a tenant's has taken out of its chain. Empty if the
    /// interface lacks either kind.
    pub platform: Vec<Hop>,
    /// The hook inside the pod is to send back what other programs redirect there.
    pub guards_pod: bool,
    /// Its qdisc has a rate, which a redirect from XDP would skip.
    pub has_rate: bool,
    pub needs: Needs,
    /// The pipelines, in the order of the ingress chain.
    pub entries: Vec<ChainEntry>,
    pub(super) unprotected: Option<Unprotected>,
    pub(super) why_not_xdp: Option<String>,
}

/// Platform pipelines that a frame could skip, and why.
#[derive(Debug)]
pub struct Unprotected {
    pub why: String,
    pub pipelines: Vec<PipelineName>,
}

/// Where a port leads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Interface(IfIndex),
    Link(Hop),
    Down,
    Refused(String),
}

impl Wiring {
    pub fn status_for(&self, pipeline: &PipelineName, target: &Target) -> PortStatus {
        let plan = if let Target::Interface(index) = target { self.interfaces.get(index) } else { None };
        match plan.and_then(|plan| plan.unprotected.as_ref()) {
            Some(unprotected) if unprotected.pipelines.contains(pipeline) => {
                PortStatus::Failed(unprotected.why.clone())
            }
            _ => self.status(target),
        }
    }

    pub(super) fn status(&self, target: &Target) -> PortStatus {
        match target {
            Target::Interface(index) => match self.interfaces.get(index) {
                Some(plan) if plan.needs.runs_xdp => PortStatus::Xdp,
                Some(plan) => PortStatus::Tc { why_not_xdp: plan.why_not_xdp.clone() },
                None => PortStatus::Down,
            },
            Target::Link(_) => PortStatus::Linked,
            Target::Down => PortStatus::Down,
            Target::Refused(why) => PortStatus::Failed(why.clone()),
        }
    }

    pub fn has_hook(&self, interface: IfIndex, hook: Hook) -> bool {
        self.interfaces.get(&interface).is_some_and(|plan| plan.chains.contains_key(&hook))
    }

    /// Empty if the hook is to run no pipeline, or is not wanted at all.
    pub fn chain(&self, interface: IfIndex, hook: Hook) -> &[Hop] {
        let chain = self.interfaces.get(&interface).and_then(|plan| plan.chains.get(&hook));
        chain.map_or(&[], Vec::as_slice)
    }

    /// Every chain that an interface or a link starts.
    pub fn chains(&self) -> BTreeSet<&[Hop]> {
        let mut chains = BTreeSet::new();
        for plan in self.interfaces.values() {
            chains.extend(plan.chains.values().map(Vec::as_slice));
            chains.insert(plan.platform.as_slice());
        }

        for target in self.ports.values().flat_map(BTreeMap::values) {
            if let Target::Link(hop) = target {
                chains.insert(std::slice::from_ref(hop));
            }
        }
        chains
    }

    pub fn offloads(&self, interfaces: &Interfaces) -> Requirements {
        let mut requirements = Requirements::default();
        for (index, plan) in &self.interfaces {
            if let Some(interface) = interfaces.get(*index) {
                requirements.add(interface, plan.needs);
            }
        }
        requirements
    }
}
