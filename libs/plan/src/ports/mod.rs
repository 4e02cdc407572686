//! Binds a pipeline's ports to numbers, and to the interfaces and links of one node.

mod links;
mod numbers;
mod selection;

use std::collections::BTreeMap;

use p4k_artifact::PortId;
use p4k_crds::{Offloads, P4PipelineSpec, Traffic};

pub use self::links::{check_links, link_target};
pub use self::numbers::PortNumbers;
use self::selection::PortInstance;
pub use self::selection::{CPU_PORT, port_selects, selects};
use crate::{Host, PipelineName, Pod, Problem};

/// One pipeline's ports on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ports {
    pub pipeline: PipelineName,
    pub bindings: BTreeMap<PortId, Binding>,
    /// What to pass to the next `bind`, across restarts too, so that no interface changes its number.
    pub numbers: PortNumbers,
    /// Something to report. The pipeline can run in spite of it.
    pub problem: Option<Problem>,
    /// What `$(port.NAME)` is, for each name.
    pub(crate) by_name: BTreeMap<String, Option<PortId>>,
    /// Each attached pod's first attached interface, by UID.
    pub(crate) by_pod: BTreeMap<String, PodPort>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PodPort {
    pub id: PortId,
    /// The interface's position in `Pod::attachments`.
    pub attachment: usize,
}

/// What one port number leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binding {
    /// The port's name in the spec.
    pub port: String,
    pub endpoint: Endpoint,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// An interface of the node; `pod` names the pod at its other end.
    Interface { name: String, traffic: Traffic, offloads: Offloads, pod: Option<String> },
    /// What this end asks for. [`Ports::far_end`] says whether the other agrees.
    Link { pipeline: PipelineName, port: String },
    /// The port has a number, and no pod on this node.
    Down,
}

impl Ports {
    /// Like [`bind_on`](Self::bind_on), on a node where no pattern or role matches an interface.
    pub fn bind<'a>(
        pipeline: &PipelineName,
        spec: &P4PipelineSpec,
        pods: impl IntoIterator<Item = &'a Pod>,
        previous: &PortNumbers,
    ) -> Self {
        Self::bind_on(&Host::default(), pipeline, spec, pods, previous)
    }

    /// `spec` has passed `check_pipeline`. Of `pods`, only those that a port selects count.
    pub fn bind_on<'a>(
        host: &Host,
        pipeline: &PipelineName,
        spec: &P4PipelineSpec,
        pods: impl IntoIterator<Item = &'a Pod>,
        previous: &PortNumbers,
    ) -> Self {
        let mut local_pods: Vec<&Pod> = pods.into_iter().filter(|pod| !pod.attachments.is_empty()).collect();
        local_pods.sort_by_key(|pod| pod.precedence());

        let (instances, problem) = selection::instances(&pipeline.namespace, spec, &local_pods, host);
        let ids = previous.assign(&instances);

        let by_name = spec.ports.iter().map(|port| (port.name.clone(), None)).collect();
        let mut ports = Self { pipeline: pipeline.clone(), problem, by_name, ..Self::default() };
        for (instance, id) in instances.iter().zip(ids) {
            ports.add(spec, instance, id);
        }
        ports
    }

    /// The number that `peer` gives to the other end of link `id`, if both ends name each other.
    pub fn far_end(&self, id: PortId, peer: &Self) -> Option<PortId> {
        let near = self.bindings.get(&id)?;
        let Endpoint::Link { pipeline, port } = &near.endpoint else { return None };

        let far = (*peer.by_name.get(port)?)?;
        let back = Endpoint::Link { pipeline: self.pipeline.clone(), port: near.port.clone() };
        (*pipeline == peer.pipeline && peer.bindings.get(&far)?.endpoint == back).then_some(far)
    }

    /// The port that `$(pod.port)` is for the pod with this UID.
    pub fn of_pod(&self, uid: &str) -> Option<PortId> {
        self.by_pod.get(uid).map(|port| port.id)
    }

    fn add(&mut self, spec: &P4PipelineSpec, instance: &PortInstance, id: PortId) {
        if let Some((pod, attachment)) = instance.pod {
            let new = PodPort { id, attachment };
            let first = self.by_pod.entry(pod.uid.clone()).or_insert(new);
            if new.attachment < first.attachment {
                *first = new;
            }
        }

        let name = &instance.port.name;
        self.by_name.entry(name.clone()).or_default().get_or_insert(id);
        self.numbers.record(instance, id);

        let endpoint = self.endpoint(spec, instance);
        self.bindings.insert(id, Binding { port: name.clone(), endpoint });
    }

    fn endpoint(&self, spec: &P4PipelineSpec, instance: &PortInstance) -> Endpoint {
        let port = instance.port;
        let interface = |name: &String, default_traffic, pod| Endpoint::Interface {
            name: name.clone(),
            traffic: port.traffic.unwrap_or(default_traffic),
            offloads: port.offloads,
            pod,
        };

        if let Some((pod, position)) = instance.pod {
            interface(&pod.attachments[position].host_interface, Traffic::Both, Some(pod.name_in(spec)))
        } else if let Some(name) = instance.host_interface {
            interface(name, Traffic::FromPort, None)
        } else if let Some(link) = &port.link {
            Endpoint::Link { pipeline: link_target(&self.pipeline, link), port: link.port.clone() }
        } else {
            Endpoint::Down
        }
    }
}
