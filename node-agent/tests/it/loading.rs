//! Programs that the kernel verifies on other threads.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use p4k_artifact::Artifact;
use p4k_crds::PipelineReport;
use serde_json::json;

use crate::node::{BLOCKED, DENIED, FrameOutcome, TestNode, deny_bad_pods, ip, name, pod_ports};

fn load_in_background(node: &mut TestNode) -> Receiver<()> {
    let (sender, loaded) = mpsc::channel();
    node.engine.load_in_background(move || _ = sender.send(()));
    loaded
}

#[track_caller]
fn assert_loading(report: PipelineReport, running: &str) {
    assert_eq!(
        (&*report.revision, report.waiting.as_deref()),
        (running, Some("loading the compiled program"))
    );
}

#[test]
fn the_running_revision_follows_pods_and_entries_while_the_next_loads() {
    let mut node = TestNode::new();
    let first = node.running_pod("a", &["guarded", "bad"], ip(1));
    let old = node.release(&BLOCKED, pod_ports());
    node.reconcile();
    assert_eq!(node.send_frame(&first), FrameOutcome::Passed);
    let loaded = load_in_background(&mut node);

    // The same tables, in an object that must be loaded anew.
    let padded =
        Arc::new(Artifact { object: [&BLOCKED.object[..], &[0]].concat(), ..Artifact::clone(&BLOCKED) });
    let new = node.release(&padded, pod_ports());
    node.set_entries(deny_bad_pods("blocked"));
    let second = node.running_pod("b", &["guarded", "bad"], ip(2));
    assert_loading(node.reconcile(), &old);
    assert_eq!(
        [&first, &second].map(|tap| node.send_frame(tap)),
        [FrameOutcome::Dropped, FrameOutcome::Dropped]
    );

    loaded.recv().unwrap();
    node.set_pod("a", &["guarded"], Some(ip(1)));
    let report = node.reconcile();
    assert_eq!((report.revision, report.waiting), (new, None));
    assert_eq!(
        [&first, &second].map(|tap| node.send_frame(tap)),
        [FrameOutcome::Passed, FrameOutcome::Dropped]
    );
    assert_eq!(node.engine.datapath().stats(&name()).unwrap().packets, 5);
}

#[test]
fn a_load_that_is_overtaken_or_given_up_leaves_nothing() {
    let mut node = TestNode::new();
    let loaded = load_in_background(&mut node);

    for artifact in [&BLOCKED, &DENIED] {
        node.release(artifact, json!([]));
        assert_loading(node.reconcile(), "");
        loaded.recv().unwrap();
    }
    node.reconcile();
    assert_eq!(node.engine.datapath().artifact(&name()), Some(&*DENIED));

    node.release(&BLOCKED, json!([]));
    node.reconcile();
    node.engine.world.pipelines.clear();
    node.reconcile();
    assert_eq!(std::fs::read_dir(node.sandbox.pin_folder()).unwrap().count(), 0);
}
