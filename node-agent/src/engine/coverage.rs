//! Which of the pods that a pipeline selects on this node have traffic that it does not see, and why.

use std::collections::BTreeMap;

use p4k_artifact::PortId;
use p4k_crds::{self as crds, P4PipelineSpec, Port, UncoveredPod};
use p4k_datapath::PortStatus;
use p4k_plan::{Endpoint, Pod, Ports, port_selects};

/// These keep a node's report small, however many pods it has.
const MAX_REPORTED_PODS: usize = 3;
const MAX_MESSAGE_CHARS: usize = 600;

/// How many of this node's pods a pipeline selects, and which of them have traffic that it misses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub selected: usize,
    /// In order of namespace and name.
    pub uncovered: Vec<UncoveredPod>,
}

/// Compares the pods that a pipeline selects with the ports that the kernel has attached.
pub struct CoverageCheck<'a> {
    namespace: &'a str,
    spec: &'a P4PipelineSpec,
    /// By the name of the node's interface. Absent while no revision runs.
    statuses: Option<BTreeMap<&'a str, &'a PortStatus>>,
}

/// Why a port misses traffic of a pod that it selects.
#[derive(Debug, PartialEq, Eq)]
pub enum Gap<'a> {
    NotRunning,
    NoVeth,
    InterfaceMissing(&'a str),
    NotAVeth(&'a str),
    Failed(&'a str),
    NotAttachedYet,
}

impl<'a> CoverageCheck<'a> {
    pub fn running(
        spec: &'a P4PipelineSpec,
        ports: &'a Ports,
        statuses: &'a BTreeMap<PortId, PortStatus>,
    ) -> Self {
        let by_interface = ports.bindings.iter().filter_map(|(id, binding)| match &binding.endpoint {
            Endpoint::Interface { name, .. } => Some((name.as_str(), statuses.get(id)?)),
            _ => None,
        });

        Self { namespace: &ports.pipeline.namespace, spec, statuses: Some(by_interface.collect()) }
    }

    pub fn not_running(namespace: &'a str, spec: &'a P4PipelineSpec) -> Self {
        Self { namespace, spec, statuses: None }
    }

    /// `pods` are this node's, and `before` is the last coverage of the same revision. There is no coverage where
    /// no port selects pods.
    pub fn assess(&self, pods: &[&'a Pod], before: Option<&Coverage>) -> Option<Coverage> {
        if !self.spec.selects_pods() {
            return None;
        }

        let mut coverage = Coverage::default();
        for pod in pods.iter().filter(|pod| p4k_plan::selects(self.namespace, self.spec, pod)) {
            let gaps: Vec<_> = self.gaps(pod).collect();
            let reportable = gaps.iter().find(|(_, gap)| is_reportable(pod, gap));
            let uncovered = reportable.map(|(port, gap)| self.explain(pod, port, gap));
            let uncovered = uncovered.or_else(|| before?.carried_over(pod).cloned());

            coverage.selected += usize::from(gaps.is_empty() || uncovered.is_some());
            coverage.uncovered.extend(uncovered);
        }

        coverage.uncovered.sort_by(|a, b| (&a.namespace, &a.name).cmp(&(&b.namespace, &b.name)));
        Some(coverage)
    }

    /// The first gap of each port that selects `pod`.
    pub fn gaps(&self, pod: &'a Pod) -> impl Iterator<Item = (&'a Port, Gap<'a>)> {
        let ports = self.spec.ports.iter().filter(|port| port_selects(self.namespace, port, pod));

        ports.filter_map(|port| Some((port, self.gap(port, pod)?)))
    }

    fn gap(&self, port: &'a Port, pod: &'a Pod) -> Option<Gap<'a>> {
        let Some(statuses) = &self.statuses else { return Some(Gap::NotRunning) };
        if pod.attachments.is_empty() {
            return Some(Gap::NoVeth);
        }

        let is_wanted = |name: &String| port.pod_interface.as_ref().is_none_or(|wanted| wanted == name);
        let veths: Vec<_> = pod.attachments.iter().filter(|veth| is_wanted(&veth.pod_interface)).collect();
        for veth in &veths {
            match statuses.get(veth.host_interface.as_str()) {
                Some(PortStatus::Tc { .. } | PortStatus::Xdp) => {}
                Some(PortStatus::Failed(why)) => return Some(Gap::Failed(why)),
                _ => return Some(Gap::NotAttachedYet),
            }
        }

        if let Some(name) = pod.other_interfaces.iter().find(|name| is_wanted(name)) {
            return Some(Gap::NotAVeth(name));
        }
        port.pod_interface.as_deref().filter(|_| veths.is_empty()).map(Gap::InterfaceMissing)
    }

    fn explain(&self, pod: &Pod, port: &Port, gap: &Gap) -> UncoveredPod {
        let name = pod.name_in(self.spec);
        let at = format!("port {}, pod {name}", port.name);

        let (reason, message) = match gap {
            Gap::NotRunning => (UncoveredPod::NOT_RUNNING, format!("no revision runs for pod {name}")),
            Gap::NoVeth => (UncoveredPod::NO_VETH, format!("no veth leads to pod {name}")),
            Gap::InterfaceMissing(wanted) => {
                (UncoveredPod::INTERFACE_MISSING, format!("{at}: {}", missing_interface_message(pod, wanted)))
            }
            Gap::NotAVeth(interface) => {
                (UncoveredPod::NOT_A_VETH, format!("{at}: its interface {interface} is not a veth"))
            }
            Gap::Failed(why) => (UncoveredPod::ATTACH_FAILED, format!("{at}: {why}")),
            Gap::NotAttachedYet => (UncoveredPod::ATTACH_FAILED, format!("{at}: it is not attached yet")),
        };

        UncoveredPod {
            namespace: pod.namespace.clone(),
            name: pod.name.clone(),
            reason: reason.into(),
            message: message.chars().take(MAX_MESSAGE_CHARS).collect(),
        }
    }
}

impl Coverage {
    pub fn covered(&self) -> usize {
        self.selected.saturating_sub(self.uncovered.len())
    }

    /// A pod that the CNI plugin refuses has no interface between the kubelet's attempts to start it. Its last
    /// cause is kept meanwhile, so that the report does not flap.
    fn carried_over(&self, pod: &Pod) -> Option<&UncoveredPod> {
        let is_between_attempts = pod.attachments.is_empty() && !pod.terminating;
        let last =
            self.uncovered.iter().find(|last| last.namespace == pod.namespace && last.name == pod.name)?;

        (is_between_attempts && last.is_lasting()).then_some(last)
    }

    pub fn report(&self) -> crds::Coverage {
        crds::Coverage {
            selected: self.selected as i64,
            covered: self.covered() as i64,
            uncovered: self.uncovered.iter().take(MAX_REPORTED_PODS).cloned().collect(),
        }
    }
}

/// Some gaps are normal: a starting pod has yet to get its interfaces, and a terminating one loses them.
fn is_reportable(pod: &Pod, gap: &Gap) -> bool {
    let has_started = !pod.ips.is_empty();

    match gap {
        Gap::Failed(_) => true,
        _ if pod.terminating => false,
        Gap::NotAVeth(_) => true,
        Gap::InterfaceMissing(name) => has_started || !may_come_later(pod, name),
        Gap::NotRunning | Gap::NoVeth | Gap::NotAttachedYet => has_started,
    }
}

/// Whether a starting pod may still get `interface`.
///
/// A second network's plugins run only after the first's have returned. A pod may also get networks that it does
/// not ask for: Multus names those `net1`, `net2` and so on, and containerd `eth1`, `eth2`.
pub fn may_come_later(pod: &Pod, interface: &str) -> bool {
    let number = interface.strip_prefix("net").or(interface.strip_prefix("eth"));

    pod.has_more_networks || number.is_some_and(|number| number.parse::<u32>().is_ok())
}

pub fn missing_interface_message(pod: &Pod, wanted: &str) -> String {
    let veths: Vec<_> = pod.attachments.iter().map(|veth| veth.pod_interface.as_str()).collect();

    format!("podInterface is {wanted}, but the pod has no such veth, only {}", veths.join(", "))
}

#[cfg(test)]
mod tests {
    use p4k_plan::{Attachment, PipelineName, PortNumbers};
    use serde_json::json;

    use super::*;

    fn pod(name: &str, veths: &[&str]) -> Pod {
        let attachment = |veth: &&str| Attachment {
            host_interface: format!("{name}-{veth}"),
            pod_interface: veth.to_string(),
            ..Attachment::default()
        };

        Pod {
            namespace: "shop".into(),
            name: name.into(),
            uid: name.into(),
            ips: vec![[10, 0, 0, 1].into()],
            attachments: veths.iter().map(attachment).collect(),
            ..Pod::default()
        }
    }

    /// The kernel attaches every port but those of a pod named `failed`.
    fn assess(pod_interface: Option<&str>, pods: &[Pod]) -> Coverage {
        assess_after(None, pod_interface, pods)
    }

    fn assess_after(before: Option<&Coverage>, pod_interface: Option<&str>, pods: &[Pod]) -> Coverage {
        let port = json!({"name": "pods", "podSelector": {}, "podInterface": pod_interface});
        let spec = serde_json::from_value(json!({"source": {}, "ports": [port]})).unwrap();
        let ports = Ports::bind(&PipelineName::new("shop", "wall"), &spec, pods, &PortNumbers::default());

        let status = |id: &PortId| {
            let has_failed = ports.of_pod("failed") == Some(*id);
            (*id, if has_failed { PortStatus::Failed("no room".into()) } else { PortStatus::Xdp })
        };
        let statuses = ports.bindings.keys().map(status).collect();

        CoverageCheck::running(&spec, &ports, &statuses).assess(&Vec::from_iter(pods), before).unwrap()
    }

    fn messages(coverage: &Coverage) -> Vec<&str> {
        coverage.uncovered.iter().map(|pod| pod.message.as_str()).collect()
    }

    #[test]
    fn each_uncovered_pod_has_its_cause_and_a_report_only_the_first_few() {
        let pods = [
            pod("typo", &["eth0"]),
            pod("fine", &["eth0", "net1"]),
            pod("failed", &["net1"]),
            pod("lost", &[]),
            Pod { other_interfaces: ["net1".into()].into(), ..pod("macvlan", &["eth0"]) },
            Pod { namespace: "other".into(), ..pod("foreign", &[]) },
        ];

        let coverage = assess(Some("net1"), &pods);

        let expected = [
            "port pods, pod failed: no room",
            "no veth leads to pod lost",
            "port pods, pod macvlan: its interface net1 is not a veth",
            "port pods, pod typo: podInterface is net1, but the pod has no such veth, only eth0",
        ];
        assert_eq!(messages(&coverage), expected);
        let report = coverage.report();
        assert_eq!((report.selected, report.covered, report.uncovered.len()), (5, 1, MAX_REPORTED_PODS));
    }

    #[test]
    fn an_interface_that_is_no_veth_counts_only_where_a_port_asks_for_it() {
        let pods = [Pod { other_interfaces: ["net1".into()].into(), ..pod("macvlan", &["eth0"]) }];

        assert_eq!([None, Some("eth0")].map(|interface| assess(interface, &pods).covered()), [0, 1]);
    }

    #[test]
    fn a_pod_may_lack_its_interfaces_while_it_starts_or_leaves() {
        let pods = [
            Pod { ips: Vec::new(), ..pod("starting", &["eth0"]) },
            Pod { terminating: true, ..pod("leaving", &[]) },
        ];

        assert_eq!(assess(Some("net1"), &pods), Coverage::default());
    }

    #[test]
    fn a_pod_that_is_kept_from_starting_stays_uncovered_between_attempts() {
        let starting = |veths| [Pod { ips: Vec::new(), ..pod("web", veths) }];

        let held = assess(Some("eht0"), &starting(&["eth0"]));

        assert_eq!((held.selected, held.covered()), (1, 0));
        assert_eq!(assess_after(Some(&held), Some("eht0"), &starting(&[])), held);
        assert_eq!(assess_after(Some(&held), Some("eht0"), &[]), Coverage::default());
    }
}
