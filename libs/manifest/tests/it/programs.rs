//! Programs that a manifest names with `source.file`.

use p4k_plan::{HostAccess, Sources};

use crate::load;

const PIPELINE: &str = "\
apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata: {name: switch}
spec:
  source: {file: ../src/main.p4}
";

#[test]
fn a_file_is_found_from_its_manifest_with_what_it_includes_and_a_cluster_refuses_it() {
    let (manifests, findings) = load(&[
        ("deploy/pipeline.yaml", PIPELINE),
        ("src/main.p4", "#include \"../common/types.p4\"\n#include \"types.p4\"\n"),
        ("src/types.p4", "\nconst word_t WRONG = true;\n"),
        ("common/types.p4", "typedef bit<16> word_t;\n"),
    ]);
    assert_eq!(findings, [""; 0]);
    assert!(manifests.programs.is_empty());
    assert!(manifests.inputs.iter().any(|path| path.ends_with("common/types.p4")));

    let pipeline = &manifests.documents[0];
    let spec = p4k_plan::check_pipeline(&pipeline.object, HostAccess::Granted).unwrap();
    let sources = manifests.sources(pipeline, &spec).unwrap();
    let errors = p4k_frontend::compile(&sources.files, &sources.main, &[]).err().unwrap();
    let place = manifests.locate(pipeline, &spec, errors.iter().next().unwrap()).place;
    assert!(place.path.ends_with("src/types.p4") && place.position.unwrap().0 == 2, "{place}");

    let refusal = Sources::of(&spec, None).unwrap_err();
    assert!(refusal.to_string().starts_with("spec.source.file: a cluster cannot read files"), "{refusal}");
}

#[test]
fn a_missing_file_is_reported_at_its_field() {
    let (_, findings) = load(&[("deploy/pipeline.yaml", PIPELINE)]);
    assert!(
        findings[0].starts_with("deploy/pipeline.yaml:5:12: cannot read deploy/../src/main.p4"),
        "{findings:?}"
    );
}
