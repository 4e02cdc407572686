//! One TCP stream, by iperf3.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::network::Network;
use super::pod::{ADDRESSES, Pod};
use crate::options::Options;
use crate::report::{Samples, print_table};

const ROUNDS: u32 = 9;
const BYTES_PER_ROUND: &str = "512M";
const BYTES_IF_QUICK: &str = "32M";

/// `networks` must include the baseline of each.
pub fn run(networks: &[&Network], options: &Options) -> Result<()> {
    eprintln!("measuring TCP");
    let rounds = if options.quick { 1 } else { ROUNDS * options.patience };
    let bytes = if options.quick { BYTES_IF_QUICK } else { BYTES_PER_ROUND };

    // The machine's speed drifts, so the networks take turns and each ratio is taken within a round.
    let mut rates = vec![Samples::default(); networks.len()];
    for _ in 0..rounds {
        for (network, rates) in networks.iter().zip(&mut rates) {
            rates.push(gigabits_per_second(network, bytes)?);
        }
    }

    let mut rows = Vec::new();
    for (network, ours) in networks.iter().zip(&rates) {
        let baseline = networks.iter().position(|it| it.design == network.design.baseline());
        let baseline = baseline.with_context(|| format!("{} has no baseline", network.name))?;
        let ratios = ours.zip_with(&rates[baseline], |ours, theirs| ours / theirs);

        rows.push(vec![
            network.name.into(),
            ours.summary(1),
            ratios.summary(2),
            networks[baseline].name.into(),
        ]);
    }

    print_table("TCP between pods", &["Network", "Gbit/s", "Ratio", "Against"], rows);
    Ok(())
}

fn gigabits_per_second(network: &Network, bytes: &str) -> Result<f64> {
    // Each end on a CPU of its own, where there are two, takes the scheduler's choices out of the figure.
    let placement: &[&str] =
        if std::thread::available_parallelism()?.get() > 1 { &["--affinity", "0,1"] } else { &[] };

    let mut server = iperf3(&network.pods[1]);
    let server = server.args(["--server", "--one-off", "--forceflush"]).stdout(Stdio::piped()).spawn();
    let mut server = Server(server.context("cannot run iperf3")?);
    let mut lines =
        BufReader::new(server.0.stdout.take().context("iperf3 has no output")?).lines().map_while(Result::ok);
    ensure!(lines.any(|line| line.contains("listening")), "iperf3 did not start");

    let mut client = iperf3(&network.pods[0]);
    client.args([
        "--client",
        &ADDRESSES[1].to_string(),
        "--bytes",
        bytes,
        "--connect-timeout",
        "5000",
        "--json",
    ]);

    let report: serde_json::Value = serde_json::from_slice(&client.args(placement).output()?.stdout)?;
    let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
    Ok(rate.with_context(|| format!("{}: iperf3 failed: {}", network.name, report["error"]))? / 1e9)
}

fn iperf3(pod: &Pod) -> Command {
    let mut command = Command::new("ip");
    command.args(["netns", "exec", &pod.name, "iperf3"]);
    command
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
