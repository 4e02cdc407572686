use p4k_crds::Kind;
use p4k_plan::{Files, HostAccess, Sources, check_pipeline, max_unavailable};

use crate::fixture::*;

#[test]
fn a_mistake_in_a_pipeline_names_its_field() {
    for (spec, start) in [
        ("mode: Xdp", "spec.mode: unknown value `Xdp`; did you mean `XDP`?"),
        ("source: {}", "spec.source: set exactly one of: inline, configMap"),
        ("source: {configMap: {name: ../other/code}}", "spec.source.configMap.name: "),
        ("source: {inline: '', defines: {A B: 1}}", "spec.source.defines: `A B` is not a macro name"),
        ("rollout: {maxUnavailable: 0}", "spec.rollout.maxUnavailable: valid: "),
        ("ports: [{name: a}]", "spec.ports[0]: set exactly one of: podSelector, hostInterface, link"),
        ("ports: [{name: a, hostInterface: eth0}]", "spec.ports[0].hostInterface: namespace team is not in"),
        (
            "ports: [{name: a, id: 2147483648, podSelector: {}}]",
            "spec.ports[0].id: 2147483648 is out of range",
        ),
        ("ports: [{name: a, podSelector: {app: web}}]", "spec.ports[0].podSelector.app: unknown field `app`"),
        (
            "ports: [{name: a, podSelector: {matchLabels: {app: web*}}}]",
            "spec.ports[0].podSelector.matchLabels: `web*`",
        ),
        (
            "ports: [{name: a, podSelector: {matchExpressions: [{key: a, operator: NotIn}]}}]",
            "spec.ports[0].podSelector.matchExpressions[0].values",
        ),
        (
            "ports: [{name: a, id: 1, podSelector: {}}, {name: b, id: 1, podSelector: {}}]",
            "spec.ports[1].id: ports[0] has the same id",
        ),
        (
            "ports: [{name: a, link: {pipeline: p, port: a}}]",
            "spec.ports[0].link: a port cannot link to itself",
        ),
    ] {
        let problem =
            check_pipeline(&object(Kind::P4Pipeline, "p", spec), HostAccess::Denied).unwrap_err().to_string();
        assert!(problem.starts_with(start), "{spec}: {problem}");
    }
}

#[test]
fn a_percentage_rounds_down_to_at_least_one_node() {
    let spec = pipeline("rollout: {maxUnavailable: 25%}");
    assert_eq!([1, 7, 8].map(|nodes| max_unavailable(&spec, nodes).unwrap()), [1, 1, 2]);
}

#[test]
fn the_main_file_may_go_unnamed_where_there_is_no_doubt() {
    let spec = pipeline("source: {configMap: {name: code}}");
    let main = |keys: &[&str]| {
        Sources::of(&spec, Some(Files::from_iter(keys.iter().map(|key| (key.to_string(), vec![])))))
            .map(|sources| sources.main)
    };
    assert_eq!(main(&["a.p4", "notes"]).unwrap(), "a.p4");
    assert_eq!(main(&["a.p4", "main.p4"]).unwrap(), "main.p4");
    assert_eq!(main(&["a.p4", "b.p4"]).unwrap_err().field, "spec.source.configMap.main");
    assert_eq!(Sources::of(&spec, None).unwrap_err().field, "spec.source.configMap.name");
}
