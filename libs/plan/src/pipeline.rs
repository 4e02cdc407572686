//! Validates a P4Pipeline, and reads those of its fields that need interpreting.

use std::collections::HashMap;
use std::hash::Hash;

use p4k_artifact::names::{self, quote};
use p4k_artifact::ports::MAX_ID;
use p4k_artifact::{CounterId, Interface};
use p4k_crds::{Metrics, Object, P4PipelineSpec, Port, Source};

use crate::ports::{CPU_PORT, link_target};
use crate::spec::{self, check_selector, one_of, within};
use crate::{PipelineName, Problem, Reason};

const MAX_PORTS: usize = 1024;
const MAX_INTERFACE_NAME: usize = 15;

/// Whether a pipeline's namespace may use `hostInterface` and `namespaceSelector`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostAccess {
    Granted,
    Denied,
}

impl HostAccess {
    /// Fails unless `namespace`, which has this access, may use `field`.
    pub(crate) fn permit(self, namespace: &str, field: &str) -> Result<(), Problem> {
        if self == Self::Granted {
            return Ok(());
        }

        let message = format!("namespace {namespace} is not in the chart's hostAccess.namespaces");
        Err(Problem::new(Reason::Forbidden, field, message))
    }
}

pub fn check_pipeline(object: &Object, host_access: HostAccess) -> Result<P4PipelineSpec, Problem> {
    let spec: P4PipelineSpec = spec::parse(object)?;
    check_source(&spec.source).map_err(|problem| problem.under("spec.source"))?;
    check_selector("spec.nodeSelector", spec.node_selector.as_ref())?;
    within("spec.priority", spec.priority, i32::MIN..=i32::MAX)?;
    if spec.ports.len() > MAX_PORTS {
        return Err(Problem::invalid("spec.ports", format!("a pipeline has at most {MAX_PORTS} ports")));
    }
    let name = PipelineName::new(&object.namespace, &object.name);
    for (index, port) in spec.ports.iter().enumerate() {
        check_port(&name, port, host_access)
            .map_err(|problem| problem.under(format_args!("spec.ports[{index}]")))?;
    }
    unique(&spec.ports, "name", |port| Some(&port.name))?;
    unique(&spec.ports, "id", |port| port.id.map(|id| id.0))?;
    unique(&spec.ports, "hostInterface", |port| port.host_interface.as_ref())?;
    if max_unavailable(&spec, 1).is_none() {
        return Err(Problem::invalid(
            "spec.rollout.maxUnavailable",
            "valid: a number from 1 up, or 1% to 100%",
        ));
    }
    if let Some(limit) = spec.metrics.as_ref().and_then(|metrics| metrics.max_series) {
        within("spec.metrics.maxSeries", limit, 1..=10_000)?;
    }
    Ok(spec)
}

/// The priority of a checked spec.
pub fn priority(spec: &P4PipelineSpec) -> i32 {
    i32::try_from(spec.priority.0).unwrap_or_default()
}

/// The counters that `spec.metrics` names.
pub fn exported_counters(spec: &P4PipelineSpec, interface: &Interface) -> Result<Vec<CounterId>, Problem> {
    let find = |(index, name): (usize, &String)| {
        names::find("counter", name, interface.counters.iter().map(|counter| counter.name.as_str()))
            .map(|position| CounterId(position as u32))
            .map_err(|error| Problem::invalid(format!("spec.metrics.counters[{index}]"), error))
    };
    spec.metrics.iter().flat_map(|metrics| &metrics.counters).enumerate().map(find).collect()
}

/// How many counter cells a checked spec exports at most.
pub fn max_series(metrics: &Metrics) -> usize {
    metrics.max_series.and_then(|limit| usize::try_from(limit.0).ok()).unwrap_or(256)
}

/// How many of `nodes` may change at once; `None` if the spec's value is invalid.
pub fn max_unavailable(spec: &P4PipelineSpec, nodes: usize) -> Option<usize> {
    let Some(rollout) = &spec.rollout else { return Some(usize::MAX) };
    let text = rollout.max_unavailable.0.trim();
    match text.strip_suffix('%') {
        Some(percent) => {
            let percent: usize = percent.trim().parse().ok().filter(|percent| (1..=100).contains(percent))?;
            Some((nodes * percent / 100).max(1))
        }
        None => text.parse().ok().filter(|count| *count > 0),
    }
}

