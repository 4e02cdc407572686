//! One TCP stream, by iperf3.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::{ADDRESSES, Network, Pod};
use crate::Options;
use crate::report::{Samples, print_table};

const ROUNDS: u32 = 9;
const BYTES_PER_ROUND: &str = "512M";

pub fn run(networks: &[Network], options: &Options) -> Result<()> {
    eprintln!("measuring TCP");
    let (mut rates, mut ratios) =
        (vec![Samples::default(); networks.len()], vec![Samples::default(); networks.len()]);
    for _ in 0..ROUNDS * options.patience {
        let round = networks.iter().map(gigabits_per_second).collect::<Result<Vec<_>>>()?;
        for (at, rate) in round.iter().enumerate() {
            rates[at].push(*rate);
            ratios[at].push(rate / round[0]);
        }
    }
    let row = |(at, network): (usize, &Network)| {
        vec![network.name.into(), rates[at].summary(1), ratios[at].summary(2)]
    };
    print_table(
        "TCP between pods",
        &["Network", "Gbit/s", "Against the bridge"],
        networks.iter().enumerate().map(row),
    );
    Ok(())
}

fn gigabits_per_second(network: &Network) -> Result<f64> {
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
        BYTES_PER_ROUND,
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
