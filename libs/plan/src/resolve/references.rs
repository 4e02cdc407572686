//! Parses values and matches, after replacing the `$(…)` references in them.

use std::borrow::Cow;
use std::fmt::Display;

use ipnet::IpNet;
use p4k_artifact::interface::{Field, FieldKind, Key};
use p4k_artifact::names::{NameError, quote};
use p4k_artifact::state::Match;
use p4k_artifact::{GroupId, Interface, PortId, Value, ValueError, ports};
use p4k_crds::{Number, Scalar};

use super::content::MAX_GIVEN_ID;
use super::values::{self, REFERENCES, Type};
use crate::Problem;
use crate::context::{Answer, Query, QueryRecorder};
use crate::spec::within;
use crate::subjects::{Selection, Subject};

const V1MODEL_PORT_WIDTH: u32 = 9;
const SPECIAL_PORTS: [SpecialPort; 3] = [
    SpecialPort { name: "PSA_PORT_CPU", id: ports::CPU, in_v1model: Some(510) },
    SpecialPort { name: "PSA_PORT_RECIRCULATE", id: ports::RECIRCULATE, in_v1model: None },
    SpecialPort { name: "P4K_PORT_FLOOD", id: ports::FLOOD, in_v1model: Some(509) },
];

/// A port that a spec can write by name.
struct SpecialPort {
    name: &'static str,
    id: PortId,
    /// Its number in v1model's narrower port fields.
    in_v1model: Option<u32>,
}

/// Why an item gives no result.
pub enum ItemError {
    /// A reference has no value on this node, as for a pod with no address yet. That is no mistake.
    NoValue,
    Invalid(Problem),
}

impl From<Problem> for ItemError {
    fn from(problem: Problem) -> Self {
        Self::Invalid(problem)
    }
}

/// What references mean within one item.
pub struct Scope<'s, 'a, 'context> {
    queries: &'s mut QueryRecorder<'a, 'context>,
    interface: &'a Interface,
    /// What the item is being repeated for.
    selection: Option<&'s Selection>,
    /// Absent without a `selection`, and in a dry run.
    subject: Option<&'s Subject>,
    /// In a dry run, every reference is a zero of its type.
    is_dry_run: bool,
    /// Whether the item has used a value that only a pod on this node has.
    pub needs_attachment: bool,
}

/// Whether `text` has a `$(…)` reference.
pub fn has_reference(text: &Scalar) -> bool {
    text.0.contains("$(")
}

impl<'s, 'a, 'context> Scope<'s, 'a, 'context> {
    pub fn new(
        queries: &'s mut QueryRecorder<'a, 'context>,
        interface: &'a Interface,
        selection: Option<&'s Selection>,
        subject: Option<&'s Subject>,
    ) -> Self {
        Self { queries, interface, selection, subject, is_dry_run: false, needs_attachment: false }
    }

    pub fn dry_run(
        queries: &'s mut QueryRecorder<'a, 'context>,
        interface: &'a Interface,
        selection: Option<&'s Selection>,
    ) -> Self {
        Self { is_dry_run: true, ..Self::new(queries, interface, selection, None) }
    }

    /// The title of the subject that the item is being repeated for.
    pub fn title(&self) -> Option<String> {
        self.subject?.title()
    }

    /// A group's id, written at `field` as a number or as `$(service.id)`.
    pub fn group_id(&mut self, field: &str, id: Number) -> Result<GroupId, ItemError> {
        if id != Number::SERVICE_ID {
            return Ok(GroupId(within(field, id, 0..=MAX_GIVEN_ID)?));
        }

        let number = Field { name: field.into(), width: 31, kind: FieldKind::Unsigned, type_name: None };
        let id = self.parse_value(field, &number, &Scalar("$(service.id)".into()))?;
        Ok(GroupId(id.limb(0) as u32))
    }

    pub fn parse_value(
        &mut self,
        path: impl Display,
        field: &Field,
        text: &Scalar,
    ) -> Result<Value, ItemError> {
        let expanded = self.substitute(&path, field, &text.0)?;
        field.parse(&expanded).map_err(|error| invalid_value(path, text, &expanded, error))
    }

    pub fn parse_match(&mut self, path: impl Display, key: &Key, text: &Scalar) -> Result<Match, ItemError> {
        let expanded = self.substitute(&path, &key.field, &text.0)?;
        let was_substituted = expanded != text.0;

        let parsed = match key.parse(&expanded) {
            // `$(node.ip)/24` can only mean that address's network.
            Err(
                ValueError::HostBits { network: meant, .. } | ValueError::OutsideMask { masked: meant, .. },
            ) if was_substituted => key.parse(&meant),
            // A dry run's zeros say nothing about the order of the real bounds.
            Err(error @ ValueError::EmptyRange(_)) if self.is_dry_run && was_substituted => {
                key.wildcard().ok_or(error)
            }
            other => other,
        };
        parsed.map_err(|error| invalid_value(path, text, &expanded, error))
    }