fn check_source(source: &Source) -> Result<(), Problem> {
    one_of(&[("inline", source.inline.is_some()), ("configMap", source.config_map.is_some())])?;
    let legal = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c);
    if let Some(named) = &source.config_map
        && !(named.name.starts_with(|c: char| c.is_ascii_alphanumeric()) && named.name.chars().all(legal))
    {
        let message = format!("{} is not the name of a ConfigMap in this namespace", quote(&named.name));
        return Err(Problem::invalid("configMap.name", message));
    }
    for (name, value) in &source.defines.0 {
        let starts_well = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
        if !starts_well || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err(Problem::invalid("defines", format!("{} is not a macro name", quote(name))));
        }
        if value.0.trim_end().contains('\n') {
            return Err(Problem::invalid(format!("defines.{name}"), "a macro's text is one line"));
        }
    }
    Ok(())
}

fn check_port(pipeline: &PipelineName, port: &Port, host_access: HostAccess) -> Result<(), Problem> {
    let legal = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if port.name.is_empty() || port.name.len() > 63 || !port.name.chars().all(legal) {
        return Err(Problem::invalid("name", "valid: 1 to 63 letters, digits, - _ and ."));
    }
    let pods = port.selects_pods();
    let host = port.host_interface.is_some();
    if port.namespace_selector.is_some() && (host || port.link.is_some()) {
        return Err(Problem::invalid(
            "namespaceSelector",
            "it selects pods, so remove hostInterface or link",
        ));
    }
    one_of(&[("podSelector", pods), ("hostInterface", host), ("link", port.link.is_some())])?;
    check_selector("podSelector", port.pod_selector.as_ref())?;
    check_selector("namespaceSelector", port.namespace_selector.as_ref())?;
    if let Some(id) = port.id {
        within("id", id, 0..=MAX_ID.0)?;
        if port.name == CPU_PORT {
            return Err(Problem::invalid(
                "id",
                "the port named cpu has the CPU port's number; remove its id",
            ));
        }
    }
    if port.pod_interface.is_some() && !pods {
        return Err(Problem::invalid("podInterface", "it needs a podSelector"));
    }
    check_interface_name("podInterface", port.pod_interface.as_deref())?;
    check_interface_name("hostInterface", port.host_interface.as_deref())?;
    if host {
        host_access.permit(&pipeline.namespace, "hostInterface")?;
    }
    if port.namespace_selector.is_some() {
        host_access.permit(&pipeline.namespace, "namespaceSelector")?;
    }
    if port
        .link
        .as_ref()
        .is_some_and(|link| link_target(pipeline, link) == *pipeline && link.port == port.name)
    {
        return Err(Problem::invalid("link", "a port cannot link to itself"));
    }
    Ok(())
}

fn check_interface_name(field: &str, name: Option<&str>) -> Result<(), Problem> {
    let legal = |c: char| c.is_ascii_graphic() && !"/:".contains(c);
    match name {
        Some(name) if !(1..=MAX_INTERFACE_NAME).contains(&name.len()) || !name.chars().all(legal) => {
            Err(Problem::invalid(
                field,
                format!(
                    "{} is not an interface name; valid: 1 to 15 characters, without / : or spaces",
                    quote(name)
                ),
            ))
        }
        _ => Ok(()),
    }
}

fn unique<'a, K: Hash + Eq>(
    ports: &'a [Port],
    field: &str,
    key: impl Fn(&'a Port) -> Option<K>,
) -> Result<(), Problem> {
    let mut seen = HashMap::new();
    for (index, port) in ports.iter().enumerate() {
        if let Some(first) = key(port).and_then(|key| seen.insert(key, index)) {
            return Err(Problem::invalid(
                format!("spec.ports[{index}].{field}"),
                format!("ports[{first}] has the same {field}"),
            ));
        }
    }
    Ok(())
}
