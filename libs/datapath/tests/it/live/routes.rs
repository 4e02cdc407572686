//! The survey's list of routes, and what renews it.

use std::os::fd::AsFd;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, poll};
use p4k_datapath::net::{Monitor, Survey};
use p4k_datapath::sandbox::Sandbox;

use super::rig::shell;

/// The interface, source, locality and metric of each route to `destination`.
fn routes_to(survey: &mut Survey, destination: &str) -> Vec<String> {
    let interfaces = survey.interfaces().unwrap();
    let name = |index| ["a", "b"].into_iter().find(|name| interfaces.named(name).unwrap().index == index);

    let routes = survey.routes().unwrap();
    let matching = routes.iter().filter(|route| route.destination.to_string() == destination);
    matching
        .map(|route| {
            let source = route.source.map_or("none".into(), |ip| ip.to_string());
            format!("{} {source} {} {}", name(route.interface).unwrap(), route.is_local, route.metric)
        })
        .collect()
}

#[test]
fn routes_are_listed_by_next_hop_with_a_source() {
    let sandbox = Sandbox::enter().unwrap();
    sandbox.veth("a", "b").unwrap();
    let mut survey = Survey::open().unwrap();
    assert!(routes_to(&mut survey, "0.0.0.0/0").is_empty());

    shell(
        "echo 0 > /proc/sys/net/ipv6/conf/a/disable_ipv6
         ip address add 10.0.1.1/24 dev a; ip address add 10.0.2.1/24 dev b; ip address add fd00::1/64 dev a nodad
         ip route add default metric 7 nexthop via 10.0.1.9 nexthop via 10.0.2.9
         ip route add 10.1.0.0/16 via 10.0.1.9 src 10.0.2.1; ip -6 route add default via fd00::9
         ip route add 10.2.0.0/16 dev a table 300; ip route add blackhole 10.2.0.0/16",
    );
    assert_eq!(routes_to(&mut survey, "0.0.0.0/0"), ["a 10.0.1.1 false 7", "b 10.0.2.1 false 7"]);
    assert_eq!(routes_to(&mut survey, "10.1.0.0/16"), ["a 10.0.2.1 false 0"]);
    assert_eq!(routes_to(&mut survey, "::/0"), ["a fd00::1 false 1024"]);
    assert_eq!(routes_to(&mut survey, "10.0.2.1/32"), ["b 10.0.2.1 true 0"]);
    assert!(routes_to(&mut survey, "10.2.0.0/16").is_empty());

    shell("ip link set dev a down");
    assert!(routes_to(&mut survey, "10.1.0.0/16").is_empty());
}

#[test]
fn only_the_nodes_own_routes_count_and_they_leave_the_interfaces_cached() {
    let sandbox = Sandbox::enter().unwrap();
    let pod = sandbox.namespace("pod").unwrap();
    sandbox.veth_into("a", &pod, "eth0").unwrap();

    let monitor = Monitor::open().unwrap();
    let is_readable = || poll(&mut [PollFd::new(monitor.as_fd(), PollFlags::POLLIN)], 0u8).unwrap() == 1;
    let mut survey = Survey::open().unwrap();
    let interfaces = survey.interfaces().unwrap();
    let routes = survey.routes().unwrap();

    shell("ip -n pod route add 10.1.0.0/16 dev eth0");
    assert!(!is_readable());
    assert!(Arc::ptr_eq(&routes, &survey.routes().unwrap()));

    shell("ip route add 10.1.0.0/16 dev a");
    assert!(is_readable() && monitor.changed() && !is_readable());
    assert!(Arc::ptr_eq(&interfaces, &survey.interfaces().unwrap()));
    assert_eq!(survey.routes().unwrap().len(), routes.len() + 1);
}
