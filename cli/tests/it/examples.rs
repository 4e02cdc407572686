//! Bulk TCP through the examples that run on host interfaces.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::thread;

use p4k_datapath::sandbox::{Namespace, Sandbox};

use crate::run::{FOLDER, Run, TIMEOUT};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples");
const BULK_BYTES: usize = 16 << 20;

fn shell(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// near ── the pipeline's machine ── wire ── far
///
/// Every offload is as Linux sets it, except in `wire`. That bridge stands for a real link: it completes each
/// checksum in software, so that the receiver verifies it.
struct Site {
    near: Namespace,
    far: Namespace,
    _wire: Namespace,
}

impl Site {
    fn new(near_interface: &str, far_interface: &str) -> Self {
        let sandbox = Sandbox::enter().unwrap();
        let [near, wire, far] = ["near", "wire", "far"].map(|name| sandbox.namespace(name).unwrap());
        sandbox.veth_into(near_interface, &near, "eth0").unwrap();
        sandbox.veth_into(far_interface, &wire, "left").unwrap();
        shell(&format!(
            "ip -n wire link add right mtu 1550 type veth peer eth0 mtu 1550 netns far
             ip -n wire link add bridge up type bridge
             for side in left right; do
                 ip -n wire link set $side mtu 1550 master bridge up
                 ip netns exec wire ethtool -K $side tx off
             done
             ip link set {far_interface} address 02:00:00:00:00:03 mtu 1550
             ip address add 198.51.100.1/24 dev {far_interface}
             ip -n far link set eth0 address 02:00:00:00:00:04 up
             ip -n far address add 198.51.100.2/24 dev eth0
             ip -n near address add 10.0.0.2/24 dev eth0"
        ));
        Self { near, far, _wire: wire }
    }

    /// Runs the example as written and then in XDP. The server must see its client as `client`.
    fn carries_bulk_tcp(&self, example: &str, server: [u8; 4], client: [u8; 4]) {
        shell(&format!("cp -r '{EXAMPLES}/{example}' {FOLDER}"));
        let run = Run::start();
        run.expect("ready");
        assert_eq!(self.echo(server.into()), IpAddr::from(client));
        shell(&format!("sed -i 's/^  source:/  mode: XDP\\n&/' {FOLDER}/pipeline.yaml"));
        run.expect("ready");
        assert!(shell("ip link").contains("xdp"));
        assert_eq!(self.echo(server.into()), IpAddr::from(client));
        // TCP would hide a few bad checksums by sending again.
        for host in ["near", "far"] {
            let errors = shell(&format!("ip netns exec {host} nstat -asz TcpInCsumErrors IpExtInCsumErrors"));
            let counts: Vec<_> =
                errors.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
            assert_eq!(counts, ["0", "0"], "{host}: {errors}");
        }
    }

    /// Sends data from `near` to `far` and back, and gives the address that `far` saw it come from.
    fn echo(&self, server: IpAddr) -> IpAddr {
        let listener = self.far.run(|| TcpListener::bind((server, 0))).unwrap().unwrap();
        let address: SocketAddr = listener.local_addr().unwrap();
        let client = self.near.run(|| TcpStream::connect_timeout(&address, TIMEOUT)).unwrap().unwrap();
        let (served, peer) = listener.accept().unwrap();
        for stream in [&client, &served] {
            stream.set_read_timeout(Some(TIMEOUT)).and(stream.set_write_timeout(Some(TIMEOUT))).unwrap();
        }
        // A prime period shows a segment that is out of place.
        let sent = Vec::from_iter(0..251).repeat(BULK_BYTES / 251);
        let mut received = Vec::new();
        thread::scope(|scope| {
            scope.spawn(|| (&client).write_all(&sent).and(client.shutdown(Shutdown::Write)).unwrap());
            scope.spawn(|| {
                io::copy(&mut &served, &mut &served).and(served.shutdown(Shutdown::Write)).unwrap()
            });
            (&client).read_to_end(&mut received).unwrap();
        });
        assert!(received == sent, "{} of {} bytes came back", received.len(), sent.len());
        peer.ip()
    }
}

#[test]
fn nat_carries_bulk_tcp() {
    let site = Site::new("inside", "outside");
    shell("ip address add 10.0.0.1/24 dev inside; ip -n near route add default via 10.0.0.1");
    site.carries_bulk_tcp("nat", [198, 51, 100, 2], [198, 51, 100, 1]);
}

#[test]
fn vxlan_carries_bulk_tcp_to_linuxs_own_endpoint() {
    let site = Site::new("local", "underlay");
    shell(
        "ip -n far link add tunnel up type vxlan id 42 local 198.51.100.2 remote 198.51.100.1 dstport 4789 dev eth0
         ip -n far address add 10.0.0.3/24 dev tunnel",
    );
    site.carries_bulk_tcp("vxlan", [10, 0, 0, 3], [10, 0, 0, 2]);
}
