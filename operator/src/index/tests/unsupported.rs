use super::*;

fn with_obstacle(nodes: &[&str], node: &str) -> Cluster {
    let mut cluster = Cluster::new(nodes, Policy::default());
    cluster.nodes.get_mut(node).unwrap().obstacle = Some("its kernel is old".into());
    cluster.restart();

    cluster.apply(Kind::P4Pipeline, "p", program("acl"));
    cluster.compile();
    cluster
}

#[test]
fn a_node_that_can_run_nothing_is_named_and_not_waited_for_until_its_agent_says_otherwise() {
    let mut cluster = with_obstacle(&["a", "old"], "old");
    cluster.report("a");
    cluster.wait(3);
    cluster.expect("p", Ready, "SomeNodesUnsupported", "not covered: node old: its kernel is old");

    cluster
        .send("old", NodeReport { unsupported: Some("it lacks bpf_loop".into()), ..NodeReport::default() });
    cluster.wait(3);
    cluster.expect("p", Ready, "SomeNodesUnsupported", "node old: it lacks bpf_loop");

    cluster.send("old", NodeReport::default());
    cluster.wait(3);
    cluster.expect("p", State::Reconciling, "RollingOut", "node old");

    cluster.converge();
    cluster.expect("p", Ready, "Applied", "every selected, ready node");
}

#[test]
fn a_pipeline_that_can_run_nowhere_is_not_ready() {
    let mut cluster = with_obstacle(&["old"], "old");
    cluster.wait(3);

    cluster.expect("p", State::Stalled, "NoSupportedNode", "node old: its kernel is old");
}
