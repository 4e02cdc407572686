//! Changes on a host interface after which the API server falls silent.

use std::time::{Duration, Instant};

use p4k_datapath::sandbox::Tap;
use p4k_node_agent::engine::ProbeOutcome;
use serde_json::{Value, json};

use crate::node::{BLOCKED, FrameOutcome, TestNode, ip};

fn deny(port: u32) -> Value {
    json!({"pipeline": "filter", "table": "blocked", "entries": [{"match": {"ingress_port": port}, "action": "deny"}]})
}

fn probe(node: &mut TestNode, outcome: ProbeOutcome, seconds_from_now: u64) {
    assert!(node.engine.wants_probe());
    let then = Instant::now() + Duration::from_secs(seconds_from_now);
    node.engine.record_probe(outcome, then, then);
}

fn on_the_uplink(denied_port: u32) -> (TestNode, Tap) {
    let mut node = TestNode::new();
    node.sandbox.veth("uplink", "wire").unwrap();
    node.release(&BLOCKED, json!([{"name": "uplink", "id": 1, "hostInterface": "uplink"}]));
    node.set_entries(deny(denied_port));
    node.reconcile();
    (node, Tap::open("wire").unwrap())
}

#[test]
fn an_entry_that_cuts_the_node_off_is_undone_until_the_resources_change() {
    let (mut node, wire) = on_the_uplink(7);
    probe(&mut node, ProbeOutcome::Answered, 0);

    node.set_entries(deny(1));
    node.reconcile();
    assert_eq!(node.send_frame(&wire), FrameOutcome::Dropped);

    probe(&mut node, ProbeOutcome::Silent, 15);
    assert_eq!(node.send_frame(&wire), FrameOutcome::Passed);
    probe(&mut node, ProbeOutcome::Answered, 16);

    let mut node = node.restart();
    node.engine.world.is_complete = true;
    assert_eq!(
        (node.reconcile().failure.unwrap().reason, node.send_frame(&wire)),
        ("CutOffFromApiServer".into(), FrameOutcome::Passed)
    );

    node.set_entries(deny(1));
    assert_eq!((node.reconcile().failure, node.send_frame(&wire)), (None, FrameOutcome::Dropped));
}

#[test]
fn a_new_pipeline_is_taken_off_and_put_back_if_that_does_not_help() {
    let (mut node, wire) = on_the_uplink(1);

    probe(&mut node, ProbeOutcome::Silent, 15);
    assert_eq!((node.report().revision, node.send_frame(&wire)), (String::new(), FrameOutcome::Unseen));

    probe(&mut node, ProbeOutcome::Silent, 30);
    assert_eq!((node.report().failure, node.send_frame(&wire)), (None, FrameOutcome::Dropped));
}

#[test]
fn a_rollback_that_has_not_been_seen_to_help_ends_with_a_restart() {
    let (mut node, wire) = on_the_uplink(7);
    probe(&mut node, ProbeOutcome::Answered, 0);
    node.set_entries(deny(1));
    node.reconcile();
    probe(&mut node, ProbeOutcome::Silent, 15);
    assert_eq!(node.send_frame(&wire), FrameOutcome::Passed);

    let mut node = node.restart();
    node.engine.world.is_complete = true;
    assert_eq!((node.reconcile().failure, node.send_frame(&wire)), (None, FrameOutcome::Dropped));

    // The change is on trial again.
    probe(&mut node, ProbeOutcome::Silent, 15);
    assert_eq!(node.send_frame(&wire), FrameOutcome::Passed);
}

#[test]
fn an_agent_that_dies_during_a_trial_bypasses_the_interface() {
    let (node, wire) = on_the_uplink(1);
    let mut node = node.restart();

    probe(&mut node, ProbeOutcome::Silent, 0);
    assert_eq!(node.send_frame(&wire), FrameOutcome::Dropped);

    probe(&mut node, ProbeOutcome::Silent, 20);
    assert_eq!(node.send_frame(&wire), FrameOutcome::Unseen);
}

#[test]
fn a_change_to_a_platform_pipeline_is_on_trial_too() {
    let mut node = TestNode::new();
    let tunnel = node.running_pod("tunnel", &[], ip(1));
    let known = node.engine.world.pods.get_mut("shop").unwrap().get_mut("tunnel").unwrap();
    known.pod.namespace_labels = Some(Default::default());
    node.release(&BLOCKED, json!([{"name": "all", "id": 1, "namespaceSelector": {}}]));
    node.reconcile();
    probe(&mut node, ProbeOutcome::Answered, 0);

    node.set_entries(deny(1));
    node.reconcile();
    assert_eq!(node.send_frame(&tunnel), FrameOutcome::Dropped);

    probe(&mut node, ProbeOutcome::Silent, 15);
    assert_eq!(node.send_frame(&tunnel), FrameOutcome::Passed);
    assert_eq!(node.report().failure.unwrap().reason, "CutOffFromApiServer");
}
