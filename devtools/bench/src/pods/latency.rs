//! UDP round trips at a steady rate. Requests keep to their schedule whatever the answers do, and each is
//! timed from when it was due, so that a stall counts against all whom it delays.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};

use super::loads::{LOADS, Percentiles};
use super::network::Network;
use super::plot;
use super::pod::ADDRESSES;
use crate::options::Options;
use crate::report::{Samples, count, print_table};

const ROUNDS: u32 = 5;
const SLICE: Duration = Duration::from_millis(200);
const LOSS_TIMEOUT: Duration = Duration::from_secs(5);
const PORT: u16 = 7;

pub fn run(networks: &[&Network], options: &Options) -> Result<()> {
    eprintln!("measuring round trips");
    let mut rounds = vec![LOADS.map(|_| [Samples::default(), Samples::default()]); networks.len()];
    for _ in 0..ROUNDS * options.patience {
        for (at, load) in LOADS.into_iter().enumerate() {
            for (network, rounds) in networks.iter().zip(&mut rounds) {
                let times = round_trips(network, load).context(network.name)?;
                rounds[at][0].push(times.median());
                rounds[at][1].push(times.quantile(0.99));
            }
        }
    }

    let medians =
        |rounds: &[[Samples; 2]; _]| rounds.each_ref().map(|pair| pair.each_ref().map(Samples::median));
    let results: Vec<(_, Percentiles)> =
        networks.iter().map(|it| it.name).zip(rounds.iter().map(medians)).collect();

    let titles = LOADS.map(|load| format!("{}/s", count(load as usize)));
    let header: Vec<_> = ["Network"].into_iter().chain(titles.iter().map(String::as_str)).collect();
    let row = |(name, loads): &(&str, Percentiles)| {
        [name.to_string()].into_iter().chain(loads.map(|[p50, p99]| format!("{p50:.1} / {p99:.1}"))).collect()
    };
    print_table("Round trips between pods, p50 / p99 in µs", &header, results.iter().map(row));

    match &options.plot {
        Some(path) => {
            fs::write(path, plot::svg(&results)).with_context(|| format!("cannot write {}", path.display()))
        }
        None => Ok(()),
    }
}

fn round_trips(network: &Network, per_second: u32) -> Result<Samples> {
    let open = |end: usize| -> Result<UdpSocket> {
        let socket = network.pods[end].namespace.run(|| UdpSocket::bind((ADDRESSES[end], PORT)))??;
        socket.connect((ADDRESSES[1 - end], PORT))?;
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
        Ok(socket)
    };
    let client = open(0)?;
    let server = open(1)?;

    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        // Both ends poll, so that waking a thread is no part of the figure.
        scope.spawn(|| {
            let mut message = [0; 8];
            while !is_over.load(Ordering::Relaxed) {
                let _ = server.recv(&mut message).and_then(|_| server.send(&message));
            }
        });

        let times = time_requests(&client, per_second);
        is_over.store(true, Ordering::Relaxed);
        times
    })
}

fn time_requests(socket: &UdpSocket, per_second: u32) -> Result<Samples> {
    let gap = 1_000_000_000 / u64::from(per_second);
    let total = SLICE.as_nanos() as u64 / gap;
    // The other thread gets a moment to reach a CPU of its own.
    let first = SLICE.as_nanos() as u64 / 10;

    let started = Instant::now();
    let now = || started.elapsed().as_nanos() as u64;

    let mut times = Samples::default();
    let mut message = [0; 8];
    let mut sent = 0;
    let mut answered = 0;
    while answered < total {
        let due = first + sent * gap;
        if sent < total && now() >= due {
            socket.send(&due.to_ne_bytes())?;
            sent += 1;
        }

        match socket.recv(&mut message) {
            Ok(_) => {
                times.push((now() - u64::from_ne_bytes(message)) as f64 / 1e3);
                answered += 1;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock && started.elapsed() < LOSS_TIMEOUT => {}
            Err(error) => return Err(error).context(format!("{answered} of {total} requests were answered")),
        }
    }
    Ok(times)
}
