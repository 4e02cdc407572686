//! `$(…)` references, and the expansion of `forEachPod`.

use std::borrow::Cow;
use std::fmt::Display;

use p4k_artifact::interface::{Field, Key};
use p4k_artifact::names::{NameError, quote};
use p4k_artifact::state::Match;
use p4k_artifact::{PortId, Value, ValueError, ports};
use p4k_crds::{ForEachPod, Scalar};

use super::Resolver;
use crate::site::{Answer, PodValues, Question};
use crate::spec::check_selector;
use crate::{HostAccess, Problem, Reason};

/// The ports that go by name, with their numbers in PSA and in v1model's nine bits.
const SPECIAL_PORTS: [(&str, PortId, Option<u16>); 3] = [
    ("PSA_PORT_CPU", ports::CPU, Some(510)),
    ("PSA_PORT_RECIRCULATE", ports::RECIRCULATE, None),
    ("P4K_PORT_FLOOD", ports::FLOOD, Some(509)),
];
const REFERENCES: [&str; 6] = ["port.NAME", "node.ip", "pod.ip", "pod.ipv6", "pod.mac", "pod.port"];

/// Why an item gives nothing.
pub enum Fault {
    /// A reference has no value here, which is no mistake.
    NoValue,
    Wrong(Problem),
}

impl From<Problem> for Fault {
    fn from(problem: Problem) -> Self {
        Self::Wrong(problem)
    }
}

/// What references mean within one item.
pub struct Scope<'r, 'a, 'site> {
    resolver: &'r mut Resolver<'a, 'site>,
    pod: Option<&'r PodValues>,
    /// Every reference is a zero of its type, which finds the mistakes that do not depend on the site.
    trial: bool,
    needs_attachment: bool,
}

impl Resolver<'_, '_> {
    /// What `item`, written at `path`, gives here: one result for each pod that `each` selects, else one or none.
    pub(super) fn expand<T>(
        &mut self,
        path: impl Display,
        each: Option<&ForEachPod>,
        item: impl Fn(&mut Scope) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Problem> {
        let Some(each) = each else {
            return match item(&mut self.scope(None, false)) {
                Ok(result) => Ok(vec![result]),
                Err(fault) => {
                    self.try_out(None, &item).map_err(|problem| problem.under(&path))?;
                    self.skip(fault, path);
                    Ok(Vec::new())
                }
            };
        };
        let attached = self
            .check_for_each(each)
            .and_then(|()| self.try_out(Some(&PodValues::default()), &item))
            .map_err(|problem| problem.under(&path))?;
        let answer = self.ask(Question::Pods { each: each.clone(), attached });
        let Answer::Pods(pods) = &*answer else { return Ok(Vec::new()) };
        if !self.budget.spend(pods.len()) {
            let message =
                format!("the pipeline's objects expand more than {} times in all", self.budget.limit);
            self.skip(Problem::invalid("forEachPod", message).into(), path);
            return Ok(Vec::new());
        }
        let for_pod =
            |pod| item(&mut self.scope(Some(pod), false)).map_err(|fault| self.skip(fault, &path)).ok();
        Ok(pods.iter().filter_map(for_pod).collect())
    }

    fn check_for_each(&mut self, each: &ForEachPod) -> Result<(), Problem> {
        check_selector("forEachPod", Some(&each.pod_selector()))?;
        let Some(selector) = &each.namespace_selector else { return Ok(()) };

        let field = "forEachPod.namespaceSelector";
        check_selector(field, Some(selector))?;

        let access = match *self.ask(Question::HostAccess) {
            Answer::HostAccess(access) => access,
            _ => HostAccess::Denied,
        };
        access.permit(self.oracle.namespace(), field)
    }

    /// Returns whether the item needs its pod to be attached.
    fn try_out<T>(
        &mut self,
        pod: Option<&PodValues>,
        item: impl Fn(&mut Scope) -> Result<T, Fault>,
    ) -> Result<bool, Problem> {
        let mut scope = self.scope(pod, true);
        match item(&mut scope) {
            Err(Fault::Wrong(problem)) => Err(problem),
            _ => Ok(scope.needs_attachment),
        }
    }

    fn skip(&mut self, fault: Fault, path: impl Display) {
        if let Fault::Wrong(problem) = fault {
            self.skipped
                .get_or_insert_with(|| Problem { reason: Reason::BadReference, ..problem.under(path) });
        }
    }
}

impl<'a, 'site> Resolver<'a, 'site> {
    fn scope<'r>(&'r mut self, pod: Option<&'r PodValues>, trial: bool) -> Scope<'r, 'a, 'site> {
        Scope { resolver: self, pod, trial, needs_attachment: false }
    }
}

impl Scope<'_, '_, '_> {
    pub fn value(&mut self, path: impl Display, field: &Field, text: &Scalar) -> Result<Value, Fault> {
        let expanded = self.substitute(&path, field, &text.0)?;
        field.parse(&expanded).map_err(|error| refusal(path, text, &expanded, error))
    }

