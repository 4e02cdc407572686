//! One round of TCP, from a client pod to an address that leads to a listener.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::libc::linger;
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::{TimeVal, TimeValLike};

use super::pod::Pod;
use crate::process::join;

const STREAM_ROUND: Duration = Duration::from_millis(750);
const CONNECTION_ROUND: Duration = Duration::from_millis(400);
const TIMEOUT: Duration = Duration::from_secs(10);
const BLOCK: usize = 128 << 10;

/// The Gbit/s that one connection delivers.
pub fn gigabits(client: &Pod, address: SocketAddr, listener: &TcpListener) -> Result<f64> {
    limit_accept(listener)?;
    let (mut sender, mut receiver) = client.inside(|| connect(address, listener))?;
    sender.set_write_timeout(Some(TIMEOUT))?;
    receiver.set_read_timeout(Some(TIMEOUT))?;

    let start = Instant::now();
    let send = move || {
        let block = vec![0; BLOCK];
        while start.elapsed() < STREAM_ROUND {
            sender.write_all(&block)?;
        }
        Ok(())
    };

    thread::scope(|scope| {
        let sending = scope.spawn(send);
        let mut block = vec![0; BLOCK];
        let mut bytes = 0;
        while let length @ 1.. = receiver.read(&mut block)? {
            bytes += length;
        }

        let seconds = start.elapsed().as_secs_f64();
        join(sending)?;
        Ok(bytes as f64 * 8.0 / seconds / 1e9)
    })
}

/// One thread opens a connection, accepts it and resets it, over and over.
pub fn connections_per_second(client: &Pod, address: SocketAddr, listener: &TcpListener) -> Result<f64> {
    limit_accept(listener)?;
    client.inside(|| {
        let start = Instant::now();
        let mut count = 0;
        while start.elapsed() < CONNECTION_ROUND {
            let (connected, _accepted) = connect(address, listener)?;
            // After an orderly close its port would stay in TIME_WAIT, and the ports would run out.
            setsockopt(&connected, sockopt::Linger, &linger { l_onoff: 1, l_linger: 0 })?;
            drop(connected);
            count += 1;
        }
        Ok(f64::from(count) / start.elapsed().as_secs_f64())
    })
}

/// Both ends of a new connection, the client's first.
fn connect(address: SocketAddr, listener: &TcpListener) -> Result<(TcpStream, TcpStream)> {
    let connected = TcpStream::connect_timeout(&address, TIMEOUT)
        .with_context(|| format!("cannot connect to {address}"))?;
    let (accepted, _) = listener.accept().context("the connection did not reach the server")?;
    Ok((connected, accepted))
}

fn limit_accept(listener: &TcpListener) -> Result<()> {
    let timeout = TimeVal::seconds(TIMEOUT.as_secs().try_into()?);
    Ok(setsockopt(listener, sockopt::ReceiveTimeout, &timeout)?)
}
