//! Finds what an item is repeated for. Each pod, node, Service port and so on is a *subject* of the item.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use p4k_artifact::PortId;
use p4k_crds::{
    ForEachEndpoint, ForEachNode, ForEachPod, ForEachService, IpFamily, PolicyVerdict, RouteType, ServicePart,
};

use crate::cluster::{JoinedService, PolicyRule, ServiceEndpoint, ServicePort, policy_rules};
use crate::namespaces::is_in_selected_namespace;
use crate::{Cluster, ContainerPort, Endpoint, Identity, Node, ObjectName, PlanContext, Pod, Route};

/// Which subjects an item asks for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Selection {
    /// With `attached_only`, just the pods that have a port on this node.
    Pods {
        each: ForEachPod,
        attached_only: bool,
    },
    HostPorts(ForEachPod),
    Nodes(ForEachNode),
    /// Only with `with_endpoints` does a subject have its endpoints, and so change when they do.
    Services {
        each: ForEachService,
        with_endpoints: bool,
    },
    Endpoints(ForEachService, ForEachEndpoint),
    Routes(RouteType),
    PolicyRules(PolicyVerdict),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subjects {
    pub all: Vec<Subject>,
    /// Whether there are more, which would have taken too much memory.
    pub is_cut: bool,
}

/// All that references can read of one subject. Equal subjects resolve to equal entries.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Pod(PodValues),
    HostPort(Box<HostPortValues>),
    Node(Arc<Node>),
    Service(ServiceValues),
    Route(Box<RouteValues>),
    PolicyRule(Box<PolicyRule>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PodValues {
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
    /// Its port and its MAC address.
    pub attachment: Option<(PortId, [u8; 6])>,
    pub identity: Identity,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct HostPortValues {
    /// `NAMESPACE/NAME`.
    pub pod_name: String,
    pub pod: PodValues,
    pub port: ContainerPort,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ServiceValues {
    pub port: Arc<ServicePort>,
    /// The position of the external address or the source range, if the item is repeated for those.
    pub external_address: Option<usize>,
    pub source_range: Option<usize>,
    pub endpoint: Option<EndpointValues>,
    /// For the members of a group, which choose among them.
    pub endpoints: Option<Arc<[EndpointValues]>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct EndpointValues {
    pub endpoint: Arc<ServiceEndpoint>,
    pub is_local: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RouteValues {
    pub destination: IpNet,
    pub source: Option<IpAddr>,
    pub port: Option<PortId>,
}

impl Selection {
    /// Which Services it is about, if any.
    pub fn services(&self) -> Option<&ForEachService> {
        match self {
            Self::Services { each, .. } | Self::Endpoints(each, _) => Some(each),
            _ => None,
        }
    }
}

impl Subject {
    /// The Service that it is a part of.
    pub fn service(&self) -> Option<&ObjectName> {
        match self {
            Self::Service(values) => Some(&values.port.service.name),
            _ => None,
        }
    }

    /// How many items it can come to.
    pub fn expansions(&self) -> usize {
        match self {
            Self::Service(values) => 1 + values.endpoints().len(),
            _ => 1,
        }
    }

    /// How an entry's owner names it. The entries for pods and routes are simply their object's.
    pub fn title(&self) -> Option<String> {
        match self {
            Self::Pod(_) | Self::Route(_) => None,
            Self::HostPort(values) => Some(format!("a hostPort of pod {}", values.pod_name)),
            Self::Node(node) => Some(format!("node {}", node.name)),
            Self::PolicyRule(rule) => Some(rule.origin.to_string()),
            Self::Service(ServiceValues { port, endpoint: None, .. }) => {
                Some(format!("Service {}", port.name))
            }
            Self::Service(ServiceValues {
                port, endpoint: Some(EndpointValues { endpoint, .. }), ..
            }) => {
                let name = endpoint.pod.clone().unwrap_or_else(|| endpoint.ip.to_string());
                Some(format!("endpoint {name} of Service {}", port.name))
            }
        }
    }
}

impl ServiceValues {
    fn endpoints(&self) -> &[EndpointValues] {
        self.endpoints.as_deref().unwrap_or_default()
    }

    /// This port once for each endpoint that `each` takes.
    pub fn with_each_endpoint(&self, each: &ForEachEndpoint) -> impl Iterator<Item = Self> {
        let eligible = self.endpoints().iter().filter(|values| values.is_local || !each.local);
        let has_ready = |is_ipv6| {
            eligible.clone().any(|values| values.endpoint.is_ready && values.endpoint.ip.is_ipv6() == is_ipv6)
        };
        let falls_back = [false, true].map(|is_ipv6| each.or_terminating && !has_ready(is_ipv6));

        let is_taken = move |values: &&EndpointValues| {
            values.endpoint.is_ready || falls_back[usize::from(values.endpoint.ip.is_ipv6())]
        };
        eligible.filter(is_taken).map(|values| Self {
            port: self.port.clone(),
            endpoint: Some(values.clone()),
            endpoints: None,
            ..*self
        })
    }
}

pub struct SubjectFinder<'a> {
    pub context: PlanContext<'a>,
    pub cluster: &'a Cluster,
}

impl SubjectFinder<'_> {
    pub fn find(&self, selection: &Selection) -> Subjects {
        let all = match selection {
            Selection::Pods { each, attached_only } => {
                let pods = self.pods(each).into_iter().filter_map(|pod| self.pod_values(pod, *attached_only));
                pods.map(Subject::Pod).collect()
            }
            Selection::HostPorts(each) => self.host_ports(each),
            Selection::Nodes(each) => self.nodes(each),
            Selection::Services { .. } | Selection::Endpoints(..) => {
                self.service_subjects(selection, self.cluster.services.iter())
            }
            Selection::Routes(kind) => self.routes(*kind),
            Selection::PolicyRules(verdict) => return self.policy_rules(*verdict),
        };

        Subjects { all, is_cut: false }
    }

    /// The subjects that `selection` has among these Services.
    pub fn service_subjects<'s>(
        &self,
        selection: &Selection,
        among: impl IntoIterator<Item = &'s JoinedService>,
    ) -> Vec<Subject> {
        match selection {
            Selection::Services { each, with_endpoints } => {
                self.services(each, *with_endpoints, among).into_iter().map(Subject::Service).collect()
            }
            Selection::Endpoints(services, each) => {
                let services = self.services(services, true, among);
                services
                    .iter()
                    .flat_map(|service| service.with_each_endpoint(each))
                    .map(Subject::Service)
                    .collect()
            }
            _ => Vec::new(),
        }
    }

    /// The pipeline's.
    pub fn namespace(&self) -> &str {
        &self.context.ports.pipeline.namespace
    }

    /// In order of precedence.
    fn pods(&self, each: &ForEachPod) -> Vec<&Pod> {
        let selector = each.pod_selector();
        let is_selected = |pod: &&Pod| {
            is_in_selected_namespace(self.namespace(), each.namespace_selector.as_ref(), pod)
                && selector.matches(&pod.labels)
                && (!each.ready || pod.ready && !pod.terminating)
        };

        let mut pods: Vec<&Pod> = self.context.pods.iter().copied().filter(is_selected).collect();
        pods.sort_by_key(|pod| pod.precedence());
        pods
    }

    /// Returns `None` for a pod that has neither an address nor a port yet.
    fn pod_values(&self, pod: &Pod, attached_only: bool) -> Option<PodValues> {
        let bound = if attached_only { Some(self.context.ports.by_pod.get(&pod.uid)?) } else { None };
        let position = bound.map_or(0, |bound| bound.attachment);
        let attachment = pod.attachments.get(position);

        // For the primary interface the pod's status comes first, since all nodes see the same there. The
        // interface's own addresses fill in until the status has any.
        let local = attachment.map_or(&[][..], |attachment| &attachment.ips);
        let ips = if position == 0 { pod.ips.iter().chain(local) } else { local.iter().chain(&pod.ips) };

        let values = PodValues {
            ipv4: ips.clone().copied().find(IpAddr::is_ipv4),
            ipv6: ips.copied().find(IpAddr::is_ipv6),
            attachment: bound.zip(attachment).map(|(bound, attachment)| (bound.id, attachment.mac)),
            identity: pod.identity,
        };
        (values.ipv4.is_some() || values.ipv6.is_some() || values.attachment.is_some()).then_some(values)
    }

    fn host_ports(&self, each: &ForEachPod) -> Vec<Subject> {
        let mut subjects = Vec::new();
        for pod in self.pods(each) {
            let Some(values) = self.pod_values(pod, true) else { continue };

            for port in pod.container_ports.iter().filter(|port| port.host_port.is_some()) {
                let pod_name = format!("{}/{}", pod.namespace, pod.name);
                let values = HostPortValues { pod_name, pod: values.clone(), port: port.clone() };
                subjects.push(Subject::HostPort(Box::new(values)));
            }
        }
        subjects
    }

    fn nodes(&self, each: &ForEachNode) -> Vec<Subject> {
        let selector = each.selector();
        let excluded = self.context.node.filter(|_| each.exclude_self).map(|node| &node.name);

        let nodes = self.cluster.nodes.values();
        let selected = nodes.filter(|node| Some(&node.name) != excluded && selector.matches(&node.labels));
        selected.cloned().map(Subject::Node).collect()
    }

    fn services<'s>(
        &self,
        each: &ForEachService,
        with_endpoints: bool,
        among: impl IntoIterator<Item = &'s JoinedService>,
    ) -> Vec<ServiceValues> {
        let selector = each.selector();
        let is_in_namespace = |namespace: &String| match &each.namespace_selector {
            Some(selector) => {
                self.cluster.namespaces.get(namespace).is_some_and(|labels| selector.matches(labels))
            }
            None => namespace == self.namespace(),
        };
        let has_family =
            |ip: &IpAddr| each.ip_family.is_none_or(|family| ip.is_ipv6() == (family == IpFamily::V6));

        let selected = among.into_iter().filter(|joined| {
            let service = &joined.service;
            service.cluster_ips.iter().any(has_family)
                && (!each.local_traffic || service.is_external_local || service.is_internal_local)
                && selector.matches(&service.labels)
                && is_in_namespace(&service.name.namespace)
        });

        let mut found = Vec::new();
        for joined in selected.flat_map(|joined| &joined.ports) {
            let endpoints = joined.endpoints.iter().map(|endpoint| EndpointValues {
                is_local: self.context.node.is_some_and(|node| endpoint.is_on(node)),
                endpoint: endpoint.clone(),
            });
            let values = |external_address, source_range| ServiceValues {
                port: joined.port.clone(),
                external_address,
                source_range,
                endpoint: None,
                endpoints: with_endpoints.then(|| endpoints.clone().collect()),
            };

            let service = &joined.port.service;
            match each.per {
                ServicePart::Port => found.push(values(None, None)),
                ServicePart::ExternalAddress => {
                    found.extend((0..service.external_addresses.len()).map(|at| values(Some(at), None)));
                }
                ServicePart::SourceRange => {
                    found.extend((0..service.source_ranges.len()).map(|at| values(None, Some(at))));
                }
            }
        }

        // Several Services can claim one external address, and then the oldest gets it.
        if each.per == ServicePart::ExternalAddress {
            found.sort_by_key(|values| values.port.service.created);
        }
        found
    }

    /// The lowest metric comes first, since of entries with one key the first stays.
    fn routes(&self, kind: RouteType) -> Vec<Subject> {
        let port_of = |route: &Route| {
            let mut bindings = self.context.ports.bindings.iter();
            let found = bindings.find(|(_, binding)| {
                matches!(&binding.endpoint, Endpoint::Interface { name, pod: None, .. } if *name == route.interface)
            });
            found.map(|(id, _)| *id)
        };
        let is_taken = |route: &&Route| match kind {
            RouteType::Local => route.is_local,
            RouteType::Unicast => !route.is_local && port_of(route).is_some(),
        };

        let mut routes: Vec<_> = self.cluster.host.routes.iter().filter(is_taken).collect();
        routes.sort_by_key(|route| route.metric);

        let values = |route: &Route| RouteValues {
            destination: route.destination,
            source: route.source,
            port: port_of(route),
        };
        routes.into_iter().map(|route| Subject::Route(Box::new(values(route)))).collect()
    }

    fn policy_rules(&self, verdict: PolicyVerdict) -> Subjects {
        let pods = self.context.pods;
        let attached = pods.iter().copied().filter(|pod| self.context.ports.by_pod.contains_key(&pod.uid));
        let (rules, is_cut) = policy_rules(&self.cluster.policies, attached, pods, verdict);

        Subjects { all: rules.into_iter().map(|rule| Subject::PolicyRule(Box::new(rule))).collect(), is_cut }
    }
}