    fn substitute<'t>(
        &mut self,
        path: impl Display,
        field: &Field,
        text: &'t str,
    ) -> Result<Cow<'t, str>, ItemError> {
        if let Some(port) = SPECIAL_PORTS.iter().find(|port| port.name == text) {
            return Ok(port_number(port.id, field, self.interface).into());
        }

        let invalid = |message| Problem::invalid(path.to_string(), message);
        let mut expanded = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once("$(") {
            let (name, after) =
                after.split_once(')').ok_or_else(|| invalid(format!("{} lacks a `)`", quote(text))))?;
            let is_embedded = before.ends_with(':');
            let wants_ipv6 = field.width == 128 && !is_embedded;
            let value =
                self.reference(name.trim(), wants_ipv6).map_err(invalid)?.ok_or(ItemError::NoValue)?;

            expanded += before;
            expanded += &text_of(value, field, self.interface, is_embedded);
            rest = after;
        }

        Ok(if expanded.is_empty() { text.into() } else { (expanded + rest).into() })
    }

    /// What `$(reference)` stands for, or `None` if it has no value here. The error is a problem's message.
    fn reference(&mut self, reference: &str, wants_ipv6: bool) -> Result<Option<values::Value>, String> {
        let (group, name) = reference.split_once('.').unwrap_or_default();
        if group == "port" {
            let port = self.port(name)?.map(values::Value::Port);
            return Ok(if self.is_dry_run { Some(Type::Number.zero()) } else { port });
        }

        let Some(&(_, kind)) = REFERENCES.iter().find(|(known, _)| *known == reference) else {
            return Err(self.unknown(reference));
        };
        if !self.offers(group) {
            return Err(format!("$({reference}) needs {}", values::loop_of(group)));
        }
        self.needs_attachment |= matches!(reference, "pod.port" | "pod.mac");

        // `$(node.ip)` takes its family from the field.
        let kind = if reference == "node.ip" && wants_ipv6 { Type::Ipv6 } else { kind };
        let value = if group == "node" {
            let Answer::Addresses(node) = &*self.queries.ask(Query::NodeAddresses) else { return Ok(None) };
            values::of_node(node, name, kind)
        } else {
            self.subject.and_then(|subject| values::of_subject(subject, group, name, kind))
        };

        Ok(if self.is_dry_run { Some(kind.zero()) } else { value })
    }

    /// Whether the item may use the references of `group`.
    fn offers(&self, group: &str) -> bool {
        matches!(
            (group, self.selection),
            ("node", _)
                | ("pod", Some(Selection::Pods { .. } | Selection::HostPorts(_)))
                | ("hostPort", Some(Selection::HostPorts(_)))
                | ("peer", Some(Selection::Nodes(_)))
                | ("service", Some(Selection::Services { .. } | Selection::Endpoints(..)))
                | ("endpoint", Some(Selection::Endpoints(..)))
                | ("route", Some(Selection::Routes(_)))
                | ("rule", Some(Selection::PolicyRules(_)))
        )
    }

    /// Lists the references of the same group, or if there is no such group, those that the item may use.
    fn unknown(&self, reference: &str) -> String {
        let group_of = |name: &'static str| name.split_once('.').unwrap_or_default().0;
        let names = REFERENCES.iter().map(|(name, _)| *name);

        let group = reference.split_once('.').unwrap_or_default().0;
        let mut valid: Vec<_> = names.clone().filter(|name| group_of(name) == group).collect();
        if valid.is_empty() {
            valid.push("port.NAME");
            valid.extend(names.filter(|name| self.offers(group_of(name))));
        }

        NameError::unknown("reference", reference, valid).to_string()
    }

    fn port(&mut self, name: &str) -> Result<Option<PortId>, String> {
        match &*self.queries.ask(Query::Port(name.into())) {
            Answer::UnknownPort { valid_names } => {
                Err(NameError::unknown("port", name, valid_names.iter().map(String::as_str)).to_string())
            }
            Answer::Port(id) => Ok(*id),
            _ => Ok(None),
        }
    }
}

/// `is_embedded` says that the value ends an IPv6 address, as in `::$(peer.podCIDR)`.
fn text_of(value: values::Value, field: &Field, interface: &Interface, is_embedded: bool) -> String {
    match value {
        values::Value::Number(number) => number.to_string(),
        values::Value::Port(id) => port_number(id, field, interface),
        values::Value::Ip(ip) => ip.to_string(),
        values::Value::Cidr(IpNet::V4(cidr)) if is_embedded => {
            format!("{}/{}", cidr.addr(), 96 + cidr.prefix_len())
        }
        values::Value::Cidr(cidr) => cidr.to_string(),
        values::Value::Mac(mac) => mac_text(mac),
        values::Value::Range(range) => format!("{}..{}", range.start(), range.end()),
        values::Value::Any => "_".into(),
    }
}

fn port_number(id: PortId, field: &Field, interface: &Interface) -> String {
    if let (ports::CPU, Some(own)) = (id, interface.own_cpu_port) {
        return own.to_string();
    }

    let special = SPECIAL_PORTS.iter().find(|port| port.id == id);
    let narrow = special.and_then(|port| port.in_v1model).filter(|_| field.width == V1MODEL_PORT_WIDTH);

    narrow.unwrap_or(id.0).to_string()
}

fn mac_text(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

fn invalid_value(path: impl Display, written: &Scalar, expanded: &str, error: ValueError) -> ItemError {
    let origin = if written.0 == expanded { String::new() } else { format!("in {}, ", quote(&written.0)) };
    Problem::invalid(path.to_string(), format!("{origin}{error}")).into()
}
