//! A Kubernetes Service, and checks that traffic passes through it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::{NODES, Namespace, Pod, eventually};

const TIMEOUT: Duration = Duration::from_secs(30);

/// A Service for one port of one pod, in TCP and UDP. The test itself listens there.
pub struct Service<'a> {
    pub address: SocketAddr,
    pub node_port: u16,
    server: &'a Pod,
}

impl<'a> Service<'a> {
    /// Labels the pod, creates the Service, and waits until every node's kube-proxy has rules for it.
    pub fn expose(namespace: &Namespace, server: &'a Pod, port: u16) -> Self {
        let name = &server.name;
        namespace.kubectl(&format!("label pod {name} service={name}")).ok();
        namespace.apply(&[&json!({
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": {"name": name},
            "spec": {
                "type": "NodePort",
                "selector": {"service": name},
                "ports": [
                    {"name": "tcp", "protocol": "TCP", "port": port},
                    {"name": "udp", "protocol": "UDP", "port": port},
                ],
            },
        })]);

        let comment = format!("{}/{name}:", namespace.name);
        for node in NODES {
            eventually(&format!("{} translates the Service", node.name), || {
                let rules = node.run("iptables-save -t nat").result().unwrap_or_default();
                rules.lines().filter(|rule| rule.contains(&comment) && rule.contains("DNAT")).count() == 2
            });
        }

        let spec = &namespace.get(&format!("service/{name}"))["spec"];
        let address = SocketAddr::new(spec["clusterIP"].as_str().unwrap().parse().unwrap(), port);
        let node_port = spec["ports"][0]["nodePort"].as_u64().unwrap().try_into().unwrap();
        Self { address, node_port, server }
    }

    /// Sends a megabyte each way over one connection.
    #[track_caller]
    pub fn assert_carries_tcp(&self, client: &Pod) {
        let listener = self.listen();
        let connected = client.inside(|| TcpStream::connect_timeout(&self.address, TIMEOUT));
        let connected = connected.expect("the Service answers");
        let (accepted, _) = listener.accept().unwrap();

        let sent = Vec::from_iter(0..251).repeat(4000);
        for (mut from, mut to) in [(&connected, &accepted), (&accepted, &connected)] {
            let mut received = vec![0; sent.len()];
            from.set_write_timeout(Some(TIMEOUT)).unwrap();
            to.set_read_timeout(Some(TIMEOUT)).unwrap();

            thread::scope(|scope| {
                scope.spawn(|| from.write_all(&sent).unwrap());
                to.read_exact(&mut received).unwrap();
            });
            assert!(received == sent, "the stream has changed");
        }
    }

    /// Echoes a small datagram, and then one that needs fragments.
    #[track_caller]
    pub fn assert_carries_udp(&self, client: &Pod) {
        let server = self.server.udp(self.address.port());
        let client = client.udp(0);
        server.set_read_timeout(Some(TIMEOUT)).unwrap();
        client.set_read_timeout(Some(TIMEOUT)).unwrap();

        for length in [10, 4000] {
            let mut buffer = [7; 5000];
            client.send_to(&buffer[..length], self.address).unwrap();
            let (received, peer) = server.recv_from(&mut buffer).expect("the request arrives");

            server.send_to(&buffer[..received], peer).unwrap();
            assert_eq!(client.recv_from(&mut buffer).expect("the reply arrives"), (length, self.address));
        }
    }

    pub fn listen(&self) -> TcpListener {
        self.server.listen((self.server.ip, self.address.port()).into())
    }
}
