//! Pods, nodes and the outside, with no Service between them.

use std::io::ErrorKind;
use std::thread;

use p4k_tests::{Answer, Cluster, Echo, NODES, Pod, PodSpec};

use super::{PORT, exchange};

#[test]
#[ignore = "needs a cluster"]
fn pods_nodes_and_the_outside_reach_each_other() {
    assert_everything_is_reached(&Cluster::shared());
}

pub fn assert_everything_is_reached(cluster: &Cluster) {
    const HOST_PORT: u16 = 8101;

    let namespace = cluster.namespace("routing");
    let [client, near, far, node, far_node] = namespace.start([
        PodSpec::new("client", NODES[0]),
        PodSpec::new("near", NODES[0]),
        PodSpec::new("far", NODES[1]),
        PodSpec::new("node", NODES[0]).host_network(),
        PodSpec::new("far-node", NODES[1]).host_network(),
    ]);
    let node = super::with_both_families(node, 1);
    let far_node = super::with_both_families(far_node, 2);
    let outside = Pod::outside();
    let _pods = [&near, &far].map(|server| Echo::start(server, PORT));
    let _hosts = [&node, &far_node, &outside].map(|server| Echo::start(server, HOST_PORT));

    assert_eq!(client.ips.len(), 2);
    for &own in &client.ips {
        let seen_by = |server: &Pod, port| exchange(&client, (server.ip_like(own), port).into()).client;
        assert_eq!([seen_by(&near, PORT), seen_by(&far, PORT), seen_by(&node, HOST_PORT)], [own; 3]);
        assert_eq!([seen_by(&far_node, HOST_PORT), seen_by(&outside, HOST_PORT)], [node.ip_like(own); 2]);

        for server in [&near, &far] {
            assert_eq!(exchange(&node, (server.ip_like(own), PORT).into()).server, server.name);
        }

        // The error quotes the masqueraded packet.
        let closed = client.udp_to((outside.ip_like(own), 9).into());
        assert_eq!(Answer::over_udp(&closed, 10).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }

    // Only a connection's first and last packets change its state, so the rest must stay in their batches.
    let split_frames =
        || -> u64 { NODES[0].shell("cat /sys/class/net/p4ks*/statistics/tx_packets").parse().unwrap() };
    let mut connection = client.call((far.ip, PORT).into()).unwrap();
    let before = split_frames();
    connection.carry(50 << 20).unwrap();
    assert!(split_frames() - before < 20_000, "most of 70,000 segments were split");

    // The first process in each pod's `exec` has the same id, and so the pings have the same identifier.
    thread::scope(|scope| {
        for pod in [&client, &near] {
            scope.spawn(|| pod.exec("ping -c 2 -W 10 192.0.2.1 && ping -6 -c 1 -W 10 2001:db8::1").ok());
        }
    });
}
