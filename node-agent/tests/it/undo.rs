//! Changes on a host interface after which the API server falls silent.

use std::time::{Duration, Instant};

use p4k_datapath::sandbox::Tap;
use p4k_node_agent::engine::Contact;
use serde_json::{Value, json};

use crate::node::{BLOCKED, Fate, Node, ip};

fn deny(port: u32) -> Value {
    json!({"pipeline": "filter", "table": "blocked", "entries": [{"match": {"ingress_port": port}, "action": "deny"}]})
}

fn hear(node: &mut Node, contact: Contact, seconds_from_now: u64) {
    assert!(node.engine.wants_contact());
    let then = Instant::now() + Duration::from_secs(seconds_from_now);
    node.engine.hear(contact, then, then);
}

fn on_the_uplink(denied_port: u32) -> (Node, Tap) {
    let mut node = Node::new();
    node.sandbox.veth("uplink", "wire").unwrap();
    node.release(&BLOCKED, json!([{"name": "uplink", "id": 1, "hostInterface": "uplink"}]));
    node.set_entries(deny(denied_port));
    node.reconcile();
    (node, Tap::open("wire").unwrap())
}

#[test]
fn an_entry_that_cuts_the_node_off_is_undone_until_the_resources_change() {
    let (mut node, wire) = on_the_uplink(7);
    hear(&mut node, Contact::Answered, 0);
    node.set_entries(deny(1));
    node.reconcile();
    assert_eq!(node.fate(&wire), Fate::Dropped);
    hear(&mut node, Contact::Silent, 15);
    assert_eq!(node.fate(&wire), Fate::Passed);
    hear(&mut node, Contact::Answered, 16);

    let mut node = node.restart();
    node.engine.world.is_complete = true;
    assert_eq!(
        (node.reconcile().failure.unwrap().reason, node.fate(&wire)),
        ("CutOffFromApiServer".into(), Fate::Passed)
    );
    node.set_entries(deny(1));
    assert_eq!((node.reconcile().failure, node.fate(&wire)), (None, Fate::Dropped));
}

#[test]
fn a_new_pipeline_is_taken_off_and_put_back_if_that_does_not_help() {
    let (mut node, wire) = on_the_uplink(1);
    hear(&mut node, Contact::Silent, 15);
    assert_eq!((node.report().revision, node.fate(&wire)), (String::new(), Fate::Unseen));
    hear(&mut node, Contact::Silent, 30);
    assert_eq!((node.report().failure, node.fate(&wire)), (None, Fate::Dropped));
}

#[test]
fn an_agent_that_dies_during_a_trial_bypasses_the_interface() {
    let (node, wire) = on_the_uplink(1);
    let mut node = node.restart();
    hear(&mut node, Contact::Silent, 0);
    assert_eq!(node.fate(&wire), Fate::Dropped);
    hear(&mut node, Contact::Silent, 20);
    assert_eq!(node.fate(&wire), Fate::Unseen);
}

#[test]
fn a_change_to_a_platform_pipeline_is_on_trial_too() {
    let mut node = Node::new();
    let tunnel = node.running_pod("tunnel", &[], ip(1));
    let known = node.engine.world.pods.get_mut("shop").unwrap().get_mut("tunnel").unwrap();
    known.pod.namespace_labels = Some(Default::default());
    node.release(&BLOCKED, json!([{"name": "all", "id": 1, "namespaceSelector": {}}]));
    node.reconcile();
    hear(&mut node, Contact::Answered, 0);

    node.set_entries(deny(1));
    node.reconcile();
    assert_eq!(node.fate(&tunnel), Fate::Dropped);

    hear(&mut node, Contact::Silent, 15);
    assert_eq!(node.fate(&tunnel), Fate::Passed);
    assert_eq!(node.report().failure.unwrap().reason, "CutOffFromApiServer");
}
