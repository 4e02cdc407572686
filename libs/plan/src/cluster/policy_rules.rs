//! Turns NetworkPolicies into flat rules between identities, which one ternary table can hold.
//!
//! Say that this node runs pods of `db` and of `web`, and one policy lets `web` reach `db` on port 5432:
//!
//! ```text
//! subject  direction  peer  protocol  ports  verdict
//! db       ingress    web   TCP       5432   Allow
//! db       ingress    any   any       any    Deny     the policy isolates db
//! db       egress     any   any       any    Allow    no policy isolates it
//! web      ingress    any   any       any    Allow
//! web      egress     any   any       any    Allow
//! ```
//!
//! More replicas of either add no rule. What is not isolated gets a rule too, so that a program can deny whatever
//! has none, such as a pod whose labels have only just changed.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use p4k_crds::PolicyVerdict;

use super::network_policy::{Peer, Permission, PolicyPort};
use super::{NetworkPolicy, ObjectName};
use crate::{Identity, Pod, Protocol};

/// Peers times ports could otherwise exhaust an agent's memory.
const MAX_RULES_OF_A_SUBJECT: usize = 1 << 15;
const MAX_RULES: usize = 1 << 18;

/// A field that is `None` matches anything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PolicyRule {
    /// The policy that it comes from.
    pub origin: Arc<str>,
    /// The pods that it protects or confines.
    pub subject: Identity,
    pub is_egress: bool,
    pub peer: Option<Identity>,
    pub cidr: Option<IpNet>,
    pub protocol: Option<Protocol>,
    pub ports: Option<RangeInclusive<u16>>,
}

/// One pod for each identity.
type Representatives<'a> = BTreeMap<Identity, &'a Pod>;

/// Returns the rules for the `subjects` among `pods`, and whether there were too many for all to be returned.
/// Subjects with few rules come first, so that those with the most are the ones to suffer from a full table.
pub fn policy_rules<'a>(
    policies: &BTreeMap<ObjectName, NetworkPolicy>,
    subjects: impl Iterator<Item = &'a Pod>,
    pods: &[&Pod],
    verdict: PolicyVerdict,
) -> (Vec<PolicyRule>, bool) {
    let subjects: Representatives = subjects.map(|pod| (pod.identity, pod)).collect();
    let peers: Representatives = pods.iter().map(|pod| (pod.identity, *pod)).collect();

    let mut lists = Vec::new();
    for subject in subjects.values() {
        let first = ObjectName { namespace: subject.namespace.clone(), name: String::new() };
        let in_namespace =
            policies.range(first..).take_while(|(name, _)| name.namespace == subject.namespace);
        let selecting: Vec<_> = in_namespace
            .map(|(_, policy)| policy)
            .filter(|policy| policy.pods.matches(&subject.labels))
            .collect();

        for is_egress in [false, true] {
            lists.push(RuleMaker { subject, is_egress, peers: &peers }.rules(&selecting, verdict));
        }
    }
    lists.sort_by_key(Vec::len);

    let total: usize = lists.iter().map(Vec::len).sum();
    let is_cut = total > MAX_RULES || lists.iter().any(|rules| rules.len() == MAX_RULES_OF_A_SUBJECT);
    (lists.into_iter().flatten().take(MAX_RULES).collect(), is_cut)
}

/// Makes the rules of one subject in one direction.
struct RuleMaker<'a> {
    subject: &'a Pod,
    is_egress: bool,
    peers: &'a Representatives<'a>,
}

impl RuleMaker<'_> {
    fn rules(&self, selecting: &[&NetworkPolicy], verdict: PolicyVerdict) -> Vec<PolicyRule> {
        let mut isolating = selecting.iter().filter_map(|policy| {
            let permissions = if self.is_egress { &policy.egress } else { &policy.ingress };
            Some((*policy, permissions.as_ref()?))
        });

        match (verdict, isolating.clone().next()) {
            (PolicyVerdict::Deny, None) => Vec::new(),
            (PolicyVerdict::Deny, Some((policy, _))) => vec![self.everything(policy.title.clone())],
            (PolicyVerdict::Allow, None) => vec![self.everything("a pod that no policy isolates".into())],
            (PolicyVerdict::Allow, Some(_)) => {
                let allowed = isolating.by_ref().flat_map(|(policy, permissions)| {
                    permissions.iter().flat_map(move |permission| self.allowed_by(policy, permission))
                });
                allowed.take(MAX_RULES_OF_A_SUBJECT).collect()
            }
        }
    }

    fn everything(&self, origin: Arc<str>) -> PolicyRule {
        PolicyRule {
            origin,
            subject: self.subject.identity,
            is_egress: self.is_egress,
            ..PolicyRule::default()
        }
    }

    fn allowed_by(
        &self,
        policy: &NetworkPolicy,
        permission: &Permission,
    ) -> impl Iterator<Item = PolicyRule> {
        let for_peers = permission.peers.iter().flat_map(move |peer| self.for_peer(policy, peer));

        for_peers.flat_map(move |rule| {
            permission.ports.iter().flat_map(move |port| self.on_port(rule.clone(), port))
        })
    }

    fn for_peer(&self, policy: &NetworkPolicy, peer: &Peer) -> Vec<PolicyRule> {
        let rule = self.everything(policy.title.clone());

        match peer {
            Peer::Anyone => vec![rule],
            Peer::Block(cidr) => vec![PolicyRule { cidr: Some(*cidr), ..rule }],
            Peer::Pods { namespaces, pods } => {
                let is_in_namespace = |pod: &Pod| match namespaces {
                    Some(selector) => {
                        pod.namespace_labels.as_ref().is_some_and(|labels| selector.matches(labels))
                    }
                    None => pod.namespace == policy.name.namespace,
                };

                let selected =
                    self.peers.values().filter(|pod| is_in_namespace(pod) && pods.matches(&pod.labels));
                selected.map(|pod| PolicyRule { peer: Some(pod.identity), ..rule.clone() }).collect()
            }
        }
    }

    fn on_port(&self, rule: PolicyRule, port: &PolicyPort) -> Vec<PolicyRule> {
        let (protocol, name) = match port {
            PolicyPort::Any => return vec![rule],
            PolicyPort::Numbered(protocol, ports) => {
                return vec![PolicyRule { protocol: Some(*protocol), ports: Some(ports.clone()), ..rule }];
            }
            PolicyPort::Named(protocol, name) => (*protocol, name),
        };

        // A name means whatever number the pod that accepts the connection gives it.
        let servers: Vec<&Pod> = match rule.peer {
            _ if !self.is_egress => vec![self.subject],
            Some(peer) => self.peers.get(&peer).copied().into_iter().collect(),
            None => self.peers.values().copied().collect(),
        };

        let mut rules = Vec::new();
        for server in servers {
            let ports = server.container_ports.iter();
            for named in ports.filter(|port| port.protocol == protocol && port.name.as_ref() == Some(name)) {
                rules.push(PolicyRule {
                    peer: if self.is_egress { Some(server.identity) } else { rule.peer },
                    protocol: Some(protocol),
                    ports: Some(named.port..=named.port),
                    ..rule.clone()
                });
            }
        }
        rules
    }
}
