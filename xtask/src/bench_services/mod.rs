//! `cargo xtask bench-services`: p4k's network beside the bridge plugin with kube-proxy.
//!
//! Both clusters are up at once and take turns, so each ratio compares measurements that are a moment apart.

mod changes;
mod pod;
mod report;
mod services;
mod testbed;
mod traffic;

use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};

use crate::cargo::{self, Profile};
use crate::cluster::PodNetwork;
use crate::process::in_parallel;
use crate::project::say;
use crate::{interrupt, tools};
use pod::Pod;
use report::Comparison;
use services::Service;
use testbed::{Cluster, Testbed};

const ROUNDS: usize = 7;

const NETWORKS: [PodNetwork; 2] = [PodNetwork::Bridge, PodNetwork::P4k];

/// One for each of `NETWORKS`.
type Testbeds = [Testbed; 2];

pub fn run() -> Result<u8> {
    tools::require_root("a local cluster")?;
    tools::for_local_cluster()?;
    cargo::build_product(Profile::Release, &[])?;
    let machine = report::machine()?;

    interrupt::defer()?;
    let [bridge, p4k] = [Cluster::start(NETWORKS[0])?, Cluster::start(NETWORKS[1])?];
    let testbeds = [Testbed::on(bridge)?, Testbed::on(p4k)?];
    println!("{machine} Each figure is the median of {ROUNDS} rounds, with the quartiles in brackets.");

    say("Measuring with one Service");
    create_services(&testbeds, &[Service::NEAR])?;
    let with_one = connections(&testbeds, Service::NEAR)?;

    say("Measuring TCP");
    create_services(&testbeds, &[Service::FAR])?;
    report::print_throughput(&throughput(&testbeds)?);

    say(format_args!("Measuring with {} Services", services::COUNT));
    create_services(&testbeds, &Service::others())?;
    let service = services::await_middle_of_kube_proxy(&testbeds[0])?;
    let with_all = connections(&testbeds, service)?;
    let (place, rules) = services::place_in_kube_proxy(&testbeds[0], service)?;
    report::print_connections(&with_one, &with_all, place, rules);

    say("Measuring changes of an endpoint");
    let [bridge, p4k] = testbeds;
    drop(bridge);
    report::print_changes(&changes::measure(&p4k)?);
    Ok(0)
}

/// Creates them in both clusters, and waits until the last one works.
fn create_services(testbeds: &Testbeds, services: &[Service]) -> Result<()> {
    let last = services.last().context("no Services")?;
    let create = |testbed: &Testbed| {
        services::create(testbed, services)?;
        last.await_answer(testbed)
    };
    in_parallel(testbeds, testbeds.len(), create).map(drop)
}

fn throughput(testbeds: &Testbeds) -> Result<Vec<(&'static str, Comparison)>> {
    let paths = [
        ("Pod to pod, one node", Service::NEAR, Route::Direct),
        ("Pod to pod, two nodes", Service::FAR, Route::Direct),
        ("Through a Service, one node", Service::NEAR, Route::Service),
        ("Through a Service, two nodes", Service::FAR, Route::Service),
    ];

    await_idle_machine()?;
    let measure = |(name, service, route)| Ok((name, compare(testbeds, service, route, traffic::gigabits)?));
    paths.into_iter().map(measure).collect()
}

/// The rates through the Service, and straight to its pod. The second shows how much the machine's speed drifts.
fn connections(testbeds: &Testbeds, service: Service) -> Result<[Comparison; 2]> {
    testbeds.iter().try_for_each(|testbed| service.await_answer(testbed))?;
    await_idle_machine()?;

    let measure = |route| compare(testbeds, service, route, traffic::connections_per_second);
    Ok([measure(Route::Service)?, measure(Route::Direct)?])
}

#[derive(Clone, Copy)]
enum Route {
    Direct,
    Service,
}

fn compare(
    testbeds: &Testbeds,
    service: Service,
    route: Route,
    measure: impl Fn(&Pod, SocketAddr, &TcpListener) -> Result<f64>,
) -> Result<Comparison> {
    let mut samples = [Vec::new(), Vec::new()];
    for round in 0..ROUNDS {
        // Neither network always goes first.
        for side in [round % 2, 1 - round % 2] {
            interrupt::check()?;
            let testbed = &testbeds[side];
            let listener = service.listen(testbed)?;
            let address = match route {
                Route::Direct => listener.local_addr()?,
                Route::Service => service.address(),
            };
            let sample = measure(&testbed.client, address, &listener)
                .with_context(|| format!("round {round} on the {} network", NETWORKS[side].name()))?;
            samples[side].push(sample);
        }
    }

    let [bridge, p4k] = samples;
    Ok(Comparison { bridge, p4k })
}

/// The control planes go on working for a while after a burst of writes.
fn await_idle_machine() -> Result<()> {
    const PATIENCE: Duration = Duration::from_secs(20);

    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        interrupt::check()?;
        let (idle_before, all_before) = processor_time()?;
        thread::sleep(Duration::from_secs(1));
        let (idle, all) = processor_time()?;
        if idle - idle_before > 0.8 * (all - all_before) {
            return Ok(());
        }
    }

    eprintln!("warning: the machine is busy, so the figures will be noisy");
    Ok(())
}

/// The ticks that all processors have spent idle, and in all.
fn processor_time() -> Result<(f64, f64)> {
    let statistics = fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> = statistics.split_whitespace().skip(1).map_while(|word| word.parse().ok()).collect();
    Ok((*ticks.get(3).context("/proc/stat has no idle time")?, ticks.iter().sum()))
}
