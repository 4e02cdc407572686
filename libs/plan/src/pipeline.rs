//! Validates a P4Pipeline, and reads those of its fields that need interpreting.

use std::collections::HashMap;
use std::hash::Hash;

use p4k_artifact::names::{self, quote};
use p4k_artifact::ports::MAX_ID;
use p4k_artifact::{CounterId, Interface};
use p4k_crds::{Metrics, Object, P4PipelineSpec, Port, Source};

use crate::cluster::is_interface_role;
use crate::ports::{CPU_PORT, link_target};
use crate::spec::{self, check_selector, one_of, within};
use crate::{HostAccess, PipelineName, Problem};

const MAX_PORTS: usize = 1024;
const MAX_PORT_NAME: usize = 63;
const MAX_INTERFACE_NAME: usize = 15;
const DEFAULT_MAX_SERIES: usize = 256;

/// Parses and validates a P4Pipeline's spec, as far as that is possible without its program.
pub fn check_pipeline(object: &Object, host_access: HostAccess) -> Result<P4PipelineSpec, Problem> {
    let spec: P4PipelineSpec = spec::parse(object)?;

    check_source(&spec.source).map_err(|problem| problem.under("spec.source"))?;
    check_selector("spec.nodeSelector", spec.node_selector.as_ref())?;
    within("spec.priority", spec.priority, i32::MIN..=i32::MAX)?;
    check_ports(&PipelineName::new(&object.namespace, &object.name), &spec.ports, host_access)?;

    if max_unavailable(&spec, 1).is_none() {
        let message = "valid: a number from 1 up, or 1% to 100%";
        return Err(Problem::invalid("spec.rollout.maxUnavailable", message));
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
    let wanted = spec.metrics.iter().flat_map(|metrics| &metrics.counters);
    let in_program = interface.counters.iter().map(|counter| counter.name.as_str());

    let mut ids = Vec::new();
    for (index, name) in wanted.enumerate() {
        let position = names::find("counter", name, in_program.clone())
            .map_err(|error| Problem::invalid(format!("spec.metrics.counters[{index}]"), error))?;
        ids.push(CounterId(position as u32));
    }
    Ok(ids)
}

/// How many counter cells a checked spec exports at most.
pub fn max_series(metrics: &Metrics) -> usize {
    metrics.max_series.and_then(|limit| usize::try_from(limit.0).ok()).unwrap_or(DEFAULT_MAX_SERIES)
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
    // A cluster refuses `file`, so an error offers it only to those who have written it.
    let mut ways = vec![("inline", source.inline.is_some()), ("configMap", source.config_map.is_some())];
    ways.extend(source.file.as_ref().map(|_| ("file", true)));
    one_of(&ways)?;

    if let Some(config_map) = &source.config_map
        && !is_config_map_name(&config_map.name)
    {
        let message = format!("{} is not the name of a ConfigMap in this namespace", quote(&config_map.name));
        return Err(Problem::invalid("configMap.name", message));
    }

    for (name, value) in &source.defines.0 {
        if !is_macro_name(name) {
            return Err(Problem::invalid("defines", format!("{} is not a macro name", quote(name))));
        }
        if value.0.trim_end().contains('\n') {
            return Err(Problem::invalid(format!("defines.{name}"), "a macro's text is one line"));
        }
    }
    Ok(())
}

fn is_config_map_name(name: &str) -> bool {
    let is_legal = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c);
    name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.chars().all(is_legal)
}

fn is_macro_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

fn check_ports(pipeline: &PipelineName, ports: &[Port], host_access: HostAccess) -> Result<(), Problem> {
    if ports.len() > MAX_PORTS {
        return Err(Problem::invalid("spec.ports", format!("a pipeline has at most {MAX_PORTS} ports")));
    }

    for (index, port) in ports.iter().enumerate() {
        check_port(pipeline, port, host_access)
            .map_err(|problem| problem.under(format_args!("spec.ports[{index}]")))?;
    }

    check_unique(ports, "name", |port| Some(&port.name))?;
    check_unique(ports, "id", |port| port.id.map(|id| id.0))?;
    check_unique(ports, "hostInterface", |port| port.host_interface.as_ref())
}

fn check_port(pipeline: &PipelineName, port: &Port, host_access: HostAccess) -> Result<(), Problem> {
    let is_legal = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if !(1..=MAX_PORT_NAME).contains(&port.name.len()) || !port.name.chars().all(is_legal) {
        return Err(Problem::invalid("name", "valid: 1 to 63 letters, digits, - _ and ."));
    }

    let is_pods = port.selects_pods();
    let is_host = port.host_interface.is_some();
    let is_link = port.link.is_some();
    if port.namespace_selector.is_some() && (is_host || is_link) {
        let message = "it selects pods, so remove hostInterface or link";
        return Err(Problem::invalid("namespaceSelector", message));
    }
    one_of(&[("podSelector", is_pods), ("hostInterface", is_host), ("link", is_link)])?;

    check_selector("podSelector", port.pod_selector.as_ref())?;
    check_selector("namespaceSelector", port.namespace_selector.as_ref())?;

    if let Some(id) = port.id {
        within("id", id, 0..=MAX_ID.0)?;
        if port.name == CPU_PORT {
            let message = "the port named cpu has the CPU port's number; remove its id";
            return Err(Problem::invalid("id", message));
        }
    }

    if port.pod_interface.is_some() && !is_pods {
        return Err(Problem::invalid("podInterface", "it needs a podSelector"));
    }
    check_interface_name("podInterface", port.pod_interface.as_deref())?;
    check_host_interface(port.host_interface.as_deref())?;

    if is_host {
        host_access.require(&pipeline.namespace, "hostInterface")?;
    }
    if port.namespace_selector.is_some() {
        host_access.require(&pipeline.namespace, "namespaceSelector")?;
    }

    if let Some(link) = &port.link
        && link_target(pipeline, link) == *pipeline
        && link.port == port.name
    {
        return Err(Problem::invalid("link", "a port cannot link to itself"));
    }
    Ok(())
}

fn check_host_interface(text: Option<&str>) -> Result<(), Problem> {
    match text {
        Some(role) if is_interface_role(role) => Ok(()),
        Some(other) if other.contains("$(") => {
            let message = format!("{} is not a role; valid: $(defaultRoute), $(nodeIP)", quote(other));
            Err(Problem::invalid("hostInterface", message))
        }
        name => check_interface_name("hostInterface", name),
    }
}

fn check_interface_name(field: &str, name: Option<&str>) -> Result<(), Problem> {
    let Some(name) = name else { return Ok(()) };

    let is_legal = |c: char| c.is_ascii_graphic() && !"/:".contains(c);
    if (1..=MAX_INTERFACE_NAME).contains(&name.len()) && name.chars().all(is_legal) {
        return Ok(());
    }

    let message =
        format!("{} is not an interface name; valid: 1 to 15 characters, without / : or spaces", quote(name));
    Err(Problem::invalid(field, message))
}

fn check_unique<'a, K: Hash + Eq>(
    ports: &'a [Port],
    field: &str,
    key: impl Fn(&'a Port) -> Option<K>,
) -> Result<(), Problem> {
    let mut seen = HashMap::new();
    for (index, port) in ports.iter().enumerate() {
        if let Some(first) = key(port).and_then(|key| seen.insert(key, index)) {
            let message = format!("ports[{first}] has the same {field}");
            return Err(Problem::invalid(format!("spec.ports[{index}].{field}"), message));
        }
    }
    Ok(())
}
