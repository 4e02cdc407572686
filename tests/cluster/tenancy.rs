//! What one namespace's users cannot do.

use p4k_tests::gate::{self, CLOSED, OPEN, SPARE};
use p4k_tests::{Cluster, NODES, PodSpec, SYSTEM_NAMESPACE, assert_mentions, edit, eventually, kubectl};
use serde_json::{Value, json};

fn with_source(source: String) -> Value {
    let mut pipeline = gate::pipeline();
    pipeline["spec"]["source"]["inline"] = source.into();
    pipeline
}

#[test]
#[ignore = "needs a cluster"]
fn namespaces_with_the_same_names_and_port_ids_share_nothing() {
    let cluster = Cluster::shared();
    let node = NODES[1];
    let ours = cluster.namespace("tenant-a");
    let theirs = cluster.namespace("tenant-b");
    let [our_pod, server] = ours.start([gate::pod("client", node), PodSpec::new("server", node)]);
    let [their_pod, their_tap] =
        theirs.start([gate::pod("client", node), PodSpec::new("tap", node).label("tap", "yes")]);

    let mut pipeline = gate::pipeline();
    pipeline["spec"]["ports"][0]["id"] = 1.into();
    ours.converge(&[&pipeline, &gate::open(&[OPEN])]);
    our_pod.assert_filtered(&server, OPEN, CLOSED);
    eventually("the same labels elsewhere select nothing", || their_pod.reaches(&server, CLOSED));

    let tap = json!({"name": "tap", "id": 2, "podSelector": {"matchLabels": {"tap": "yes"}}});
    pipeline["spec"]["ports"].as_array_mut().unwrap().push(tap);
    pipeline["spec"]["source"]["defines"] = json!({"CLOSED_PORT": OPEN});
    let mut divert = gate::rule(SPARE, 1, "divert");
    divert["params"] = json!({"port": 2});
    let diversion = gate::entries("divert", json!([divert]));
    theirs.converge(&[&pipeline, &gate::open(&[CLOSED]), &diversion]);
    their_pod.assert_filtered(&server, CLOSED, OPEN);
    our_pod.assert_filtered(&server, OPEN, CLOSED);

    // Port 2 is the tap in their pipeline, and nothing in ours.
    ours.converge(&[&diversion]);
    let tapped = their_tap.capture();
    for pod in [&our_pod, &their_pod] {
        pod.udp(0).send_to(pod.namespace.as_bytes(), (server.ip, SPARE)).unwrap();
    }

    let mut frames = Vec::new();
    eventually("their own frame reaches their tap", || {
        frames.extend(tapped.frames());
        frames.iter().any(|frame| frame.ends_with(theirs.name.as_bytes()))
    });
    assert!(!frames.iter().any(|frame| frame.ends_with(ours.name.as_bytes())));
}

#[test]
#[ignore = "needs a cluster"]
fn a_host_interface_and_too_much_memory_are_refused() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("greedy");

    let mut pipeline = gate::pipeline();
    pipeline["spec"]["ports"] = json!([{"name": "uplink", "hostInterface": "eth0"}]);
    namespace.apply(&[&pipeline]);
    assert_mentions(&namespace.await_stalled(&pipeline), &["hostInterface", "hostAccess"]);
    assert_eq!(NODES[0].report(&namespace.name, "gate")["revision"].as_str().unwrap_or_default(), "");

    // Each fits in a map, and together they pass the chart's 1 GiB.
    let registers =
        ["one", "two", "three"].map(|name| format!("Register<bit<512>, bit<32>>(6000000) {name};"));
    let action = "action allow() { one.write(0, two.read(0) + three.read(0)); }";
    let source = edit(gate::SOURCE, "action allow() {}", &(registers.concat() + action));
    let pipeline = with_source(source);
    namespace.apply(&[&pipeline]);
    assert_mentions(&namespace.await_stalled(&pipeline), &["namespace"]);
}

