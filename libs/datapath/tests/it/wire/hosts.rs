//! Two hosts with real sockets, each behind a veth of the node.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::thread;

use nix::sys::socket::{setsockopt, sockopt};
use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, PortId};
use p4k_datapath::sandbox::{Namespace, Sandbox};
use p4k_datapath::{Datapath, Desired, DropReason, Mode, Pipeline, PipelineName, Port, PortStatus};

use super::rig::turn_off_bridge_netfilter;
use crate::live::rig::{TIMEOUT, shell};

pub const B: Ipv4Addr = Ipv4Addr::new(10, 9, 0, 2);
const UPLOAD_BYTES: u32 = 2_000_000;

/// The hosts `a` (10.9.0.1) and `b` (10.9.0.2), on the node's `a0` and `b0`.
pub struct Hosts {
    pub sandbox: Sandbox,
    pub datapath: Datapath,
    pub a: Namespace,
    pub b: Namespace,
}

pub fn name() -> PipelineName {
    PipelineName::new("test", "wire")
}

/// `ports` are numbers with the names of their interfaces.
pub fn pipeline(artifact: &Arc<Artifact>, mode: Mode, ports: &[(u32, &str)]) -> Pipeline {
    let ports = ports.iter().map(|&(id, name)| (PortId(id), Port::interface(name))).collect();
    Pipeline { mode, ports, ..Pipeline::new(artifact.clone(), PipelineState::default()) }
}

pub fn between(artifact: &Arc<Artifact>, mode: Mode) -> Pipeline {
    pipeline(artifact, mode, &[(1, "a0"), (2, "b0")])
}

impl Hosts {
    pub fn new() -> Self {
        let sandbox = Sandbox::enter().unwrap();
        turn_off_bridge_netfilter();
        let [a, b] = [("a", 1), ("b", 2)].map(|(name, number)| {
            let host = sandbox.namespace(name).unwrap();
            sandbox.veth_into(&format!("{name}0"), &host, "eth0").unwrap();
            host.add_address("eth0", Ipv4Addr::new(10, 9, 0, number).into(), 24).unwrap();
            host
        });

        Self { datapath: Datapath::open(&sandbox.pin_folder()).unwrap(), sandbox, a, b }
    }

    /// Returns the status of the first port.
    pub fn run(&mut self, pipeline: Pipeline) -> PortStatus {
        let report =
            self.datapath.apply(&Desired::from([(name(), pipeline)])).unwrap().remove(&name()).unwrap();
        assert_eq!(report.failure(), None);
        report.ports.into_values().next().unwrap()
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.datapath.stats(&name()).unwrap().drops[&reason]
    }

    /// A socket on `a` that is connected to one on `b`.
    pub fn udp(&self) -> (UdpSocket, UdpSocket) {
        let server = self.b.run(udp_server).unwrap();
        (udp_client(&self.a, B, &server), server)
    }
}

pub fn udp_server() -> UdpSocket {
    let server = UdpSocket::bind("0.0.0.0:0").unwrap();
    server.set_read_timeout(Some(TIMEOUT)).unwrap();
    server
}

pub fn udp_client(host: &Namespace, address: Ipv4Addr, server: &UdpSocket) -> UdpSocket {
    let client = host.run(|| UdpSocket::bind("0.0.0.0:0").unwrap()).unwrap();
    client.connect((address, server.local_addr().unwrap().port())).unwrap();
    client
}

/// Sends datagrams of one length in a single call.
pub fn send_batch(client: &UdpSocket, datagrams: &[Vec<u8>]) {
    setsockopt(client, sockopt::UdpGsoSegment, &(datagrams[0].len() as i32)).unwrap();
    let sent = client.send(&datagrams.concat());
    setsockopt(client, sockopt::UdpGsoSegment, &0).unwrap();

    // Before 6.11, Linux takes no batch for a device without checksum offload, as a pod's is under XDP.
    if sent.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EIO)) {
        eprintln!("this kernel refuses the batch, so its datagrams go one by one");
        for datagram in datagrams {
            client.send(datagram).unwrap();
        }
        return;
    }
    sent.unwrap();
}

pub fn receive(server: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 1 << 16];
    let length = server.recv(&mut buffer).unwrap();
    buffer.truncate(length);
    buffer
}

/// Panics unless a TCP upload arrives unchanged.
pub fn upload(from: &Namespace, to: &Namespace, address: Ipv4Addr) {
    let sent: Vec<u8> = (0..UPLOAD_BYTES).map(|at| (at.wrapping_mul(0x9e37_79b1) >> 24) as u8).collect();
    let listener = to.run(|| TcpListener::bind("0.0.0.0:0").unwrap()).unwrap();
    let target = (address, listener.local_addr().unwrap().port()).into();
    let mut client = from.run(|| TcpStream::connect_timeout(&target, TIMEOUT).unwrap()).unwrap();
    let mut server = listener.accept().unwrap().0;
    client.set_write_timeout(Some(TIMEOUT)).unwrap();
    server.set_read_timeout(Some(TIMEOUT)).unwrap();

    let mut received = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| client.write_all(&sent).and_then(|()| client.shutdown(Shutdown::Write)).unwrap());
        server.read_to_end(&mut received).unwrap();
    });
    assert!(received == sent, "{} bytes arrived, or other ones than were sent", received.len());
}

/// TCP segments and UDP datagrams that a host has refused for their checksums. `None` is the node.
pub fn checksum_errors(host: Option<&str>) -> u64 {
    let enter = host.map_or(String::new(), |host| format!("ip netns exec {host}"));
    let table = shell(&format!("{enter} cat /proc/self/net/snmp"));
    let lines: Vec<&str> =
        table.lines().filter(|line| line.starts_with("Tcp:") || line.starts_with("Udp:")).collect();

    let columns = lines.chunks(2).flat_map(|pair| pair[0].split(' ').zip(pair[1].split(' ')));
    columns.filter(|(name, _)| *name == "InCsumErrors").map(|(_, count)| count.parse::<u64>().unwrap()).sum()
}
