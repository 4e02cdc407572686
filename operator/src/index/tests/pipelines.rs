use super::*;

#[test]
fn a_pipeline_is_ready_once_every_ready_node_runs_it() {
    let mut cluster = Cluster::new(&["a", "b", "down"], Policy::default());
    cluster.set_ready("down", false);
    cluster.apply(Kind::P4Pipeline, "p", program("acl"));
    cluster.expect("p", Reconciling, "Compiling", "");

    cluster.compile();
    cluster.report("a");
    cluster.wait(3);
    cluster.expect("p", Reconciling, "RollingOut", "waiting for node b: its agent has not reported");

    cluster.report("b");

    let condition = |kind, status, message, second| {
        let time = format!("1970-01-01T00:00:0{second}Z");
        json!({ "type": kind, "status": status, "reason": "Applied", "message": message, "observedGeneration": 1, "lastTransitionTime": time })
    };
    let expected = json!({
        "observedGeneration": 1, "nodes": "2/2", "revision": cluster.release().target.id,
        "conditions": [
            condition("Ready", "True", "running on every selected, ready node", 3),
            condition("Reconciling", "False", "Applied", 3),
            condition("Stalled", "False", "Applied", 0),
        ],
    });
    assert_eq!(json!(cluster.stored["p"].1), expected);
}

#[test]
fn neither_idling_nor_a_new_leader_writes() {
    let mut cluster = Cluster::running(&["a", "b"]);
    cluster.apply(Kind::TableEntry, "good", entry("acl", 1));
    cluster.apply(Kind::TableEntry, "bad", entry("acl", 300));
    cluster.converge();
    cluster.writes.clear();

    cluster.wait(600);
    cluster.restart();
    cluster.wait(10);
    cluster.converge();
    cluster.wait(600);
    assert_eq!(cluster.writes, []);
}

#[test]
fn a_bad_edit_leaves_the_release_alone() {
    let mut cluster = Cluster::running(&["a"]);
    let before = cluster.release().clone();
    let misspelt = json!({ "source": { "inline": "acl" }, "prot": [] });

    for (spec, reason, message) in
        [(program("broken"), "CompileFailed", "1:1"), (misspelt, "InvalidSpec", "did you mean `ports`")]
    {
        cluster.apply(Kind::P4Pipeline, "p", spec);
        cluster.converge();
        cluster.expect("p", Stalled, reason, message);
        assert_eq!(*cluster.release(), before);
    }

    cluster.restart();
    cluster.apply(Kind::TableEntry, "e", entry("acl", 1));
    cluster.converge();
    assert!(cluster.is_ready("e"), "entries still apply to the program that runs");
}

#[test]
fn only_a_change_of_source_compiles() {
    let mut cluster = Cluster::running(&["a"]);
    cluster.apply(Kind::P4Pipeline, "p", json!({ "source": { "inline": "acl" }, "priority": 5 }));
    assert!(cluster.builds.is_empty());
    assert_eq!(cluster.release().target.spec.priority.0, 5);

    cluster.apply(Kind::P4Pipeline, "p", json!({ "source": { "configMap": { "name": "code" } } }));
    cluster.converge();
    for (namespace, builds) in [("other", 0), ("team", 1)] {
        let map = ConfigMapVersion { namespace: namespace.into(), name: "code".into(), version: "7".into() };
        cluster.deliver(Input::ConfigMaps(Change::Applied(map)));
        assert_eq!((cluster.builds.len(), cluster.is_ready("p")), (builds, builds == 0));
    }
}

#[test]
fn the_result_of_a_superseded_build_is_dropped() {
    let mut cluster = Cluster::running(&["a"]);
    cluster.apply(Kind::P4Pipeline, "p", program("acl two"));
    cluster.apply(Kind::P4Pipeline, "p", program("acl three"));
    cluster.builds.reverse();
    cluster.compile();
    assert_eq!(cluster.assigned(), ["acl three"]);
}

#[test]
fn an_artifact_stays_while_a_release_or_a_node_has_it() {
    let mut cluster = Cluster::running(&["a"]);
    cluster.apply(Kind::P4Pipeline, "p", program("acl two"));
    cluster.compile();
    cluster.wait(120);
    assert_eq!(cluster.artifacts.len(), 2);

    cluster.report("a");
    cluster.wait(120);
    assert_eq!(Vec::from_iter(cluster.artifacts.values()), ["acl two"]);

    cluster.delete("p");
    assert!(cluster.releases.is_empty());

    cluster.report("a");
    cluster.wait(120);
    assert!(cluster.artifacts.is_empty());
}

#[test]
fn what_someone_deletes_or_overwrites_comes_back() {
    let mut cluster = Cluster::running(&["a"]);
    let release = cluster.release().clone();
    cluster.releases.clear();
    cluster.deliver(Input::Releases(Change::Deleted(("p4k-release-p".into(), None))));
    assert_eq!(*cluster.release(), release);

    cluster.stored.get_mut("p").unwrap().1 = PipelineStatus::default();
    cluster.deliver(Input::Objects(Kind::P4Pipeline, Change::Applied(cluster.watched("p"))));
    assert!(cluster.is_ready("p"));

    cluster.delete_artifact(&release.target.artifact.digest);
    cluster.wait(60);
    cluster.converge();
    assert!(cluster.artifacts.contains_key(&release.target.artifact.digest));
}

#[test]
fn a_link_needs_both_ends() {
    let linked = |to| json!({ "source": { "inline": "acl" }, "ports": [{ "name": "l", "link": { "pipeline": to, "port": "l" } }] });
    let mut cluster = Cluster::new(&["a"], Policy::default());

    cluster.apply(Kind::P4Pipeline, "p", linked("q"));
    cluster.apply(Kind::P4Pipeline, "q", linked("p"));
    cluster.converge();
    assert!(cluster.is_ready("p") && cluster.is_ready("q") && !cluster.was_ever_stalled());

    cluster.delete("q");
    cluster.converge();
    cluster.expect("p", Stalled, "LinkRefused", "spec.ports[0].link: there is no valid P4Pipeline q");
}

#[test]
fn a_report_from_before_a_reboot_does_not_count() {
    let mut cluster = Cluster::running(&["a"]);
    cluster.nodes.get_mut("a").unwrap().boot_id = "second".into();
    cluster.deliver(Input::Nodes(Change::Applied(cluster.nodes["a"].clone())));
    cluster.expect("p", Reconciling, "RollingOut", "has not reported");

    cluster.report("a");
    assert!(cluster.is_ready("p"));
}

#[test]
fn an_audited_pipeline_says_that_it_does_not_enforce() {
    let mut cluster = Cluster::running(&["a"]);

    cluster.apply(Kind::P4Pipeline, "p", json!({ "source": { "inline": "acl" }, "enforcement": "Audit" }));
    cluster.converge();
    cluster.expect("p", Ready, "AuditOnly", "not enforcing");

    cluster.apply(Kind::P4Pipeline, "p", program("acl"));
    cluster.converge();
    cluster.expect("p", Ready, "Applied", "running on every");
}