#[test]
#[ignore = "needs a cluster"]
fn a_tenant_can_neither_select_nor_hold_another_namespaces_pods() {
    let cluster = Cluster::shared();
    let [ours, theirs] = ["selector-a", "selector-b"].map(|purpose| cluster.namespace(purpose));
    let mut pipeline = gate::pipeline();
    pipeline["spec"]["ports"] = json!([{"name": "all", "namespaceSelector": {}}]);

    ours.apply(&[&pipeline]);
    assert_mentions(&ours.await_stalled(&pipeline), &["spec.ports[0].namespaceSelector", "hostAccess"]);
    let [client, server] = theirs.start([gate::pod("client", NODES[0]), PodSpec::new("server", NODES[0])]);
    eventually("their pods are not filtered", || client.reaches(&server, CLOSED));

    let mut entry = gate::rule(OPEN, 1, "allow");
    entry["match"]["src"] = "$(pod.ip)".into();
    entry["forEachPod"] = json!({"namespaceSelector": {}});
    let entries = gate::entries("everyone", json!([entry]));
    ours.converge(&[&gate::pipeline()]);
    ours.apply(&[&entries]);
    assert_mentions(&ours.await_stalled(&entries), &["forEachPod.namespaceSelector", "hostAccess"]);
    assert_eq!(ours.get("tableentry/everyone")["status"]["conditions"][0]["reason"], "Forbidden");
}

#[test]
#[ignore = "needs a cluster"]
fn a_program_reaches_neither_the_operators_files_nor_the_generated_c() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("includes");

    let operators =
        kubectl(&format!("-n {SYSTEM_NAMESPACE} get pods -l app.kubernetes.io/component=operator -o name"));
    for operator in operators.ok().lines() {
        let plant = kubectl(&format!("-n {SYSTEM_NAMESPACE} exec {operator} -- sh -c"));
        plant.arg("echo 'const bit<8> planted = 1;' >/tmp/bait.p4").ok();
    }

    for path in ["/tmp/bait.p4", "../../../tmp/bait.p4"] {
        let pipeline = with_source(format!("#include \"{path}\"\n{}", gate::SOURCE));
        namespace.apply(&[&pipeline]);
        let message = namespace.await_stalled(&pipeline);
        assert!(message.contains("bait.p4") && !message.contains("planted"), "{message}");
    }

    // Were any of this text to reach the C, as code, as a string or in a comment, clang would stop.
    let text = r#""*/ \" \n#error reached_the_c\n /*""#;
    let source = edit(gate::SOURCE, "action divert", &format!("@name({text}) @brief({text}) action divert"));
    let source =
        edit(&source, "Counter<bit<64>", &format!("@name({}) Counter<bit<64>", text.replace("*/", "a */")));
    let source =
        edit(&source, "deny()", "asm()").replace("deny;", "asm;").replace("refused", "__attribute__");

    namespace.converge(&[&with_source(source), &gate::open(&[OPEN])]);
    let [client, server] = namespace.start([gate::pod("client", NODES[0]), PodSpec::new("server", NODES[0])]);
    client.assert_filtered(&server, OPEN, CLOSED);
}

#[test]
#[ignore = "needs a cluster"]
fn a_tenant_writes_specs_and_nothing_that_agents_trust() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("rights");

    for role in ["admin", "p4k-edit"] {
        namespace.kubectl(&format!("create rolebinding {role} --clusterrole={role} --user=tenant")).ok();
    }
    eventually("the binding holds", || {
        namespace.kubectl("--as=tenant apply -f -").input(gate::pipeline()).result().is_ok()
    });
    namespace.await_ready("p4pipeline/gate");

    for refused in [
        kubectl(&format!("-n {SYSTEM_NAMESPACE} get configmaps")),
        kubectl(&format!("-n {SYSTEM_NAMESPACE} create configmap p4k-artifact-0-0")),
        kubectl("-n default get p4pipelines"),
        kubectl("delete p4nodestate node1 --dry-run=server"),
        namespace.kubectl("patch p4pipeline gate --subresource=status --type=merge -p {\"status\":{}}"),
    ] {
        assert_mentions(&refused.arg("--as=tenant").fails().to_lowercase(), &["forbidden"]);
    }

    for account in ["p4k-operator", "p4k-agent"] {
        for request in
            ["patch p4pipelines", "update tableentries", "list secrets", "create pods", "patch nodes"]
        {
            let asked = namespace.kubectl(&format!(
                "auth can-i {request} --as=system:serviceaccount:{SYSTEM_NAMESPACE}:{account}"
            ));
            assert!(asked.fails().starts_with("no"), "{account} can {request}");
        }
    }
}
