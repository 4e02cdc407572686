//! The node's side of the pod network, and its answers to load balancers.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use p4k_datapath::Datapath;
use p4k_datapath::sandbox::Sandbox;
use p4k_netlink::{Events, Sysctls};
use p4k_node_agent::cluster::Options;
use p4k_node_agent::engine::{Engine, Handle};
use p4k_node_agent::network::health::{self, HealthCheck};
use p4k_node_agent::network::{self, Error, Host, Mode, NodeNetwork};
use serde_json::{Value, json};
use tokio::runtime::Runtime;
use tokio::sync::watch;

fn shell(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// The node `here`, whose uplink has an MTU of 1400 and a router to further nodes.
fn enter_node() -> Sandbox {
    let sandbox = Sandbox::enter().unwrap();
    sandbox.veth_with_mtu("uplink", "switch", 1400).unwrap();
    shell(
        "echo 0 > /proc/sys/net/ipv6/conf/uplink/disable_ipv6
         ip address add 192.0.2.1/24 dev uplink; ip address add 2001:db8::1/64 dev uplink nodad
         ip route add 198.51.100.0/24 via 192.0.2.254; ip route add 2001:db8:1::/64 via fe80::1 dev uplink",
    );
    sandbox
}

fn node(name: &str, ips: &[&str], pod_cidrs: &[&str]) -> NodeNetwork {
    NodeNetwork {
        name: name.into(),
        ips: ips.iter().map(|ip| ip.parse().unwrap()).collect(),
        pod_cidrs: pod_cidrs.iter().map(|cidr| cidr.parse().unwrap()).collect(),
    }
}

fn nodes() -> Vec<NodeNetwork> {
    vec![
        node("unreachable", &["203.0.113.1"], &["10.244.4.0/24", "fd00:4::/64"]),
        node("here", &["192.0.2.1", "2001:db8::1"], &["10.244.1.0/24", "fd00:1::/64"]),
        node("near", &["192.0.2.2", "2001:db8::2"], &["10.244.2.0/24", "fd00:2::/64"]),
        node("far", &["198.51.100.3", "2001:db8:1::3"], &["10.244.3.0/24", "fd00:3::/64"]),
        node("overlapping", &["192.0.2.5"], &["10.244.1.0/24"]),
    ]
}

fn host(mode: Mode) -> Host {
    Host::new("here", mode, None, Sysctls::default())
}

fn routes() -> Vec<String> {
    let listed = shell("ip route show proto 112; ip -6 route show proto 112");
    let noise = [" onlink", " pref medium", " metric 1024", " scope link", " linkdown"];

    listed
        .lines()
        .map(|line| noise.iter().fold(line.to_owned(), |line, word| line.replace(word, "")).trim().into())
        .collect()
}

#[test]
fn the_pair_the_gateways_and_the_routes_follow_the_nodes() {
    let _sandbox = enter_node();
    let network = host(Mode::Vxlan).reconcile(&nodes()).unwrap();
    assert_eq!((network.mtu, network.route_mtu), (1400, 1350));

    let pair = shell("ip address show p4k_host");
    for part in
        ["@p4k_net", "NOARP", "LOWER_UP", "mtu 65535", "02:70:34:6b:00:01", "10.244.1.1/32", "fd00:1::1/128"]
    {
        assert!(pair.contains(part), "{part}: {pair}");
    }
    let sysctls = "cd /proc/sys/net/ipv4/conf/p4k_host; cat forwarding accept_local rp_filter send_redirects
                   cd /proc/sys/net/ipv6/conf; cat p4k_net/disable_ipv6 all/forwarding";
    assert_eq!(shell(sysctls), "1\n1\n2\n0\n1\n1\n");
    assert_eq!(
        routes(),
        [
            "10.244.1.0/24 dev p4k_host src 10.244.1.1 mtu 1400",
            "10.244.2.0/24 via 192.0.2.2 dev uplink src 10.244.1.1 mtu 1350",
            "10.244.3.0/24 via 192.0.2.254 dev uplink src 10.244.1.1 mtu 1350",
            "fd00:1::/64 dev p4k_host src fd00:1::1 mtu lock 1400",
            "fd00:2::/64 via 2001:db8::2 dev uplink src fd00:1::1 mtu lock 1330",
            "fd00:3::/64 via fe80::1 dev uplink src fd00:1::1 mtu lock 1330",
        ]
    );

    let fewer =
        [node("here", &["192.0.2.1"], &["10.244.9.0/24"]), node("near", &["192.0.2.7"], &["10.244.2.0/24"])];
    assert_eq!(host(Mode::Routed).reconcile(&fewer).unwrap().route_mtu, 1400);
    assert_eq!(
        routes(),
        [
            "10.244.2.0/24 via 192.0.2.7 dev uplink src 10.244.9.1",
            "10.244.9.0/24 dev p4k_host src 10.244.9.1 mtu 1400"
        ]
    );
    assert_eq!(shell("ip -o address show p4k_host scope global").lines().count(), 1);

    network::remove(None).unwrap();
    assert!(routes().is_empty() && !shell("ip link").contains("p4k_"));
    assert!(shell("ip route").contains("198.51.100.0/24"));
}

#[test]
fn a_restart_changes_nothing() {
    let _sandbox = enter_node();
    host(Mode::Vxlan).reconcile(&nodes()).unwrap();

    // The kernel finishes setting up a new interface in the background, so the first tries may hear of that.
    let events = Events::of_routing().unwrap();
    wait_until("a pass changes nothing", || {
        assert!(matches!(host(Mode::Vxlan).reconcile(&[]), Err(Error::UnknownNode)));
        host(Mode::Vxlan).reconcile(&nodes()).unwrap();
        !events.changed()
    });
    assert_eq!(routes().len(), 6);
}

#[test]
fn an_unusable_node_is_a_problem_and_changes_nothing() {
    let _sandbox = enter_node();
    let reconcile = |ip, cidrs| host(Mode::Routed).reconcile(&[node("here", &[ip], cidrs)]);

    assert!(matches!(reconcile("192.0.2.1", &[]), Err(Error::NoPodCidr)));
    assert!(matches!(reconcile("192.0.2.1", &["10.244.1.0/32"]), Err(Error::SmallPodCidr(_))));
    assert!(matches!(reconcile("192.0.2.9", &["10.244.1.0/24"]), Err(Error::UnknownMtu)));

    let mut small = Host::new("here", Mode::Vxlan, Some(1300), Sysctls::default());
    assert!(matches!(small.reconcile(&nodes()), Err(Error::SmallMtu { least: 1350, .. })));
    assert!(!shell("ip link").contains("p4k_"));
}

#[test]
fn the_task_installs_the_network_and_repairs_it() {
    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        options: Options,
    }

    let sandbox = enter_node();
    let flags =
        "agent --node-name=here --pod-network=routed --cni-conf-dir=/run/net.d --cni-bin-dir=/run/bin";
    let options = Flags::parse_from(flags.split(' ')).options;

    // The plugin is expected beside the running program, so the sandbox gets a stand-in for that folder.
    let program = std::env::current_exe().unwrap();
    shell(&format!(
        "mkdir /run/net.d /run/bin /run/beside; touch /run/bin/host-local /run/beside/p4k-cni
         mount --bind /run/beside '{}'",
        program.parent().unwrap().display()
    ));

    let engine = Handle::spawn(Engine::new(Datapath::open(&sandbox.pin_folder()).unwrap()).unwrap()).unwrap();
    let (sender, receiver) = watch::channel(Vec::new());
    let runtime = Runtime::new().unwrap();
    runtime.spawn(network::run(options, receiver, engine.clone()));

    sender.send_replace(nodes());
    wait_until("the configuration is written", || shell("ls /run/net.d").contains(p4k_cni::NETWORK_FILE));
    assert_eq!(routes().len(), 6);

    shell("ip link delete p4k_net");
    wait_until("the pair and its routes are back", || routes().len() == 6);
    runtime.block_on(engine.stop()).unwrap();
}

