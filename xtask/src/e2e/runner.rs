//! Runs the chosen specs inside the cluster, each in a process of its own, and reports on them.

use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use super::spec::{Outcome, Spec};
use super::{Selection, cannot_run, dns, web};
use crate::api::Api;
use crate::cluster::{CONTROL_PLANE, PodNetwork};
use crate::process::{in_parallel, wait_until};
use crate::project::{self, say};

struct Report {
    outcome: Outcome,
    line: String,
}

pub fn run(network: PodNetwork, selection: &Selection) -> Result<u8> {
    let (mut specs, mut lines) = choose(network, &selection.focus)?;
    let folder = empty_folder(network)?;
    start_dns()?;
    let listener = TcpListener::bind(web::ADDRESS)?;
    thread::spawn(move || web::serve(&listener));

    // The slow ones start first, so that the run does not end with a wait for one of them.
    specs.sort_by_key(|spec| !spec.is_slow());
    let (alone, together): (Vec<_>, Vec<_>) = specs.into_iter().partition(Spec::must_run_alone);
    say(format_args!(
        "Running {} specs; their logs are in {}",
        alone.len() + together.len(),
        folder.display()
    ));

    let start = Instant::now();
    let started = AtomicUsize::new(0);
    let run_one = |spec: &Spec| run_spec(spec, &folder, started.fetch_add(1, Ordering::Relaxed) + 1);
    let mut reports = in_parallel(&together, selection.jobs.into(), run_one)?;
    reports.extend(in_parallel(&alone, 1, run_one)?);

    let failures: Vec<_> = reports.iter().filter(|report| report.outcome != Outcome::Passed).collect();
    println!(
        "\n{} network: {} passed, {} failed or skipped, {} cannot run here, in {} s",
        network.name(),
        reports.len() - failures.len(),
        failures.len(),
        lines.len(),
        start.elapsed().as_secs()
    );
    failures.iter().for_each(|report| println!("{}", report.line));

    lines.splice(..0, reports.iter().map(|report| report.line.clone()));
    let results = folder.join("results.txt");
    fs::write(&results, lines.join("\n") + "\n")?;
    say(format_args!("The results are in {}", results.display()));
    Ok(u8::from(!failures.is_empty()))
}

/// The specs to run, and a line of the results for each one that cannot run.
fn choose(network: PodNetwork, focus: &[String]) -> Result<(Vec<Spec>, Vec<String>)> {
    let all = Spec::all()?;
    let list = fs::read_to_string(project::root().join(cannot_run::PATH))?;
    let excuses = cannot_run::parse(&list).context(cannot_run::PATH)?;
    for excuse in &excuses {
        let exists = all.iter().any(|spec| spec.0 == excuse.spec);
        ensure!(exists, "{} lists a spec that does not exist: {}", cannot_run::PATH, excuse.spec);
    }

    let is_wanted = |spec: &Spec| {
        let is_in_focus = focus.is_empty() || focus.iter().any(|words| spec.0.contains(words));
        is_in_focus && (network == PodNetwork::P4k || !spec.needs_network_policy())
    };

    let mut specs = Vec::new();
    let mut excused = Vec::new();
    for spec in all.into_iter().filter(is_wanted) {
        match excuses.iter().find(|excuse| excuse.covers(&spec.0, network)) {
            Some(excuse) => excused.push(format!("not run  {}: {}", spec.0, excuse.reason)),
            None => specs.push(spec),
        }
    }

    ensure!(!specs.is_empty(), "no spec that can run on this network matches\n{}", excused.join("\n"));
    Ok((specs, excused))
}

fn empty_folder(network: PodNetwork) -> Result<PathBuf> {
    let folder = project::cache()?.join(format!("last-e2e-{}", network.name()));
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir(&folder)?;
    Ok(folder)
}

/// The server and its proxy end with the cluster.
fn start_dns() -> Result<()> {
    let api = Api::new("/run/api.sock".into());
    Command::new("kubectl").args(api.proxy_arguments()).stdout(Stdio::null()).spawn()?;
    wait_until("kubectl proxy", || Ok(api.is_up()))?;

    let socket = UdpSocket::bind((CONTROL_PLANE, 53))?;
    thread::spawn(move || dns::serve(&socket, &api));
    Ok(())
}

fn run_spec(spec: &Spec, folder: &Path, number: usize) -> Result<Report> {
    let log = format!("{number:03}.log");
    let start = Instant::now();
    let outcome = spec.run(&folder.join(&log))?;

    let word = match outcome {
        Outcome::Passed => "passed",
        Outcome::Failed => "FAILED",
        Outcome::Skipped => "SKIPPED",
    };
    let line = format!("{word:7} {:4} s  {log}  {}", start.elapsed().as_secs(), spec.0);
    println!("{line}");
    Ok(Report { outcome, line })
}
