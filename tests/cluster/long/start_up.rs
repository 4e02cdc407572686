//! Nodes that join and reboot while their agent is late.

use p4k_tests::gate;
use p4k_tests::{Cluster, NODES, Namespace, Node, SYSTEM_NAMESPACE, assert_mentions, eventually, kubectl};
use serde_json::{Value, json};

use crate::whole_cluster::first_packet::{self, Sink};

const NODE: Node = NODES[2];
const PODS: usize = 20;
const TAINT: &str = "p4k.dev/agent-not-ready";
/// A node with this label gets no agent.
const NO_AGENT: &str = "example.com/no-agent";

fn chart_values(startup_taint: bool) -> Value {
    let term = json!({"matchExpressions": [{"key": NO_AGENT, "operator": "DoesNotExist"}]});
    let required = json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}});

    json!({"agent": {"affinity": {"nodeAffinity": required}}, "startupTaint": {"enabled": startup_taint}})
}

fn withhold_agent() {
    kubectl(&format!("label node {} {NO_AGENT}=yes --overwrite", NODE.name)).ok();

    let selectors =
        format!("-l app.kubernetes.io/component=agent --field-selector=spec.nodeName={}", NODE.name);
    eventually("the agent has gone", || {
        kubectl(&format!("-n {SYSTEM_NAMESPACE} get pods {selectors}")).items().is_empty()
    });
}

fn release_agent() {
    kubectl(&format!("label node {} {NO_AGENT}-", NODE.name)).ok();
}

fn taints() -> String {
    kubectl(&format!("get node {} --output=jsonpath={{.spec.taints[*].key}}", NODE.name)).ok()
}

/// The pods go through the scheduler if `is_scheduled`, and start again after a reboot.
fn create_pods(namespace: &Namespace, sink: &Sink, numbers: std::ops::Range<usize>, is_scheduled: bool) {
    let pod = |number| {
        let mut pod = sink.eager_pod(number, NODE);
        pod["spec"]["restartPolicy"] = "Always".into();
        if is_scheduled {
            pod["spec"].as_object_mut().unwrap().remove("nodeName");
            pod["spec"]["nodeSelector"] = json!({"kubernetes.io/hostname": NODE.name});
        }
        pod
    };

    let pods: Vec<_> = numbers.map(pod).collect();
    namespace.apply(&Vec::from_iter(&pods));
}

/// Waits until every pod has an event with these words, and then until the pipeline says why it is not ready.
fn await_waiting(namespace: &Namespace, sink: &mut Sink, words: &str) {
    eventually("every pod is kept waiting", || {
        assert_eq!(sink.answered(), 0, "a pod has started before the agent");

        let events = namespace.kubectl("get events").items();
        let has_event = |number| {
            events.iter().any(|event| {
                event["involvedObject"]["name"] == format!("eager-{number}")
                    && event["message"].as_str().is_some_and(|message| message.contains(words))
            })
        };
        (0..PODS).all(has_event)
    });

    let message = namespace.await_unready("p4pipeline/gate", "pods there may be uncovered");
    assert_mentions(&message, &[NODE.name]);
}

fn await_covered(namespace: &Namespace, sink: &mut Sink) {
    sink.await_answered(PODS);

    namespace.await_ready("p4pipeline/gate");
    namespace.await_pods("p4pipeline/gate", &format!("{PODS}/{PODS}"));
}

#[test]
#[ignore = "needs a cluster"]
fn a_node_that_joins_with_the_taint_leaks_nothing() {
    let cluster = Cluster::exclusive();
    let _upgrade = cluster.upgrade(&chart_values(true));
    let namespace = cluster.namespace("join");
    let mut sink = Sink::start(&namespace);
    namespace.converge(&sink.resources().each_ref());

    withhold_agent();
    let outage = cluster.stop(NODE.name);
    kubectl(&format!("delete node {}", NODE.name)).ok();

    let initial_taints = format!("{TAINT}=:NoSchedule,example.com/other=:PreferNoSchedule");
    outage.end_with(&format!(
        "--new-disk -- --register-with-taints={initial_taints} --node-labels={NO_AGENT}=yes"
    ));
    assert_eq!(NODE.shell("find /opt/cni /etc/cni -name '*p4k*'"), "");

    eventually("only p4k's taint keeps pods away", || !taints().contains("node.kubernetes.io"));
    create_pods(&namespace, &sink, 0..PODS, true);
    await_waiting(&namespace, &mut sink, TAINT);

    release_agent();
    await_covered(&namespace, &mut sink);
    assert_eq!(taints(), "example.com/other");
    kubectl(&format!("taint node {} example.com/other-", NODE.name)).ok();
}

/// Half of the pods ran before, and the others are created while the node is down.
#[test]
#[ignore = "needs a cluster"]
fn a_node_that_reboots_with_a_rewritten_configuration_leaks_nothing() {
    let cluster = Cluster::exclusive();
    let _upgrade = cluster.upgrade(&chart_values(false));
    let namespace = cluster.namespace("reboot");
    let mut sink = Sink::start(&namespace);
    namespace.converge(&sink.resources().each_ref());
    create_pods(&namespace, &sink, 0..PODS / 2, false);
    sink.await_answered(PODS / 2);

    withhold_agent();
    // Most primary CNIs write their file anew each time that they start.
    first_packet::write_primary(NODE, &first_packet::read_primary(NODE));
    let outage = cluster.stop(NODE.name);
    create_pods(&namespace, &sink, PODS / 2..PODS, false);
    sink.forget_answered();
    drop(outage);
    await_waiting(&namespace, &mut sink, "p4k-agent does not answer");

    release_agent();
    await_covered(&namespace, &mut sink);
}

#[test]
#[ignore = "needs a cluster"]
fn a_node_that_was_down_when_the_pipeline_came_leaks_nothing() {
    let cluster = Cluster::exclusive();
    let _upgrade = cluster.upgrade(&chart_values(true));
    let namespace = cluster.namespace("missed");
    let mut sink = Sink::start(&namespace);

    withhold_agent();
    let outage = cluster.stop(NODE.name);
    namespace.apply(&sink.resources().each_ref());
    create_pods(&namespace, &sink, 0..PODS, false);
    drop(outage);
    await_waiting(&namespace, &mut sink, "p4k-agent does not answer");

    release_agent();
    await_covered(&namespace, &mut sink);
}

#[test]
#[ignore = "needs a cluster"]
fn a_pipeline_is_not_ready_where_new_pods_cannot_be_promised_cover() {
    let cluster = Cluster::exclusive();
    let namespace = cluster.namespace("no-promise");
    namespace.converge(&[&gate::pipeline()]);

    let upgrade = cluster.upgrade(&json!({"cni": {"keepCopy": false}}));
    namespace.await_ready("p4pipeline/gate");
    for _ in 0..2 {
        first_packet::rewrite_primary(NODE, &first_packet::read_primary(NODE));
    }
    assert_mentions(&namespace.await_unready("p4pipeline/gate", "keeps taking it out"), &[NODE.name]);
    drop(upgrade);
    namespace.await_ready("p4pipeline/gate");

    let _upgrade = cluster.upgrade(&json!({"cni": {"enabled": false}}));
    namespace.await_unready("p4pipeline/gate", "cni.enabled is false");
    let _accepted = cluster.upgrade(&json!({"cni": {"required": false}}));
    namespace.await_ready("p4pipeline/gate");
}
