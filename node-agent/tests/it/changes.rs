//! Edits that must not take effect, or not yet.

use std::sync::Arc;

use p4k_artifact::Artifact;
use p4k_datapath::sandbox::Tap;
use serde_json::json;

use crate::node::{BLOCKED, DENIED, FrameOutcome, TestNode, deny_bad_pods, ip, name, pod_ports};

fn with_a_bad_pod() -> (TestNode, Tap, String) {
    let mut node = TestNode::new();
    let tap = node.running_pod("a", &["guarded", "bad"], ip(1));

    let revision = node.release(&BLOCKED, pod_ports());
    node.set_entries(deny_bad_pods("blocked"));
    assert_eq!(node.reconcile().revision, revision);
    (node, tap, revision)
}

#[test]
fn a_program_that_the_entries_do_not_fit_waits_for_them() {
    let (mut node, tap, old) = with_a_bad_pod();

    let new = node.release(&DENIED, pod_ports());
    let newcomer = node.running_pod("b", &["guarded", "bad"], ip(2));
    let report = node.reconcile();
    assert_eq!((report.revision, report.failure.unwrap().reason), (old, "EntriesDoNotFit".into()));
    assert_eq!(
        [node.send_frame(&tap), node.send_frame(&newcomer)],
        [FrameOutcome::Dropped, FrameOutcome::Dropped]
    );

    node.set_entries(deny_bad_pods("denied"));
    let report = node.reconcile();
    assert_eq!((report.revision, report.failure, report.problems), (new, None, Vec::new()));
    assert_eq!(node.send_frame(&tap), FrameOutcome::Dropped);
}

#[test]
fn a_revision_that_cannot_be_loaded_leaves_the_old_ports_too() {
    let (mut node, tap, old) = with_a_bad_pod();
    let corrupt = Arc::new(Artifact { object: b"not ELF".into(), ..Artifact::clone(&BLOCKED) });

    let new = node.release(&corrupt, json!([]));
    let report = node.reconcile();

    let failure = report.failure.unwrap();
    assert_eq!((report.revision, failure.revision, &*failure.reason), (old, new, "LoadFailed"));
    assert_eq!(node.send_frame(&tap), FrameOutcome::Dropped);
}

#[test]
fn neither_an_incomplete_world_nor_an_invalid_edit_drops_entries_after_a_restart() {
    let (node, tap, _) = with_a_bad_pod();
    let mut node = node.restart();

    let pipelines = std::mem::take(&mut node.engine.world.pipelines);
    node.engine.reconcile();
    assert_eq!((node.engine.status(), node.send_frame(&tap)), (None, FrameOutcome::Dropped));

    node.engine.world.pipelines = pipelines;
    node.engine.world.is_complete = true;
    node.set_entries(deny_bad_pods("misspelt"));
    assert_eq!((node.reconcile().problems.len(), node.send_frame(&tap)), (1, FrameOutcome::Dropped));
}

#[test]
fn a_pipeline_that_is_created_again_inherits_nothing_and_deletion_leaves_no_pin() {
    let (mut node, tap, _) = with_a_bad_pod();
    assert_eq!(node.send_frame(&tap), FrameOutcome::Dropped);

    node.engine.world.pipelines.get_mut(&name()).unwrap().uid = "second".into();
    assert_eq!(node.reconcile().uid, "second");
    assert_eq!(node.engine.datapath().stats(&name()).unwrap().packets, 0);

    node.engine.run_periodic_tasks();
    node.engine.world.pipelines.clear();
    node.reconcile();
    node.engine.run_periodic_tasks();
    assert_eq!(std::fs::read_dir(node.sandbox.pin_folder()).unwrap().count(), 0);
}
