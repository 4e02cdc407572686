//! `p4k doctor`: says what a machine, or each node of a cluster, lacks for running pipelines.

mod cluster;
mod machine;
mod node;
mod probe;

use std::io::Write;
use std::path::PathBuf;

use anyhow::anyhow;
use p4k_node_agent::doctor::{Finding, Level};

use crate::exit::{Failure, Outcome};
use crate::inspect::Target;

#[derive(clap::Args)]
pub struct Args {
    /// Check the kubeconfig's cluster, not this machine; each flag below implies it
    #[arg(long)]
    cluster: bool,
    /// Also try each node's kernel and folders, in a short-lived pod of this image of p4k-agent
    #[arg(long, value_name = "IMAGE")]
    probe: Option<String>,
    /// Check only this node; repeat it for several
    #[arg(long = "node", value_name = "NODE")]
    nodes: Vec<String>,
    /// The kubeconfig context to use
    #[arg(long)]
    context: Option<String>,
    /// The kubeconfig file to use
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The namespace that p4k is or will be installed in, where probes run [default: p4k-system]
    #[arg(long, value_name = "NAMESPACE")]
    p4k_namespace: Option<String>,
}

/// `outer` holds the flags that came before the verb.
pub fn run(args: Args, outer: Target) -> Outcome {
    let Args { cluster, probe, nodes, context, kubeconfig, p4k_namespace } = args;
    let is_asked_for = cluster || probe.is_some() || p4k_namespace.is_some();
    let target =
        Target { nodes, context, kubeconfig, p4k_namespace, groups: Vec::new(), ..outer.clone() }.or(outer);

    if is_asked_for || target.context.is_some() || target.kubeconfig.is_some() || !target.nodes.is_empty() {
        return check_cluster(&target, probe.as_deref());
    }

    let findings = machine::check();
    print("", &findings)?;
    match lacks_something(&findings) {
        true => Err(Failure::environment(anyhow!("pipelines cannot run here"))),
        false => Ok(()),
    }
}

fn check_cluster(target: &Target, probe_image: Option<&str>) -> Outcome {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::environment)?;
    let sections = runtime.block_on(cluster::check(target, probe_image)).map_err(Failure::environment)?;

    let mut lacking = Vec::new();
    for (title, findings) in &sections {
        writeln!(std::io::stdout(), "{title}").map_err(Failure::environment)?;
        print("  ", findings)?;
        lacking.extend(lacks_something(findings).then_some(title.as_str()));
    }

    match lacking[..] {
        [] => Ok(()),
        _ => Err(Failure::environment(anyhow!("something is lacking on: {}", lacking.join(", ")))),
    }
}

fn print(indent: &str, findings: &[Finding]) -> Outcome {
    for Finding { level, subject, text } in findings {
        let label = level.label();
        writeln!(std::io::stdout(), "{indent}{label:5}  {subject:6}  {text}")
            .map_err(Failure::environment)?;
    }
    Ok(())
}

fn lacks_something(findings: &[Finding]) -> bool {
    findings.iter().any(|finding| finding.level == Level::Lacks)
}