    pub fn matched(&mut self, path: impl Display, key: &Key, text: &Scalar) -> Result<Match, Fault> {
        let expanded = self.substitute(&path, &key.field, &text.0)?;
        match key.parse(&expanded) {
            // `$(node.ip)/24` can only mean that address's network.
            Err(
                ValueError::HostBits { network: meant, .. } | ValueError::OutsideMask { masked: meant, .. },
            ) if expanded != text.0 => key.parse(&meant),
            // A trial's zeros say nothing about the order of the real bounds.
            Err(error @ ValueError::EmptyRange(_)) if self.trial && expanded != text.0 => {
                key.wildcard().ok_or(error)
            }
            other => other,
        }
        .map_err(|error| refusal(path, text, &expanded, error))
    }

    fn substitute<'t>(
        &mut self,
        path: impl Display,
        field: &Field,
        text: &'t str,
    ) -> Result<Cow<'t, str>, Fault> {
        if let Some((_, id, _)) = SPECIAL_PORTS.iter().find(|(name, ..)| *name == text) {
            return Ok(port_number(*id, field).into());
        }
        let (mut expanded, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once("$(") {
            let wrong = |message| Problem::invalid(path.to_string(), message);
            let (name, after) =
                after.split_once(')').ok_or_else(|| wrong(format!("{} lacks a `)`", quote(text))))?;
            expanded += before;
            expanded += &self.reference(name.trim(), field).map_err(wrong)?.ok_or(Fault::NoValue)?;
            rest = after;
        }
        Ok(if expanded.is_empty() { text.into() } else { (expanded + rest).into() })
    }

    fn reference(&mut self, name: &str, field: &Field) -> Result<Option<String>, String> {
        let pod = || self.pod.ok_or_else(|| format!("$({name}) needs forEachPod"));
        let wants_ipv6 = field.width == 128;
        let (value, zero) = match name {
            "pod.ip" => (pod()?.ipv4.map(|ip| ip.to_string()), "0.0.0.0"),
            "pod.ipv6" => (pod()?.ipv6.map(|ip| ip.to_string()), "::"),
            "pod.port" => (pod()?.attachment.map(|(port, _)| port_number(port, field)), "0"),
            "pod.mac" => {
                let mac = pod()?.attachment.map(|(_, mac)| mac.map(|byte| format!("{byte:02x}")).join(":"));
                (mac, "00:00:00:00:00:00")
            }
            "node.ip" => {
                let Answer::Addresses(ips) = &*self.resolver.ask(Question::NodeAddresses) else {
                    return Ok(None);
                };
                let ip = ips.iter().find(|ip| ip.is_ipv6() == wants_ipv6);
                (ip.map(ToString::to_string), if wants_ipv6 { "::" } else { "0.0.0.0" })
            }
            _ => (self.port(name, field)?, "0"),
        };
        self.needs_attachment |= matches!(name, "pod.port" | "pod.mac");
        Ok(if self.trial { Some(zero.into()) } else { value })
    }

    fn port(&mut self, reference: &str, field: &Field) -> Result<Option<String>, String> {
        let unknown = || NameError::unknown("reference", reference, REFERENCES).to_string();
        let name = reference.strip_prefix("port.").ok_or_else(unknown)?;
        match &*self.resolver.ask(Question::Port(name.into())) {
            Answer::OtherPorts(names) => {
                Err(NameError::unknown("port", name, names.iter().map(String::as_str)).to_string())
            }
            Answer::Port(Some(id)) => Ok(Some(port_number(*id, field))),
            _ => Ok(None),
        }
    }
}

fn port_number(id: PortId, field: &Field) -> String {
    let narrow = SPECIAL_PORTS.iter().find(|(_, special, _)| *special == id && field.width == 9);
    narrow.and_then(|(.., number)| *number).map_or(id.0, u32::from).to_string()
}

fn refusal(path: impl Display, written: &Scalar, expanded: &str, error: ValueError) -> Fault {
    let origin = if written.0 == expanded { String::new() } else { format!("in {}, ", quote(&written.0)) };
    Problem::invalid(path.to_string(), format!("{origin}{error}")).into()
}
