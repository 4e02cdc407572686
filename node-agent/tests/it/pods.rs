//! Finding pods, and holding new ones.

use p4k_cni::protocol::{Attachment, AttachmentId, Pod};
use p4k_node_agent::engine::Wanted;

use crate::node::{BLOCKED, Fate, Node, deny_bad_pods, ip, name, pod_ports};

fn attachment(pod: &str, interface: &str, netns: &str, last: u8) -> Attachment {
    Attachment {
        id: AttachmentId { container_id: pod.into(), interface: interface.into() },
        network: "test".into(),
        pod: Pod { namespace: "shop".into(), name: pod.into(), uid: Some(pod.into()) },
        netns: netns.into(),
        ips: vec![ip(last)],
    }
}

fn admit(node: &mut Node, attachment: &Attachment) -> Result<(), String> {
    let veth = node.engine.announce(attachment).unwrap();
    node.reconcile();
    node.engine.admit(attachment, veth.as_deref())
}

#[test]
fn a_new_pod_waits_until_its_pipeline_and_entries_are_in_place() {
    let mut node = Node::new();
    node.release(&BLOCKED, pod_ports());
    let declared = node.engine.world.pipelines[&name()].revision.clone().map(|revision| revision.spec);
    node.engine.world.pipelines.insert(name(), Wanted { uid: "first".into(), revision: None, declared });
    node.set_entries(deny_bad_pods("blocked"));
    let namespace = node.sandbox.namespace("web").unwrap();
    let (first, request) =
        (node.plug(&namespace, "web0", "eth0", ip(1)), attachment("web", "eth0", "/run/netns/web", 1));

    assert!(admit(&mut node, &request).unwrap_err().contains("not heard of the pod"));
    node.set_pod("web", &[], None);
    assert_eq!(admit(&mut node, &request), Ok(()));
    node.set_pod("web", &["guarded", "bad"], None);
    assert!(admit(&mut node, &request).unwrap_err().contains("does not run for it yet"));
    node.release(&BLOCKED, pod_ports());
    assert_eq!(admit(&mut node, &request), Ok(()));
    assert_eq!(node.fate(&first), Fate::Dropped);

    let second = node.plug(&namespace, "web1", "net1", ip(2));
    assert_eq!(admit(&mut node, &attachment("web", "net1", "/only/the/host/sees/this", 2)), Ok(()));
    assert_eq!(
        (node.fate(&first), node.fate(&second), node.report().tc_ports),
        (Fate::Dropped, Fate::Passed, 2)
    );
}

#[test]
fn a_selected_pod_without_a_veth_is_never_taken_for_protected() {
    let mut node = Node::new();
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
    let mut node = Node::new();
    let (a, b) = (node.running_pod("a", &[], ip(1)), node.running_pod("b", &["guarded", "bad"], ip(2)));
    node.release(&BLOCKED, pod_ports());
    node.set_entries(deny_bad_pods("blocked"));
    node.reconcile();
    assert_eq!([node.fate(&a), node.fate(&b)], [Fate::Unseen, Fate::Dropped]);
    node.set_pod("a", &["guarded"], Some(ip(1)));
    node.reconcile();
    let numbers = |node: &Node| {
        ["a", "b"].map(|pod| node.engine.running(&name()).unwrap().ports.of_pod(pod).unwrap().0)
    };
    assert_eq!(numbers(&node), [2, 1]);

    let mut node = node.restart();
    node.engine.world.is_complete = true;
    node.reconcile();
    assert_eq!((numbers(&node), [node.fate(&a), node.fate(&b)]), ([2, 1], [Fate::Passed, Fate::Dropped]));
    node.set_pod("b", &[], Some(ip(2)));
    node.reconcile();
    assert_eq!(node.fate(&b), Fate::Unseen);
}

#[test]
fn a_new_pod_that_lacks_the_named_interface_starts_only_if_that_may_come_later() {
    let mut node = Node::new();
    let namespace = node.sandbox.namespace("web").unwrap();
    node.plug(&namespace, "web0", "eth0", ip(1));
    node.set_pod("web", &["guarded"], None);
    let primary = attachment("web", "eth0", "/run/netns/web", 1);
    let select = |node: &mut Node, interface: &str| {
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

    let tap = node.plug(&namespace, "web1", "net1", ip(2));
    assert_eq!(admit(&mut node, &second), Ok(()));
    assert_eq!((node.fate(&tap), node.report().coverage.unwrap().covered), (Fate::Passed, 1));
}
