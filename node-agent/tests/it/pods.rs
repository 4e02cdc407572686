//! Finding pods, and holding new ones.

use p4k_cni::protocol::{Attachment, AttachmentId, Pod};
use p4k_node_agent::engine::DesiredPipeline;

use crate::node::{BLOCKED, FrameOutcome, TestNode, deny_bad_pods, ip, name, pod_ports};

pub fn attachment(pod: &str, interface: &str, netns: &str, last: u8) -> Attachment {
    Attachment {
        id: AttachmentId { container_id: pod.into(), interface: interface.into() },
        network: "test".into(),
        pod: Pod { namespace: "shop".into(), name: pod.into(), uid: Some(pod.into()) },
        netns: netns.into(),
        ips: vec![ip(last)],
    }
}

pub fn admit(node: &mut TestNode, attachment: &Attachment) -> Result<(), String> {
    let veth = node.engine.register_attachment(attachment).unwrap();
    node.reconcile();
    node.engine.admit(attachment, veth.as_deref())
}

#[test]
fn a_new_pod_waits_until_its_pipeline_and_entries_are_in_place() {
    let mut node = TestNode::new();
    node.release(&BLOCKED, pod_ports());
    let declared = node.engine.world.pipelines[&name()].revision.clone().map(|revision| revision.spec);
    node.engine
        .world
        .pipelines
        .insert(name(), DesiredPipeline { uid: "first".into(), revision: None, declared });
    node.set_entries(deny_bad_pods("blocked"));
    let namespace = node.sandbox.namespace("web").unwrap();
    let first = node.add_veth(&namespace, "web0", "eth0", ip(1));
    let request = attachment("web", "eth0", "/run/netns/web", 1);

    assert!(admit(&mut node, &request).unwrap_err().contains("not heard of the pod"));

    node.set_pod("web", &[], None);
    assert_eq!(admit(&mut node, &request), Ok(()));

    node.set_pod("web", &["guarded", "bad"], None);
    assert!(admit(&mut node, &request).unwrap_err().contains("does not run for it yet"));

    node.release(&BLOCKED, pod_ports());
    assert_eq!(admit(&mut node, &request), Ok(()));
    assert_eq!(node.send_frame(&first), FrameOutcome::Dropped);

    let second = node.add_veth(&namespace, "web1", "net1", ip(2));
    assert_eq!(admit(&mut node, &attachment("web", "net1", "/only/the/host/sees/this", 2)), Ok(()));
    assert_eq!(
        (node.send_frame(&first), node.send_frame(&second), node.report().tc_ports),
        (FrameOutcome::Dropped, FrameOutcome::Passed, 2)
    );
}

#[test]
fn a_selected_pod_without_a_veth_is_never_taken_for_protected() {
    let mut node = TestNode::new();
    node.release(&BLOCKED, pod_ports());
    node.sandbox.namespace("web").unwrap();
    node.set_pod("web", &["guarded"], Some(ip(1)));
    assert!(
        admit(&mut node, &attachment("web", "eth0", "/run/netns/web", 1)).unwrap_err().contains("not a veth")
    );
    assert_eq!(node.report().waiting.as_deref(), Some("no veth leads to pod web"));
}

#[test]
fn running_pods_follow_their_labels_and_keep_their_numbers_over_a_restart() {
    let mut node = TestNode::new();
    let a = node.running_pod("a", &[], ip(1));
    let b = node.running_pod("b", &["guarded", "bad"], ip(2));

    node.release(&BLOCKED, pod_ports());
    node.set_entries(deny_bad_pods("blocked"));
    node.reconcile();
    assert_eq!([node.send_frame(&a), node.send_frame(&b)], [FrameOutcome::Unseen, FrameOutcome::Dropped]);

    node.set_pod("a", &["guarded"], Some(ip(1)));
    node.reconcile();
    let numbers = |node: &TestNode| {
        ["a", "b"].map(|pod| node.engine.running(&name()).unwrap().ports.of_pod(pod).unwrap().0)
    };
    assert_eq!(numbers(&node), [2, 1]);

    let mut node = node.restart();
    node.engine.world.is_complete = true;
    node.reconcile();
    assert_eq!(
        (numbers(&node), [node.send_frame(&a), node.send_frame(&b)]),
        ([2, 1], [FrameOutcome::Passed, FrameOutcome::Dropped])
    );

    node.set_pod("b", &[], Some(ip(2)));
    node.reconcile();
    assert_eq!(node.send_frame(&b), FrameOutcome::Unseen);
}

#[test]
fn a_new_pod_that_lacks_the_named_interface_starts_only_if_that_may_come_later() {
    let mut node = TestNode::new();
    let namespace = node.sandbox.namespace("web").unwrap();
    node.add_veth(&namespace, "web0", "eth0", ip(1));
    node.set_pod("web", &["guarded"], None);
    let primary = attachment("web", "eth0", "/run/netns/web", 1);
    let select = |node: &mut TestNode, interface: &str| {
        let mut ports = pod_ports();
        ports[0]["podInterface"] = interface.into();
        node.release(&BLOCKED, ports);
    };

    select(&mut node, "eht0");
    assert!(admit(&mut node, &primary).unwrap_err().contains("podInterface is eht0"));

    select(&mut node, "net1");
    assert_eq!(admit(&mut node, &primary), Ok(()));
    assert_eq!(node.report().waiting, None);

    node.set_pod("web", &["guarded"], Some(ip(1)));
    assert!(node.reconcile().waiting.unwrap().contains("podInterface is net1"));

    let second = attachment("web", "net1", "/run/netns/web", 2);
    assert!(admit(&mut node, &second).unwrap_err().contains("not a veth: net1"));
    assert_eq!(node.report().coverage.unwrap().uncovered[0].reason, "NotAVeth");

    let tap = node.add_veth(&namespace, "web1", "net1", ip(2));
    assert_eq!(admit(&mut node, &second), Ok(()));
    assert_eq!((node.send_frame(&tap), node.report().coverage.unwrap().covered), (FrameOutcome::Passed, 1));
}
