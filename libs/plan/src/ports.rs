//! Binds a pipeline's ports to numbers, and to the interfaces and links of one node.

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::PortId;
use p4k_artifact::names::NameError;
use p4k_artifact::ports::CPU;
use p4k_crds::{Link, Offloads, P4PipelineSpec, Port, Traffic};
use serde::{Deserialize, Serialize};

use crate::namespaces::is_within;
use crate::{Attachment, PipelineName, Pod, Problem, Reason};

pub(crate) const CPU_PORT: &str = "cpu";

/// One pipeline's ports on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ports {
    pub pipeline: PipelineName,
    pub bindings: BTreeMap<PortId, Binding>,
    /// What to pass to the next `bind`, across restarts too, so that no interface changes its number.
    pub numbers: PortNumbers,
    /// Reported, but no obstacle to running.
    pub problem: Option<Problem>,
    /// What `$(port.NAME)` is, for each name.
    pub(crate) by_name: BTreeMap<String, Option<PortId>>,
    /// Each attached pod's first port and its position in `Pod::attachments`, by UID.
    pub(crate) by_pod: BTreeMap<String, (PortId, usize)>,
}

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

/// The numbers that were assigned rather than given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortNumbers(BTreeMap<String, PortId>);

/// Something that needs a number.
struct Claim<'a> {
    port: &'a Port,
    given: Option<PortId>,
    pod: Option<(&'a Pod, usize)>,
}

impl Ports {
    /// `spec` has passed `check_pipeline`. Of `pods`, only those that a port selects count.
    pub fn bind<'a>(
        pipeline: &PipelineName,
        spec: &P4PipelineSpec,
        pods: impl IntoIterator<Item = &'a Pod>,
        previous: &PortNumbers,
    ) -> Self {
        let reachable = |pod: &&Pod| !pod.attachments.is_empty();
        let mut pods: Vec<&Pod> = pods.into_iter().filter(reachable).collect();
        pods.sort_by_key(|pod| pod.seniority());
        let (claims, problem) = claims(&pipeline.namespace, spec, &pods);
        let by_name = spec.ports.iter().map(|port| (port.name.clone(), None)).collect();
        let mut ports = Self { pipeline: pipeline.clone(), problem, by_name, ..Self::default() };
        for (claim, id) in claims.iter().zip(number(&claims, previous)) {
            ports.add(spec, claim, id);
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
        self.by_pod.get(uid).map(|(id, _)| *id)
    }

    fn add(&mut self, spec: &P4PipelineSpec, claim: &Claim, id: PortId) {
        let port = claim.port;
        let interface = |name: &String, traffic, pod| Endpoint::Interface {
            name: name.clone(),
            traffic: port.traffic.unwrap_or(traffic),
            offloads: port.offloads,
            pod,
        };
        let endpoint = match (claim.pod, &port.host_interface, &port.link) {
            (Some((pod, at)), ..) => {
                let first = self.by_pod.entry(pod.uid.clone()).or_insert((id, at));
                if at < first.1 {
                    *first = (id, at);
                }
                interface(&pod.attachments[at].host_interface, Traffic::Both, Some(pod.name_in(spec)))
            }
            (_, Some(name), _) => interface(name, Traffic::FromPort, None),
            (.., Some(link)) => {
                Endpoint::Link { pipeline: link_target(&self.pipeline, link), port: link.port.clone() }
            }
            _ => Endpoint::Down,
        };
        if claim.given.is_none() {
            self.numbers.0.insert(claim.key(), id);
        }
        self.by_name.entry(port.name.clone()).or_default().get_or_insert(id);
        self.bindings.insert(id, Binding { port: port.name.clone(), endpoint });
    }
}

impl Claim<'_> {
    fn key(&self) -> String {
        match self.pod {
            Some((pod, at)) => format!("pod/{}/{}", pod.uid, pod.attachments[at].pod_interface),
            None => format!("port/{}", self.port.name),
        }
    }
}

/// Whether a pipeline in `namespace` attaches to `pod` once it has an interface.
pub fn selects(namespace: &str, spec: &P4PipelineSpec, pod: &Pod) -> bool {
    spec.ports.iter().any(|port| port_selects(namespace, port, pod))
}

/// Whether this port of a pipeline in `namespace` selects `pod`, even if an earlier port does too.
pub fn port_selects(namespace: &str, port: &Port, pod: &Pod) -> bool {
    port.selects_pods()
        && !pod.is_p4k
        && is_within(namespace, port.namespace_selector.as_ref(), pod)
        && port.pod_selector.as_ref().is_none_or(|selector| selector.matches(&pod.labels))
}

