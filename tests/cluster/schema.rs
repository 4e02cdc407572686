//! What the API server keeps of a manifest: nothing that is written is dropped on the way to the operator.

use p4k_tests::gate;
use p4k_tests::{Cluster, assert_mentions, kubectl};
use serde_json::json;

#[test]
#[ignore = "needs a cluster"]
fn what_would_be_pruned_or_rounded_is_reported() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("schema");
    let forms =
        json!([{"match": {"service": 80, "src": "10.0.0.0/8"}, "priority": "0x10", "action": "allow"}]);
    namespace.converge(&[&gate::pipeline(), &gate::entries("forms", forms)]);

    let deep = format!("{}1{}", r#"{"a":"#.repeat(200), "}".repeat(200));
    for (name, fields, words) in [
        ("misspelt", r#""mach": {"service": 80}"#, ["spec.entries[0].mach", "did you mean `match`"]),
        ("forgotten", r#""match": {"service": null}"#, ["spec.entries[0].match.service", "missing"]),
        (
            "rounded",
            r#""match": {"service": 18446744073709551615}"#,
            ["spec.entries[0].match.service", "round"],
        ),
        ("deep", &format!(r#""match": {{"service": {deep}}}"#), ["spec.entries[0].match.service", "map"]),
    ] {
        let object = gate::entries(name, json!([{"action": "allow"}]));
        let text = object.to_string().replace(r#""action""#, &format!(r#"{fields}, "action""#));
        namespace.kubectl("create --validate=false -f -").input(text).ok();
        namespace.kubectl(&format!("wait --for=condition=Stalled --timeout=2m tableentry/{name}")).ok();

        let message = namespace
            .kubectl(&format!("get tableentry/{name} -o jsonpath={{.status.conditions[0].message}}"))
            .ok();
        assert_mentions(&message, &words);
    }
}

#[test]
#[ignore = "needs a cluster"]
fn kubectl_explains_fields() {
    let _cluster = Cluster::shared();
    assert_mentions(&kubectl("explain tableentry.spec.entries").ok(), &["forEachPod", "the higher wins"]);
}
