use super::*;

#[test]
fn an_entry_costs_one_write_however_many_nodes_and_entries_there_are() {
    let mut cluster = Cluster::running(&["a", "b", "c"]);
    (1..4).for_each(|key| cluster.apply(Kind::TableEntry, &format!("e{key}"), entry("acl", key)));
    cluster.converge();
    cluster.writes.clear();

    cluster.apply(Kind::TableEntry, "e2", entry("acl", 9));
    cluster.report("a");
    cluster.report("b");
    assert!(!cluster.is_ready("e2"));

    cluster.report("c");
    cluster.wait(100);
    assert!(cluster.is_ready("e2"));
    assert_eq!(cluster.writes.len(), 1, "{:?}", cluster.writes);
}

#[test]
fn an_old_report_makes_ready_only_what_it_saw() {
    let mut cluster = Cluster::running(&["a"]);
    cluster.apply(Kind::TableEntry, "early", entry("acl", 1));
    let report = cluster.current_report("a");

    cluster.apply(Kind::TableEntry, "late", entry("acl", 2));
    cluster.send("a", report);
    cluster.wait(3);
    assert!(cluster.is_ready("early"));
    cluster.expect("late", Reconciling, "WaitingForNodes", "node a");
}

#[test]
fn a_joining_node_shows_on_the_pipeline_and_a_deleted_one_blocks_nothing() {
    let mut cluster = Cluster::running(&["a"]);
    cluster.apply(Kind::TableEntry, "old", entry("acl", 1));
    cluster.converge();

    cluster.set_ready("b", true);
    cluster.apply(Kind::TableEntry, "new", entry("acl", 2));
    cluster.report("a");
    cluster.wait(3);
    assert_eq!(["p", "old", "new"].map(|name| cluster.is_ready(name)), [false, true, false]);

    cluster.deliver(Input::Nodes(Change::Deleted(cluster.nodes["b"].clone())));
    assert!(cluster.is_ready("p") && cluster.is_ready("new"));
}

#[test]
fn each_object_has_its_own_problem() {
    let mut cluster = Cluster::running(&["a"]);
    cluster.apply(Kind::TableEntry, "first", entry("acl", 1));
    cluster.apply(Kind::TableEntry, "again", entry("acl", 1));
    cluster.apply(Kind::TableEntry, "lost", entry("acls", 1));
    cluster.apply(Kind::Meter, "stray", json!({ "pipeline": "q", "meter": "m" }));
    cluster.converge();
    assert!(cluster.is_ready("first") && cluster.is_ready("p"));
    cluster.expect("again", Stalled, "Conflict", "taken by TableEntry/first");
    cluster.expect("lost", Stalled, "InvalidSpec", "spec.table: unknown table `acls`; did you mean `acl`?");
    cluster.expect("stray", Stalled, "PipelineNotFound", "valid: p");

    cluster.delete("first");
    cluster.converge();
    assert!(cluster.is_ready("again"));
}

#[test]
fn a_program_waits_for_the_entries_to_fit_it() {
    let mut cluster = Cluster::running(&["a"]);
    cluster.apply(Kind::TableEntry, "e", entry("acl", 1));
    cluster.converge();

    cluster.apply(Kind::P4Pipeline, "p", program("rules"));
    cluster.converge();
    cluster.expect("p", Stalled, "EntriesDoNotFit", "TableEntry/e: spec.table: unknown table `acl`");
    assert!(cluster.assigned() == ["acl"] && cluster.is_ready("e"));

    cluster.apply(Kind::TableEntry, "e", entry("rules", 1));
    cluster.converge();
    assert!(cluster.assigned() == ["rules"] && cluster.is_ready("p") && cluster.is_ready("e"));
}

#[test]
fn objects_applied_together_never_stall_in_either_order() {
    for entry_first in [false, true] {
        let mut cluster = Cluster::new(&["a"], Policy::default());
        for table in ["acl", "rules"] {
            let mut steps =
                [(Kind::P4Pipeline, "p", program(table)), (Kind::TableEntry, "e", entry(table, 1))];
            steps.rotate_left(entry_first.into());
            steps.into_iter().for_each(|(kind, name, spec)| cluster.apply(kind, name, spec));
            cluster.report("a");
            cluster.wait(20);
            cluster.compile();
            cluster.wait(20);
            cluster.converge();
            assert!(cluster.is_ready("p") && cluster.is_ready("e"));
        }
        assert!(!cluster.was_ever_stalled());
    }
}

#[test]
fn an_object_that_a_kernel_has_lost_is_no_longer_ready() {
    let mut cluster = Cluster::running(&["a"]);
    cluster.apply(Kind::TableEntry, "e", entry("acl", 1));
    cluster.converge();

    let mut report = cluster.current_report("a");
    report.pipelines[0].objects.clear();
    report.pipelines[0].failure =
        Some(Failure { reason: Failure::STATE_REFUSED.into(), ..Failure::default() });
    cluster.send("a", report);
    cluster.wait(3);
    cluster.expect("e", Reconciling, "WaitingForNodes", "node a");
}
