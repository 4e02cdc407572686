//! Connections that take the ports of ones that have just ended.

use std::net::{SocketAddr, TcpStream};
use std::time::Duration;
use std::{fs, thread};

use nix::libc::linger;
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeVal;
use p4k_tests::{Cluster, NODES, PodSpec, eventually};
use serde_json::json;

use super::{PORT, Service};

const CONNECTIONS: usize = 3000;
/// Long enough to send a SYN three times.
const PATIENCE: Duration = Duration::from_secs(10);

/// The server closes at once, so its FIN crosses the client's reset. Each port is used both through the Service
/// and directly, and the replies of those two connections look alike.
#[test]
#[ignore = "needs a cluster"]
fn ports_are_reused_at_once_after_a_reset() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("reuse");
    let [client, server] = namespace
        .start([PodSpec::new("client", NODES[0]), PodSpec::new("server", NODES[0]).label("app", "brief")]);
    let direct = SocketAddr::new(server.ip, PORT);
    let service = Service::create(&namespace, "brief", PORT, &json!({})).addresses[0];

    let first_listener = server.listen(direct);
    eventually("the Service answers", || client.connects(service, 1));
    drop(first_listener);

    let listener = server.listen(direct);
    listener.set_nonblocking(false).unwrap();
    setsockopt(&listener, sockopt::ReceiveTimeout, &TimeVal::new(1, 0)).unwrap();

    let connect_and_reset = || {
        fs::write("/proc/sys/net/ipv4/ip_local_port_range", "40000 40015").unwrap();
        for number in 0..CONNECTIONS {
            let address = if number % 5 < 3 { service } else { direct };
            let stream = TcpStream::connect_timeout(&address, PATIENCE)
                .unwrap_or_else(|error| panic!("connection {number}, to {address}: {error}"));
            setsockopt(&stream, sockopt::Linger, &linger { l_onoff: 1, l_linger: 0 }).unwrap();
        }
    };

    thread::scope(|scope| {
        let connecting = scope.spawn(|| client.inside(connect_and_reset));
        while !connecting.is_finished() {
            drop(listener.accept());
        }
    });
}
