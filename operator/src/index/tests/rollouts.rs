use super::*;

fn roll(cluster: &mut Cluster, source: &str, max_unavailable: Value) {
    let spec = json!({ "source": { "inline": source }, "rollout": { "maxUnavailable": max_unavailable } });
    cluster.apply(Kind::P4Pipeline, "p", spec);
    cluster.compile();
}

#[test]
fn nodes_move_a_few_at_a_time_even_across_leaders() {
    let mut cluster = Cluster::running(&["a", "b", "c", "d"]);
    roll(&mut cluster, "new", json!("50%"));
    assert_eq!(cluster.assigned(), ["new", "new", "acl", "acl"]);

    cluster.restart();
    cluster.compile();
    cluster.report("b");
    assert_eq!(cluster.assigned(), ["new", "new", "new", "acl"]);

    cluster.converge();
    assert!(cluster.is_ready("p") && cluster.release().previous.is_none());
}

#[test]
fn the_first_failure_halts_it_and_a_fix_starts_there() {
    let mut cluster = Cluster::running(&["a", "b", "c", "d"]);
    roll(&mut cluster, "bad", json!(2));
    cluster.reject("b");
    cluster.report("a");
    cluster.wait(3);
    assert_eq!(cluster.assigned(), ["bad", "bad", "acl", "acl"]);
    cluster.expect("p", Stalled, "Rejected", "the rollout is halted; on node b: the verifier says no");

    roll(&mut cluster, "fixed", json!(1));
    assert_eq!(cluster.assigned(), ["bad", "fixed", "acl", "acl"]);

    cluster.report("b");
    assert_eq!(cluster.assigned(), ["fixed", "fixed", "acl", "acl"]);

    cluster.converge();
    assert!(cluster.is_ready("p"));
}

#[test]
fn a_node_that_goes_down_on_the_new_program_holds_it_up() {
    let mut cluster = Cluster::running(&["a", "b", "c"]);
    cluster.set_ready("a", false);
    roll(&mut cluster, "new", json!(1));
    cluster.set_ready("b", false);
    cluster.wait(3);
    assert_eq!(cluster.assigned(), ["acl", "new", "acl"]);
    cluster.expect("p", Reconciling, "RollingOut", "node b: it has not been ready since");

    cluster.deliver(Input::Nodes(Change::Deleted(cluster.nodes["b"].clone())));
    cluster.report("c");
    assert!(cluster.is_ready("p"));
    assert_eq!(cluster.assigned(), ["new"; 3]);
}
