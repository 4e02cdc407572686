//! Parses values and matches, after replacing the `$(…)` references in them.

use std::borrow::Cow;
use std::fmt::Display;

use p4k_artifact::interface::{Field, Key};
use p4k_artifact::names::{NameError, quote};
use p4k_artifact::state::Match;
use p4k_artifact::{PortId, Value, ValueError, ports};
use p4k_crds::Scalar;

use crate::Problem;
use crate::context::{Answer, PodValues, Query, QueryRecorder};

const REFERENCES: [&str; 6] = ["port.NAME", "node.ip", "pod.ip", "pod.ipv6", "pod.mac", "pod.port"];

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
    /// The pod that `forEachPod` is at.
    pod: Option<&'s PodValues>,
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
    pub fn new(queries: &'s mut QueryRecorder<'a, 'context>, pod: Option<&'s PodValues>) -> Self {
        Self { queries, pod, is_dry_run: false, needs_attachment: false }
    }

    pub fn dry_run(queries: &'s mut QueryRecorder<'a, 'context>, pod: Option<&'s PodValues>) -> Self {
        Self { is_dry_run: true, ..Self::new(queries, pod) }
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
            return Ok(port_number(port.id, field).into());
        }

        let invalid = |message| Problem::invalid(path.to_string(), message);
        let mut expanded = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once("$(") {
            let (name, after) =
                after.split_once(')').ok_or_else(|| invalid(format!("{} lacks a `)`", quote(text))))?;
            let value = self.reference(name.trim(), field).map_err(invalid)?.ok_or(ItemError::NoValue)?;

            expanded += before;
            expanded += &value;
            rest = after;
        }

        Ok(if expanded.is_empty() { text.into() } else { (expanded + rest).into() })
    }

    /// The text that `$(name)` stands for, or `None` if it has no value here. The error is a problem's message.
    fn reference(&mut self, name: &str, field: &Field) -> Result<Option<String>, String> {
        let pod = || self.pod.ok_or_else(|| format!("$({name}) needs forEachPod"));

        let (value, zero) = match name {
            "pod.ip" => (pod()?.ipv4.map(|ip| ip.to_string()), "0.0.0.0"),
            "pod.ipv6" => (pod()?.ipv6.map(|ip| ip.to_string()), "::"),
            "pod.port" => (pod()?.attachment.map(|(port, _)| port_number(port, field)), "0"),
            "pod.mac" => (pod()?.attachment.map(|(_, mac)| mac_text(mac)), "00:00:00:00:00:00"),
            "node.ip" => {
                let wants_ipv6 = field.width == 128;
                (self.node_ip(wants_ipv6), if wants_ipv6 { "::" } else { "0.0.0.0" })
            }
            _ => (self.port(name, field)?, "0"),
        };

        self.needs_attachment |= matches!(name, "pod.port" | "pod.mac");
        Ok(if self.is_dry_run { Some(zero.into()) } else { value })
    }

    fn node_ip(&mut self, wants_ipv6: bool) -> Option<String> {
        let answer = self.queries.ask(Query::NodeAddresses);
        let Answer::Addresses(ips) = &*answer else { return None };

        ips.iter().find(|ip| ip.is_ipv6() == wants_ipv6).map(ToString::to_string)
    }

    fn port(&mut self, reference: &str, field: &Field) -> Result<Option<String>, String> {
        let Some(name) = reference.strip_prefix("port.") else {
            return Err(NameError::unknown("reference", reference, REFERENCES).to_string());
        };

        match &*self.queries.ask(Query::Port(name.into())) {
            Answer::UnknownPort { valid_names } => {
                Err(NameError::unknown("port", name, valid_names.iter().map(String::as_str)).to_string())
            }
            Answer::Port(Some(id)) => Ok(Some(port_number(*id, field))),
            _ => Ok(None),
        }
    }
}

fn port_number(id: PortId, field: &Field) -> String {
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
