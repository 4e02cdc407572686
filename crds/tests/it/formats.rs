//! What operators and agents of different releases exchange. Add to these; never edit one.

use k8s_openapi::api::core::v1::ConfigMap;
use p4k_crds::release::{ArtifactRef, Release, Revision};
use p4k_crds::{Fingerprint, Mode, Object, PipelineReport};
use serde_json::{from_value, json};

#[test]
fn a_release_of_0_1_opens() {
    let revision = |id| {
        let spec = json!({ "source": {}, "mode": "TC", "xdp2tc": "Auto", "priority": 0 });
        json!({ "id": id, "artifact": { "digest": "ab", "parts": 1, "input": "cd", "map_bytes": 4096 }, "spec": spec })
    };
    let release = json!({
        "namespace": "team", "name": "p", "uid": "u",
        "target": revision("new"), "previous": revision("old"), "admitted": ["a"], "superseded": [[revision("between"), ["b"]]],
    });

    let map: ConfigMap = from_value(json!({ "data": { "release.json": release.to_string() } })).unwrap();
    let release = Release::from_config_map(&map).unwrap();
    assert_eq!(["a", "b", "c"].map(|node| &release.revision_for(node).id), ["new", "between", "old"]);
    assert_eq!(release.target.spec.mode, Mode::Tc);
    assert!(release.target.artifact.config_map_names().eq(["p4k-artifact-ab-0"]));
}

#[test]
fn a_release_with_ranges_opens() {
    let revision = |id| json!({ "id": id, "artifact": { "digest": "ab", "parts": 1, "input": "cd", "map_bytes": 0 }, "spec": { "source": {} } });
    let ranges = json!({
        "created_by": 100, "admitted": [{ "first": "a", "last": "c" }], "superseded": [[{ "first": "d", "last": "d" }]],
    });
    let release: Release = from_value(json!({
        "namespace": "team", "name": "p", "uid": "u", "ranges": ranges,
        "target": revision("new"), "previous": revision("old"), "superseded": [[revision("between"), []]],
    }))
    .unwrap();

    let nodes = [("b", 100), ("c", 0), ("d", 0), ("e", 0), ("b", 101)];
    let told = nodes.map(|(name, created)| &release.revision_for_node(name, created).id);
    assert_eq!(told, ["new", "new", "between", "old", "old"]);
}

#[test]
fn a_stored_object_of_0_1_opens_with_the_same_fingerprint() {
    let stored = json!({ "kind": "Meter", "namespace": "team", "name": "m", "uid": "u", "generation": 2, "created": 0, "spec": {} });
    let mut fingerprint = Fingerprint::default();
    fingerprint.toggle(&from_value::<Object>(stored).unwrap());
    assert_eq!(fingerprint.to_string(), "49bda9cf8e3b0f0a");
}

#[test]
fn a_report_has_no_empty_string_for_kubernetes_1_20_to_refuse() {
    let report = PipelineReport { failure: Some(Default::default()), ..PipelineReport::default() };
    assert!(!json!(report).to_string().contains(r#":"""#));
}

#[test]
fn a_spec_of_0_1_is_released_with_no_new_field_and_so_keeps_its_revision() {
    let ports = json!([{ "name": "pods", "podSelector": {}, "offloads": "Auto" }]);
    let spec = json!({ "source": {}, "mode": "Auto", "xdp2tc": "Auto", "priority": 0, "ports": ports });
    let release = |spec| {
        let (artifact, _) = ArtifactRef::publish(b"program", String::new(), 0);
        Revision::new(artifact, &from_value(spec).unwrap())
    };
    let with = |enforcement: &str| {
        let mut spec = spec.clone();
        spec["enforcement"] = enforcement.into();
        release(spec).id
    };

    let revision = release(spec.clone());
    assert_eq!(json!(revision.spec), spec);
    assert_eq!(with("Enforce"), revision.id);
    assert_ne!(with("Audit"), revision.id);
}
