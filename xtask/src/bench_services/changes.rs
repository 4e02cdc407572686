//! The time from the write that moves a Service's endpoint to the first datagram that reaches the new one.

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::pod::Pod;
use super::services::{self, Service};
use super::testbed::Testbed;
use crate::interrupt;
use crate::process::join;

const CHANGES: usize = 200;
const PROBE_PERIOD: Duration = Duration::from_micros(500);
const TIMEOUT: Duration = Duration::from_secs(30);
/// Lets the reports and statuses of one change finish, so that they are not timed with the next.
const PAUSE: Duration = Duration::from_millis(100);

/// Each change's time, in milliseconds.
pub fn measure(testbed: &Testbed) -> Result<Vec<f64>> {
    let api = testbed.api();
    let slice = format!("{}/{}", services::slices_path(api)?, Service::CHANGING.name());
    // A flow may keep its endpoint, so each probe is a new flow.
    let mut ports = (1024..=u16::MAX).cycle();

    let mut move_to = |server: &Pod| {
        interrupt::check()?;
        let receiver =
            server.inside(|| Ok(UdpSocket::bind((server.ip, Service::CHANGING.target_port()))?))?;
        receiver.set_nonblocking(true)?;
        let patch = json!({"endpoints": services::endpoints(server)});
        thread::sleep(PAUSE);

        testbed.client.inside(|| {
            thread::scope(|scope| {
                let start = Instant::now();
                let writing = scope.spawn(|| api.patch(&slice, &patch));
                let arrived = probe_until_arrival(&receiver, &mut ports);
                let elapsed = start.elapsed();

                join(writing).and(arrived)?;
                Ok(elapsed.as_secs_f64() * 1e3)
            })
        })
    };

    [&testbed.far, &testbed.near].into_iter().cycle().take(CHANGES).map(&mut move_to).collect()
}

fn probe_until_arrival(receiver: &UdpSocket, ports: &mut impl Iterator<Item = u16>) -> Result<()> {
    let start = Instant::now();
    loop {
        let sender = UdpSocket::bind(("0.0.0.0", ports.next().context("no ports are left")?))?;
        sender.send_to(b"probe", Service::CHANGING.address())?;
        if receiver.recv(&mut [0; 8]).is_ok() {
            return Ok(());
        }

        ensure!(start.elapsed() < TIMEOUT, "the endpoint's change never reached a packet");
        thread::sleep(PROBE_PERIOD);
    }
}
