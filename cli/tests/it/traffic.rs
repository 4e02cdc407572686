//! TCP and UDP between real sockets, for the tests of the examples.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream, UdpSocket};
use std::process::Command;
use std::thread;

use p4k_datapath::sandbox::Namespace;
use serde_json::Value;

use crate::run::TIMEOUT;

const BULK_BYTES: usize = 16 << 20;

#[track_caller]
pub fn shell(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Sends a stream to `address` and back, and gives the address that the server saw it come from.
pub fn echo_tcp(client: &Namespace, server: &Namespace, address: IpAddr) -> IpAddr {
    let listener = server.run(|| TcpListener::bind((address, 0))).unwrap().unwrap();
    let address = listener.local_addr().unwrap();
    let client = client.run(|| TcpStream::connect_timeout(&address, TIMEOUT)).unwrap().unwrap();
    let (served, peer) = listener.accept().unwrap();
    for stream in [&client, &served] {
        stream.set_read_timeout(Some(TIMEOUT)).and(stream.set_write_timeout(Some(TIMEOUT))).unwrap();
    }

    let sent = payload(BULK_BYTES);
    let mut received = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| (&client).write_all(&sent).and(client.shutdown(Shutdown::Write)).unwrap());
        scope.spawn(|| io::copy(&mut &served, &mut &served).and(served.shutdown(Shutdown::Write)).unwrap());
        (&client).read_to_end(&mut received).unwrap();
    });

    assert!(received == sent, "{} of {} bytes came back", received.len(), sent.len());
    peer.ip()
}

/// How many frames the splitter carries while a connection to port 8080 of `address` is past its handshake and
/// carries batches each way.
pub fn splits_of_established_tcp(client: &Namespace, server: &Namespace, address: IpAddr) -> u64 {
    let listener = server.run(|| TcpListener::bind("0.0.0.0:8080")).unwrap().unwrap();
    let client =
        client.run(|| TcpStream::connect_timeout(&(address, 8080).into(), TIMEOUT)).unwrap().unwrap();
    let (served, _) = listener.accept().unwrap();

    let exchange = |bytes| {
        for (mut from, mut to) in [(&client, &served), (&served, &client)] {
            from.set_write_timeout(Some(TIMEOUT)).and(to.set_read_timeout(Some(TIMEOUT))).unwrap();
            thread::scope(|scope| {
                scope.spawn(|| from.write_all(&payload(bytes)).unwrap());
                to.read_exact(&mut vec![0; bytes]).unwrap();
            });
        }
    };

    exchange(1);
    let before = frames_through_splitter();
    exchange(1 << 20);
    frames_through_splitter() - before
}

fn frames_through_splitter() -> u64 {
    let links: Vec<Value> = serde_json::from_str(&shell("ip -json -statistics link")).unwrap();
    let splitter = links.iter().find(|link| link["ifname"].as_str().unwrap().starts_with("p4ks")).unwrap();
    splitter["stats64"]["tx"]["packets"].as_u64().unwrap()
}

/// Sends one datagram to `address` and back, and gives the address that the server saw it come from.
pub fn echo_udp(client: &Namespace, server: &Namespace, address: IpAddr, bytes: usize) -> IpAddr {
    let server = server.run(|| UdpSocket::bind((address, 0))).unwrap().unwrap();
    let client = client.run(|| UdpSocket::bind("0.0.0.0:0")).unwrap().unwrap();
    client.connect(server.local_addr().unwrap()).unwrap();

    let sent = payload(bytes);
    let receive = |socket: &UdpSocket| {
        let mut buffer = vec![0; bytes + 1];
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let (length, peer) = socket.recv_from(&mut buffer).unwrap();
        assert!(buffer[..length] == sent, "a datagram of {bytes} bytes changed, and has {length}");
        peer
    };

    client.send(&sent).unwrap();
    let peer = receive(&server);
    server.send_to(&sent, peer).unwrap();
    receive(&client);
    peer.ip()
}

/// Checks the host's counters, since TCP would hide a few bad checksums by retransmitting.
#[track_caller]
pub fn assert_no_bad_checksums(host: &str) {
    let counters = "IcmpInCsumErrors IpExtInCsumErrors TcpInCsumErrors UdpInCsumErrors";
    let errors = shell(&format!("ip netns exec {host} nstat -asz {counters}"));
    let counts: Vec<_> = errors.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
    assert_eq!(counts, ["0"; 4], "{host}: {errors}");
}

/// Bytes that repeat with a prime period, so that a misplaced segment shows.
fn payload(bytes: usize) -> Vec<u8> {
    let mut payload = Vec::from_iter(0..251).repeat(bytes.div_ceil(251));
    payload.truncate(bytes);
    payload
}
