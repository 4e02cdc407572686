//! Every kind of change, under traffic between nodes.

use p4k_tests::gate::{self, CLOSED, OPEN, SPARE};
use p4k_tests::{Cluster, NODES, PodSpec, SYSTEM_NAMESPACE, Traffic, edit, eventually, kubectl};
use serde_json::json;

#[test]
#[ignore = "needs a cluster"]
fn no_change_loses_or_leaks_a_packet() {
    let cluster = Cluster::exclusive();
    let node = NODES[0];
    let namespace = cluster.namespace("hitless");
    let mut pipeline = gate::pipeline();
    namespace.converge(&[&pipeline, &gate::open(&[OPEN, SPARE])]);
    // Only the client is selected, so that no second gate can hide a leak in the first.
    let [client, server] = namespace.start([gate::pod("client", node), PodSpec::new("server", NODES[1])]);
    let traffic = Traffic::start(&client, &server, OPEN, CLOSED);

    // An agent that applies a change has also finished adopting what it found.
    let mut edits = 0;
    let mut prove_agent_works = || {
        edits += 1;
        namespace.converge(&[&gate::entries("marker", json!([gate::rule(6000 + edits, 1, "allow")]))]);
        client.assert_filtered(&server, 6000 + edits, 5999 + edits);
    };

    traffic.through("entry edits", || {
        // Applying only half of either change would leak or lose packets.
        let wide = json!([gate::rule("5000..5010", 1, "allow"), gate::rule(CLOSED, 2, "deny")]);
        namespace.converge(&[&gate::entries("open", wide)]);
        namespace.converge(&[&gate::open(&[OPEN, SPARE])]);
    });

    traffic.through("a program edit", || {
        pipeline["spec"]["source"]["defines"] = json!({"CLOSED_PORT": SPARE, "SIZE": 2048});
        namespace.converge(&[&pipeline]);
        assert!(!client.reaches(&server, SPARE));
    });

    traffic.through("a program that does not compile", || {
        let mut broken = pipeline.clone();
        broken["spec"]["source"]["inline"] = edit(gate::SOURCE, "rules.apply()", "rulez.apply()").into();
        namespace.apply(&[&broken]);
        namespace.await_stalled(&broken);
    });

    for (mode, ports) in [("XDP", "xdpPorts"), ("TC", "tcPorts")] {
        traffic.through(&format!("a change of mode to {mode}"), || {
            pipeline["spec"]["mode"] = mode.into();
            namespace.converge(&[&pipeline]);
            assert_eq!(node.report(&namespace.name, "gate")[ports], 1);
        });
    }

    let before = node.kernel_objects();
    traffic.through("the agent's restart", || {
        kubectl(&format!("-n {SYSTEM_NAMESPACE} delete pod {}", node.agent().name)).ok();
        prove_agent_works();
    });

    traffic.through("kill -9 of the agent", || {
        node.agent().kill();
        prove_agent_works();
    });

    for command in ["upgrade p4k charts/p4k --reuse-values --set log.format=json", "rollback p4k"] {
        traffic.through(&format!("helm {command}"), || {
            let replaced = node.agent().name;
            cluster.helm(command);
            eventually("the agent is replaced", || node.agent().name != replaced);
            cluster.await_p4k();
            prove_agent_works();
        });
    }

    let links =
        |objects: p4k_tests::KernelObjects| objects.0.into_iter().filter(|(kind, _)| *kind == "link").count();
    assert_eq!(links(node.kernel_objects()), links(before), "restarts must adopt links, not add to them");
}