#[test]
fn a_health_check_follows_the_local_endpoints() {
    const PORT: u16 = 30000;
    let _sandbox = Sandbox::enter().unwrap();
    let web = |local_endpoints| {
        BTreeMap::from([(
            PORT,
            HealthCheck { namespace: "shop".into(), name: "web".into(), local_endpoints },
        )])
    };
    let connect = || TcpStream::connect(("127.0.0.1", PORT));
    let get = || {
        let mut stream = connect().unwrap();
        let mut reply = String::new();
        stream.write_all(b"GET /healthz HTTP/1.1\r\nhost: a\r\n\r\n").unwrap();
        stream.read_to_string(&mut reply).unwrap();

        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().to_owned(), serde_json::from_str::<Value>(body).unwrap())
    };
    let body = |count: usize| json!({"service": {"namespace": "shop", "name": "web"}, "localEndpoints": count, "serviceProxyHealthy": true});

    let (sender, checks) = watch::channel(web(2));
    let runtime = Runtime::new().unwrap();
    runtime.spawn(health::serve(checks));
    wait_until("the port is open", || connect().is_ok());
    assert_eq!(get(), ("200".into(), body(2)));

    sender.send_replace(web(0));
    assert_eq!(get(), ("503".into(), body(0)));

    sender.send_replace(BTreeMap::new());
    wait_until("the port is closed", || connect().is_err());
}
