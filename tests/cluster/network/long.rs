//! Changes to the network itself, under traffic.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use p4k_tests::{
    Answer, Cluster, Echo, NODES, Pod, PodSpec, SYSTEM_NAMESPACE, Traffic, edit, eventually, kubectl, read,
};
use serde_json::{Value, json};

use super::{PORT, Service, await_answer, policy, routing, services};

/// Waits until the operator has applied what the chart asks for, and every node runs it.
fn await_network(is_applied: impl Fn(&Value) -> bool) {
    let in_system = |arguments: &str| kubectl(&format!("--namespace={SYSTEM_NAMESPACE} {arguments}"));

    eventually("the network's pipeline is the new one", || {
        is_applied(&in_system("get p4pipeline p4k-network --output=json").json()["spec"])
    });
    in_system("wait --for=condition=Ready --timeout=5m p4k --all").ok();
}

/// Makes a change while `client` opens connections one after another. Each must open before its first SYN is
/// sent again, and must still work a moment later.
fn with_requests(client: &Pod, address: SocketAddr, change: &str, make: impl FnOnce()) {
    let is_done = AtomicBool::new(false);
    let request = || -> std::io::Result<()> {
        let mut stream = TcpStream::connect_timeout(&address, Duration::from_millis(900))?;
        stream.set_read_timeout(Some(Duration::from_secs(20)))?;
        thread::sleep(Duration::from_millis(50));

        let mut reply = String::new();
        stream.write_all(b"GET /none HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut reply)?;
        if reply.starts_with("HTTP/") { Ok(()) } else { Err(std::io::Error::other(reply)) }
    };

    let outcomes: Vec<_> = thread::scope(|scope| {
        let repeat =
            || (0..20_000).take_while(|_| !is_done.load(Relaxed)).map(|_| request()).collect::<Vec<_>>();
        let clients = [(); 3].map(|()| scope.spawn(move || client.inside(repeat)));

        let made = std::panic::catch_unwind(std::panic::AssertUnwindSafe(make));
        is_done.store(true, Relaxed);
        made.unwrap();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });

    let failures: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).collect();
    assert!(
        failures.is_empty() && outcomes.len() > 3,
        "{change}: of {}, these failed: {failures:?}",
        outcomes.len()
    );
    println!("{change}: {} new connections, none failed", outcomes.len());
}

fn deployment(version: &str) -> Value {
    let mut pod = PodSpec::new("", NODES[0]).label("app", "rolling").label("version", version).manifest();
    pod["spec"]["nodeName"] = Value::Null;
    pod["spec"]["terminationGracePeriodSeconds"] = 6.into();

    // The pause lets every node hear that the pod is going, as it must with any proxy.
    let container = &mut pod["spec"]["containers"][0];
    container["command"] = json!(["httpd", "-f", "-p", PORT.to_string()]);
    container["readinessProbe"] =
        json!({"tcpSocket": {"port": PORT}, "periodSeconds": 1, "timeoutSeconds": 5});
    container["lifecycle"] = json!({"preStop": {"exec": {"command": ["sleep", "5"]}}});

    json!({
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": {"name": "rolling"},
        "spec": {
            "replicas": 2,
            "selector": {"matchLabels": {"app": "rolling"}},
            "template": {"metadata": {"labels": pod["metadata"]["labels"]}, "spec": pod["spec"]},
        },
    })
}

/// The chart's program, with a counter more.
fn fork() -> Value {
    let mut data = json!({});
    for file in ["main", "places", "connections", "services", "policy", "tunnel"] {
        data[format!("{file}.p4")] = read(&format!("charts/p4k/files/network/{file}.p4")).into();
    }

    let main = edit(
        data["main.p4"].as_str().unwrap(),
        "    Places() places;",
        "    Places() places;\n    Counter<bit<64>, bit<8>>(1, PSA_CounterType_t.PACKETS) forked;",
    );
    data["main.p4"] =
        edit(&main, "        bool is_translated =", "        forked.count(0);\n        bool is_translated =")
            .into();
    json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "fork"}, "data": data})
}