/// Fails at the first link whose other end, found through `peers`, does not name it in return.
pub fn check_links<'a>(
    pipeline: &PipelineName,
    spec: &P4PipelineSpec,
    peers: impl Fn(&PipelineName) -> Option<&'a P4PipelineSpec>,
) -> Result<(), Problem> {
    for (index, port) in spec.ports.iter().enumerate() {
        let Some(link) = &port.link else { continue };
        let target = link_target(pipeline, link);
        let peer = peers(&target);
        let far = peer.and_then(|peer| peer.ports.iter().find(|far| far.name == link.port));
        let back = far.and_then(|far| far.link.as_ref());
        if back.is_some_and(|back| link_target(&target, back) == *pipeline && back.port == port.name) {
            continue;
        }
        // What another namespace holds is none of this one's business.
        let message = match (target.namespace == pipeline.namespace, peer, far) {
            (true, None, _) => format!("there is no valid P4Pipeline {}", link.pipeline),
            (true, Some(peer), None) => {
                let names = peer.ports.iter().map(|port| port.name.as_str());
                format!("P4Pipeline {}: {}", link.pipeline, NameError::unknown("port", &link.port, names))
            }
            _ => format!(
                "port {} of P4Pipeline {target} must have link: {{namespace: {}, pipeline: {}, port: {}}}",
                link.port, pipeline.namespace, pipeline.name, port.name
            ),
        };
        return Err(Problem::new(Reason::LinkRefused, format!("spec.ports[{index}].link"), message));
    }
    Ok(())
}

pub(crate) fn link_target(from: &PipelineName, link: &Link) -> PipelineName {
    PipelineName::new(link.namespace.as_ref().unwrap_or(&from.namespace), &link.pipeline)
}

fn claims<'a>(
    namespace: &str,
    spec: &'a P4PipelineSpec,
    pods: &[&'a Pod],
) -> (Vec<Claim<'a>>, Option<Problem>) {
    let mut taken: BTreeSet<&String> =
        spec.ports.iter().filter_map(|port| port.host_interface.as_ref()).collect();
    let (mut claims, mut problem) = (Vec::new(), None);
    for (index, port) in spec.ports.iter().enumerate() {
        let given = port.id.and_then(|id| u32::try_from(id.0).ok()).map(PortId);
        let mut given = given.or((port.name == CPU_PORT).then_some(CPU));
        let mut holder: Option<&Pod> = None;
        let selected = |pod: &&&Pod| port_selects(namespace, port, pod);
        let wanted = |attachment: &Attachment| {
            port.pod_interface.as_ref().is_none_or(|name| *name == attachment.pod_interface)
        };
        for pod in pods.iter().filter(selected) {
            for (at, attachment) in pod.attachments.iter().enumerate() {
                if !wanted(attachment) || !taken.insert(&attachment.host_interface) {
                    continue;
                }
                match holder {
                    None if given.is_some() => holder = Some(pod),
                    Some(first) if first.uid != pod.uid && !pod.terminating => {
                        problem.get_or_insert_with(|| {
                            ambiguous(index, &first.name_in(spec), &pod.name_in(spec))
                        });
                    }
                    _ => {}
                }
                claims.push(Claim { port, given: given.take(), pod: Some((pod, at)) });
            }
        }
        if given.is_some() || !port.selects_pods() {
            claims.push(Claim { port, given, pod: None });
        }
    }
    (claims, problem)
}

fn ambiguous(index: usize, first: &str, second: &str) -> Problem {
    let message = format!(
        "it selects pods {first} and {second} on one node, so {first} has the port's id and {second} an assigned one; narrow it, or remove the id"
    );
    Problem::new(Reason::AmbiguousPort, format!("spec.ports[{index}].podSelector"), message)
}

fn number(claims: &[Claim], previous: &PortNumbers) -> Vec<PortId> {
    let mut used: BTreeSet<PortId> = claims.iter().filter_map(|claim| claim.given).collect();
    let mut keep = |claim: &Claim| previous.0.get(&claim.key()).copied().filter(|id| used.insert(*id));
    let kept: Vec<Option<PortId>> = claims.iter().map(|claim| claim.given.or_else(|| keep(claim))).collect();
    // A number that is being freed now may still be in frames on their way, so it is not handed straight on.
    used.extend(previous.0.values());
    let mut free = (1..).map(PortId).filter(|id| !used.contains(id));
    kept.into_iter().filter_map(|id| id.or_else(|| free.next())).collect()
}
