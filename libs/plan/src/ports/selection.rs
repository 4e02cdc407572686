//! Which pods, and which of their interfaces, each port gets.

use std::collections::BTreeSet;

use p4k_artifact::PortId;
use p4k_artifact::ports::CPU;
use p4k_crds::{P4PipelineSpec, Port};

use crate::cluster::is_interface_selector;
use crate::namespaces::is_in_selected_namespace;
use crate::{Host, Pod, Problem, Reason};

pub const CPU_PORT: &str = "cpu";

/// One thing that needs a port number: an interface, a link, or a port that has no pod.
pub struct PortInstance<'a> {
    pub port: &'a Port,
    /// The number that the spec gives it. Only a port's first instance can have one.
    pub given_id: Option<PortId>,
    /// The pod, and the interface's position in `Pod::attachments`.
    pub pod: Option<(&'a Pod, usize)>,
    pub host_interface: Option<&'a String>,
}

/// Whether a pipeline in `namespace` attaches to `pod` once it has an interface.
pub fn selects(namespace: &str, spec: &P4PipelineSpec, pod: &Pod) -> bool {
    spec.ports.iter().any(|port| port_selects(namespace, port, pod))
}

/// Whether this port of a pipeline in `namespace` selects `pod`, even if an earlier port does too.
pub fn port_selects(namespace: &str, port: &Port, pod: &Pod) -> bool {
    port.selects_pods()
        && !pod.is_p4k
        && is_in_selected_namespace(namespace, port.namespace_selector.as_ref(), pod)
        && port.pod_selector.as_ref().is_none_or(|selector| selector.matches(&pod.labels))
}

/// Gives each interface to the first port that selects it. `pods` are in order of precedence.
///
/// The problem is about the first port that has an id and several pods.
pub fn instances<'a>(
    namespace: &str,
    spec: &'a P4PipelineSpec,
    pods: &[&'a Pod],
    host: &'a Host,
) -> (Vec<PortInstance<'a>>, Option<Problem>) {
    let mut taken: BTreeSet<&String> =
        spec.ports.iter().filter_map(|port| port.host_interface.as_ref()).collect();
    let mut instances = Vec::new();
    let mut problem = None;

    for (index, port) in spec.ports.iter().enumerate() {
        let mut unused_id = given_id(port);
        let mut pod_with_id: Option<&Pod> = None;

        for name in host_interfaces(port, host, &mut taken) {
            instances.push(PortInstance {
                port,
                given_id: unused_id.take(),
                pod: None,
                host_interface: Some(name),
            });
        }

        for &pod in pods.iter().filter(|pod| port_selects(namespace, port, pod)) {
            for (position, attachment) in pod.attachments.iter().enumerate() {
                let is_wanted =
                    port.pod_interface.as_ref().is_none_or(|name| *name == attachment.pod_interface);
                if !is_wanted || !taken.insert(&attachment.host_interface) {
                    continue;
                }

                match pod_with_id {
                    None if unused_id.is_some() => pod_with_id = Some(pod),
                    // A terminating pod beside its replacement is no mistake.
                    Some(first) if first.uid != pod.uid && !pod.terminating => {
                        problem.get_or_insert_with(|| {
                            ambiguous(index, &first.name_in(spec), &pod.name_in(spec))
                        });
                    }
                    _ => {}
                }
                let pod = Some((pod, position));
                instances.push(PortInstance { port, given_id: unused_id.take(), pod, host_interface: None });
            }
        }

        // A port with an id keeps it even on a node that has none of its pods.
        if unused_id.is_some() || port.link.is_some() {
            instances.push(PortInstance { port, given_id: unused_id, pod: None, host_interface: None });
        }
    }

    (instances, problem)
}

/// A pattern or a role that matches nothing stands for itself, and so is reported as a missing interface.
fn host_interfaces<'a>(port: &'a Port, host: &'a Host, taken: &mut BTreeSet<&'a String>) -> Vec<&'a String> {
    let Some(written) = &port.host_interface else { return Vec::new() };

    let matched = if is_interface_selector(written) { host.select(written) } else { BTreeSet::new() };
    if matched.is_empty() {
        return vec![written];
    }
    matched.into_iter().filter(|name| taken.insert(name)).collect()
}

fn given_id(port: &Port) -> Option<PortId> {
    let id = port.id.and_then(|id| u32::try_from(id.0).ok()).map(PortId);
    id.or((port.name == CPU_PORT).then_some(CPU))
}

fn ambiguous(index: usize, first: &str, second: &str) -> Problem {
    let message = format!(
        "it selects pods {first} and {second} on one node, so {first} has the port's id and {second} an \
         assigned one; narrow it, or remove the id"
    );
    Problem::new(Reason::AmbiguousPort, format!("spec.ports[{index}].podSelector"), message)
}