#[test]
#[ignore = "needs a cluster"]
fn no_change_breaks_a_connection() {
    const OPEN: u16 = 7001;
    const CLOSED: u16 = 7002;

    let cluster = Cluster::exclusive_with_network();
    let namespace = cluster.namespace("hitless");
    let [client, server] = namespace
        .start([PodSpec::new("client", NODES[0]), PodSpec::new("server", NODES[1]).label("app", "echo")]);
    let _echo = Echo::start(&server, PORT);

    let ports = json!([{"port": PORT}, {"port": OPEN}, {"port": OPEN, "protocol": "UDP"}]);
    let spec = json!({"podSelector": {"matchLabels": {"app": "echo"}}, "ingress": [{"ports": ports}]});
    namespace.apply(&[&policy("echo", spec), &deployment("1")]);
    let echo = Service::create(&namespace, "echo", PORT, &json!({}));
    let rolling = Service::create(&namespace, "rolling", PORT, &json!({})).addresses[0];
    let await_rollout = || namespace.kubectl("rollout status deployment/rolling --timeout=2m").ok();

    await_rollout();
    eventually("the Deployment answers", || client.connects(rolling, 1));
    client.await_filtered(&server, OPEN, CLOSED);
    let mut established = Vec::new();
    for &address in &echo.addresses {
        await_answer(&client, address, "server");
        established.push(client.call(address).unwrap());
    }

    let traffic = Traffic::start(&client, &server, OPEN, CLOSED);
    let mut through = |change: &str, make: &dyn Fn()| {
        with_requests(&client, rolling, change, || traffic.through(change, make));
        for connection in &mut established {
            connection.carry(100_000).expect("an established connection goes on");
        }
    };

    through("a rolling update", &|| {
        namespace.apply(&[&deployment("2")]);
        await_rollout();
        namespace.kubectl("wait --for=delete pod --selector=version=1 --timeout=2m").ok();
    });

    through("a restart of the agents", &|| {
        let agents = "--selector=app.kubernetes.io/component=agent";
        kubectl(&format!("--namespace={SYSTEM_NAMESPACE} delete pods {agents}")).ok();
        for node in &NODES[..2] {
            node.agent();
        }
    });

    through("a swap of the program", &|| {
        kubectl(&format!("--namespace={SYSTEM_NAMESPACE} apply --filename=-")).input(fork()).ok();
        cluster.helm("upgrade p4k charts/p4k --reuse-values --set podNetwork.sourceConfigMap=fork");
        await_network(|spec| spec["source"]["configMap"]["name"] == "fork");
    });
    p4k_tests::run(&format!("p4k --namespace {SYSTEM_NAMESPACE} counter p4k-network forked")).ok();
}

#[test]
#[ignore = "needs a cluster"]
fn vxlan_carries_everything_and_a_full_table_refuses_only_new_connections() {
    let cluster = Cluster::exclusive_with_network();
    let set = |values: &str| cluster.helm(&format!("upgrade p4k charts/p4k --reuse-values --set {values}"));

    set("podNetwork.mode=VXLAN,podNetwork.limits.connections=2000");
    cluster.await_p4k();
    await_network(|spec| spec["source"]["defines"]["VXLAN_PORT"].is_string());

    // The nodes' link is a bridge in the test's own network namespace.
    let wire = Pod::outside().capture();
    routing::assert_everything_is_reached(&cluster);
    let frames = wire.frames();
    let is_ipv4 = |frame: &&Vec<u8>| frame.len() > 42 && frame[12..14] == [8, 0];
    let ipv4 = || frames.iter().filter(is_ipv4);
    assert!(ipv4().any(|frame| frame[23] == 17 && frame[36..38] == 4789u16.to_be_bytes()));
    assert!(!ipv4().any(|frame| frame[26..28] == [10, 244] && frame[30..32] == [10, 244]));
    drop(wire);
    services::assert_every_address_is_served(&cluster);

    let namespace = cluster.namespace("full");
    let [client, server] =
        namespace.start([PodSpec::new("client", NODES[0]), PodSpec::new("server", NODES[0])]);
    let _echo = Echo::start(&server, PORT);
    let address = SocketAddr::new(server.ip, PORT);
    let mut connection = client.call(address).unwrap();
    let flow = client.udp_to(address);
    Answer::over_udp(&flow, 10).unwrap();

    let socket = client.udp(0);
    for port in 10_000..13_000 {
        socket.send_to(b"fill", (server.ip, port)).unwrap();
    }

    let labels = [("pipeline", "p4k-network"), ("cell", "6")];
    eventually("the refusals are counted", || {
        NODES[0].metric("p4k_cell_packets_total", &labels) >= Some(1000)
    });
    assert!(super::is_blocked(&client, address));
    connection.carry(1 << 20).unwrap();
    Answer::over_udp(&flow, 10).unwrap();
}
