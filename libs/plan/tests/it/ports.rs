use p4k_artifact::{PortId, ports};
use p4k_plan::{Attachment, Endpoint, PipelineName, Pod, PortNumbers, Ports, Reason, check_links};

use crate::fixture::*;

fn bind(spec: &str, pods: &[Pod], previous: &PortNumbers) -> Ports {
    Ports::bind(&name(), &pipeline(spec), pods, previous)
}

fn summary(ports: &Ports) -> Vec<String> {
    let line = |id: &PortId, binding: &p4k_plan::Binding| match &binding.endpoint {
        Endpoint::Interface { name, traffic, .. } => format!("{id} {} {name} {traffic:?}", binding.port),
        other => format!("{id} {} {other:?}", binding.port),
    };

    ports.bindings.iter().map(|(id, binding)| line(id, binding)).collect()
}

#[test]
fn a_pipeline_reaches_the_local_pods_of_its_namespace_once_each() {
    let spec = "ports: [{name: web, podSelector: {matchLabels: {app: web}}}, {name: all, podSelector: {}, traffic: FromPort},
        {name: up, id: 1, hostInterface: eth0}, {name: absent, id: 3, podSelector: {}}]";
    let pods = [
        pod("db", 1, true),
        pod("web", 2, true),
        pod("web", 3, false),
        Pod { namespace: "other".into(), ..pod("web", 4, true) },
    ];
    let ports = bind(spec, &pods, &PortNumbers::default());
    assert_eq!(
        summary(&ports),
        ["1 up eth0 FromPort", "2 web veth2 Both", "3 absent Down", "4 all veth1 FromPort"]
    );
}

#[test]
fn numbers_stay_while_pods_come_and_go_and_yield_to_a_given_id() {
    let spec = "ports: [{name: all, podSelector: {}}]";
    let first = bind(spec, &[pod("a", 5, true), pod("a", 6, true)], &PortNumbers::default());
    let pods = [pod("a", 1, true), pod("a", 6, true)];
    let second = bind(spec, &pods, &first.numbers);
    assert_eq!(summary(&second), ["2 all veth6 Both", "3 all veth1 Both"]);

    let third = bind(
        "ports: [{name: all, podSelector: {}}, {name: up, id: 2, hostInterface: eth0}]",
        &pods,
        &second.numbers,
    );
    assert_eq!(summary(&third), ["1 all veth6 Both", "2 up eth0 FromPort", "3 all veth1 Both"]);
}

#[test]
fn two_pods_on_a_port_with_an_id_are_both_attached_and_reported() {
    let spec = "ports: [{name: one, id: 9, podSelector: {}}]";
    let mut pods = [pod("a", 1, true), pod("a", 2, true)];
    let ports = bind(spec, &pods, &PortNumbers::default());
    assert_eq!(summary(&ports), ["1 one veth2 Both", "9 one veth1 Both"]);
    assert_eq!(ports.problem.unwrap().reason, Reason::AmbiguousPort);

    pods[0].terminating = true;
    let ports = bind(spec, &pods, &ports.numbers);
    assert_eq!((ports.of_pod("2"), ports.problem), (Some(PortId(9)), None));
}

#[test]
fn every_interface_of_a_pod_is_attached_unless_one_is_named() {
    let mut pods = [pod("a", 1, true)];
    pods[0].attachments.push(Attachment {
        host_interface: "second".into(),
        pod_interface: "net1".into(),
        ..Attachment::default()
    });

    let bound = |spec| summary(&bind(spec, &pods, &PortNumbers::default()));
    assert_eq!(bound("ports: [{name: all, podSelector: {}}]"), ["1 all veth1 Both", "2 all second Both"]);
    assert_eq!(
        bound("ports: [{name: cpu, podSelector: {}, podInterface: net1}]"),
        [format!("{} cpu second Both", ports::CPU)]
    );
}

#[test]
fn a_link_joins_only_ends_that_name_each_other() {
    let near_spec = pipeline("ports: [{name: out, id: 5, link: {namespace: other, pipeline: q, port: in}}]");
    let near = Ports::bind(&name(), &near_spec, [], &PortNumbers::default());

    for (namespace, back, joined) in [
        ("other", "namespace: team, pipeline: p, port: out", true),
        ("other", "namespace: team, pipeline: p, port: elsewhere", false),
        ("other", "pipeline: p, port: out", false),
        ("third", "namespace: team, pipeline: p, port: out", false),
    ] {
        let far_name = PipelineName::new(namespace, "q");
        let far_spec = pipeline(&format!("ports: [{{name: in, id: 8, link: {{{back}}}}}]"));
        let far = Ports::bind(&far_name, &far_spec, [], &PortNumbers::default());
        assert_eq!(near.far_end(PortId(5), &far), joined.then_some(PortId(8)), "{back}");
        assert_eq!(
            check_links(&name(), &near_spec, |peer| (*peer == far_name).then_some(&far_spec)).is_ok(),
            joined
        );
    }
}
