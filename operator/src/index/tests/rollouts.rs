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

#[test]
fn a_release_does_not_grow_with_the_nodes() {
    let stored_bytes = |count: usize| {
        let names: Vec<_> = (0..count).map(|number| format!("node-{number:03}")).collect();
        let mut cluster = Cluster::new(&Vec::from_iter(names.iter().map(String::as_str)), Policy::default());

        // Every other node is selected.
        cluster
            .nodes
            .values_mut()
            .step_by(2)
            .for_each(|facts| facts.node.labels = [("p4".into(), "yes".into())].into());
        cluster.restart();
        for source in ["acl", "new"] {
            let selector = json!({ "matchLabels": { "p4": "yes" } });
            let spec = json!({ "source": { "inline": source }, "nodeSelector": selector, "rollout": { "maxUnavailable": "50%" } });
            names.iter().step_by(2).for_each(|name| cluster.report(name));
            cluster.apply(Kind::P4Pipeline, "p", spec);
            cluster.compile();
        }

        let moved = cluster.assigned().into_iter().step_by(2).filter(|source| *source == "new");
        assert_eq!(moved.count(), count / 4);
        json!(cluster.release()).to_string().len()
    };

    assert_eq!(stored_bytes(8), stored_bytes(200));
}

#[test]
fn a_rollout_of_0_1_goes_on_with_old_and_new_agents() {
    let mut cluster = Cluster::running(&["a", "b", "c", "d"]);
    roll(&mut cluster, "new", json!(2));

    let release = cluster.releases.get_mut("p4k-release-p").unwrap();
    release.ranges = None;
    release.admitted = ["a".into(), "c".into()].into();
    cluster.reports.get_mut("c").unwrap().reads_node_ranges = false;
    cluster.restart();
    cluster.compile();
    assert_eq!(cluster.assigned(), ["new", "acl", "new", "acl"]);

    cluster.report("a");
    assert_eq!(cluster.assigned(), ["new", "new", "new", "acl"]);
    assert_eq!(cluster.release().admitted, ["c".into()].into(), "an old agent reads only its name");

    cluster.converge();
    assert!(cluster.is_ready("p") && cluster.release().ranges.is_none());
}

#[test]
fn a_node_that_joins_within_a_range_waits_its_turn() {
    let mut cluster = Cluster::running(&["a", "c", "d"]);
    roll(&mut cluster, "bad", json!(2));
    cluster.reject("a");

    let joined = NodeFacts { created: 1, ..node_facts("b", true) };
    cluster.nodes.insert("b".into(), joined.clone());
    assert_eq!(cluster.assigned(), ["bad", "acl", "bad", "acl"], "before the operator has heard of it");

    cluster.deliver(Input::Nodes(Change::Applied(joined)));
    assert_eq!(cluster.assigned(), ["bad", "acl", "bad", "acl"]);
}
