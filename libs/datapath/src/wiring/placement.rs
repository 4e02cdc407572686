//! Finds what each port leads to, and puts the pipelines on each interface in order.

use std::collections::BTreeMap;

use p4k_artifact::PortId;

use super::input::{LoadedPipeline, LoadedPipelines};
use super::plan::{Target, Wiring};
use crate::abi::Hop;
use crate::net::{IfIndex, Interface, Interfaces, Kind};
use crate::{ChainEntry, Enforcement, Offloads, PipelineName, Port, Tier, Traffic};

/// The most pipelines on one interface. The kernel allows 33 tail calls, and links and loops need some too.
pub const MAX_CHAIN: usize = 16;

/// Link ports take the node's hops, which one namespace must not be able to use up.
pub const MAX_LINKS_OF_A_NAMESPACE: usize = 2048;

/// A pipeline's port on an interface.
pub struct PortBinding<'a> {
    pub name: &'a PipelineName,
    pub loaded: LoadedPipeline<'a>,
    pub port: PortId,
    pub traffic: Traffic,
    pub offloads: Offloads,
}

/// Each interface's pipelines, in the order of its ingress chain.
pub type Bindings<'a> = BTreeMap<IfIndex, Vec<PortBinding<'a>>>;

impl PortBinding<'_> {
    pub fn entry(&self) -> ChainEntry {
        ChainEntry {
            pipeline: self.name.clone(),
            port: self.port,
            traffic: self.traffic,
            tier: if self.loaded.is_platform { Tier::Platform } else { Tier::Tenant },
            enforcement: if self.loaded.is_audit { Enforcement::Audit } else { Enforcement::Enforce },
        }
    }
}

impl Wiring {
    /// Finds each port's target, and returns the pipelines on each interface.
    pub(super) fn place_ports<'a>(
        &mut self,
        pipelines: &LoadedPipelines<'a>,
        interfaces: &Interfaces,
    ) -> Bindings<'a> {
        // The platform's come first here, so that tenants cannot take all the places on an interface.
        let mut ordered: Vec<_> = pipelines.iter().collect();
        ordered.sort_by_key(|(name, loaded)| (!loaded.is_platform, loaded.pipeline.priority, **name));

        let mut bindings = Bindings::new();
        let mut links_by_namespace = BTreeMap::<_, usize>::new();
        for (&name, &loaded) in ordered {
            let links = links_by_namespace.entry(&name.namespace).or_default();

            let mut targets = BTreeMap::new();
            for (&id, port) in &loaded.pipeline.ports {
                let target = match port {
                    Port::Interface { name: interface, traffic, offloads } => {
                        let binding =
                            PortBinding { name, loaded, port: id, traffic: *traffic, offloads: *offloads };
                        interfaces.named(interface).map(|interface| bind(&mut bindings, interface, binding))
                    }
                    Port::Link { pipeline, port } => {
                        pipelines.get(pipeline).map(|far| link(links, far, *port))
                    }
                    Port::Down => None,
                };
                targets.insert(id, target.unwrap_or(Target::Down));
            }
            self.ports.insert(name.clone(), targets);
        }

        // A received frame meets the tenant's pipelines first. The sort is stable, so priorities still hold.
        for bindings in bindings.values_mut() {
            bindings.sort_by_key(|binding| binding.loaded.is_platform);
        }
        bindings
    }
}

/// Adds a pipeline to an interface, if that can take it.
fn bind<'a>(bindings: &mut Bindings<'a>, interface: &Interface, binding: PortBinding<'a>) -> Target {
    if interface.kind == Kind::NotEthernet {
        return Target::Refused(format!("{} does not carry Ethernet frames", interface.name));
    }

    // If a pipeline has two ports on one interface, frames arrive from the first.
    let bindings = bindings.entry(interface.index).or_default();
    if bindings.last().is_none_or(|last| last.name != binding.name) {
        if bindings.len() == MAX_CHAIN {
            let why = format!("{} already has {MAX_CHAIN} pipelines, the limit", interface.name);
            return Target::Refused(why);
        }
        bindings.push(binding);
    }
    Target::Interface(interface.index)
}

/// Links to a port of the pipeline `far`. `links` counts the link ports of the namespace.
fn link(links: &mut usize, far: &LoadedPipeline, port: PortId) -> Target {
    *links += 1;
    if *links > MAX_LINKS_OF_A_NAMESPACE {
        return Target::Refused(format!(
            "a namespace has at most {MAX_LINKS_OF_A_NAMESPACE} link ports on a node"
        ));
    }

    Target::Link(Hop { program: far.slot, ingress_port: port.0, max_skip: 0 })
}

/// The hops that run these pipelines in order. `direction` is 0 or `FROM_HOST`, and is set in each ingress port.
pub fn chain<'a>(bindings: impl Iterator<Item = &'a PortBinding<'a>>, direction: u32) -> Vec<Hop> {
    let bindings: Vec<_> = bindings.collect();
    let may_skip = |binding: &PortBinding, next: &PortBinding| {
        next.name.namespace == binding.name.namespace && next.loaded.is_platform == binding.loaded.is_platform
    };

    let mut hops = Vec::new();
    for (at, binding) in bindings.iter().enumerate() {
        let skippable = bindings[at + 1..].iter().take_while(|next| may_skip(binding, next));
        hops.push(Hop {
            program: binding.loaded.slot,
            // The CPU port's id already has that bit, and so is the same in both directions.
            ingress_port: binding.port.0 | direction,
            max_skip: skippable.count() as u32,
        });
    }
    hops
}
