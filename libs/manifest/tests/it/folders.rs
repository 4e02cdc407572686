//! Trees, ConfigMaps and kustomizations.

use p4k_manifest::Manifests;
use p4k_plan::{HostAccess, Sources, check_pipeline};

use crate::load;

fn pipeline(source: &str) -> String {
    format!(
        "apiVersion: p4k.dev/v1alpha1\nkind: P4Pipeline\nmetadata: {{name: p}}\nspec:\n  source:\n    {source}"
    )
}

/// The first pipeline's sources, and where line 2, column 3 of its main file is.
fn program(manifests: &Manifests) -> (Sources, String) {
    let document = manifests.pipelines().next().unwrap();
    let spec = check_pipeline(&document.object, HostAccess::Granted).unwrap();
    let sources = manifests.sources(document, &spec).unwrap();
    let place = manifests.source_place(document, &spec, &sources.main, 2, 3);
    (sources, place.map_or("nowhere".into(), |place| place.to_string().rsplit('/').next().unwrap().into()))
}

#[test]
fn a_place_in_a_program_is_a_place_in_its_manifest() {
    let map = "configMap: {name: code}\n---\nkind: ConfigMap\nmetadata: {name: code}\ndata:\n  a.p4: |\n    one\n    two\n";
    for (source, expected) in [
        ("inline: |\n      one\n      two\n", "a.yaml:8:9"),
        ("inline: |- # note\n\n        two\n", "a.yaml:8:11"),
        (r#"inline: "one\ntwo""#, "nowhere"),
        (map, "a.yaml:13:7"),
    ] {
        assert_eq!(program(&load(&[("a.yaml", pipeline(source))]).0).1, expected);
    }
}

#[test]
fn a_kustomization_holds_what_it_lists() {
    let base = "resources: [pipeline.yaml, .]\nconfigMapGenerator: [{name: code, files: [main.p4=src/a.p4, src/b.h]}]\n\
                generatorOptions: {disableNameSuffixHash: true}";
    let (manifests, findings) = load(&[
        ("app/kustomization.yaml", "namespace: shop\nresources: [base]\npatches: []"),
        ("app/unlisted.yaml", &pipeline("inline: ''")),
        ("app/base/kustomization.yaml", base),
        ("app/base/pipeline.yaml", &pipeline("configMap: {name: code}")),
        ("app/base/src/a.p4", "a"),
        ("app/base/src/b.h", "b"),
        ("chart/templates/pod.yaml", "{{- if .Values.on }}\nkind: Pod\n{{- end }}"),
        (".git/stale.yaml", &pipeline("inline: ''")),
        ("loose.p4", ""),
    ]);

    assert!(
        findings.len() == 1 && findings[0].starts_with("app/kustomization.yaml:3:1: `patches`"),
        "{findings:?}"
    );
    assert_eq!(
        Vec::from_iter(manifests.documents.iter().map(|document| &document.object.namespace)),
        ["shop"]
    );

    let (sources, finding) = program(&manifests);
    assert_eq!(sources.files, [("b.h".into(), "b".into()), ("main.p4".into(), "a".into())].into());
    assert_eq!(finding, "a.p4:2:3");
    assert!(manifests.inputs.iter().any(|path| path.ends_with("src/b.h")));
    assert!(
        manifests.programs.len() == 1 && manifests.programs.iter().all(|path| path.ends_with("loose.p4"))
    );
}

#[test]
fn a_rename_that_a_pipeline_would_not_follow_is_a_warning() {
    let findings = |more: &str| {
        let kustomization = format!("resources: [p.yaml]\nconfigMapGenerator: [{{name: code}}]\n{more}");
        load(&[("kustomization.yaml", kustomization), ("p.yaml", pipeline("configMap: {name: code}"))])
            .1
            .concat()
    };

    assert!(findings("").contains("will rename ConfigMap code"));
    assert_eq!(findings("configurations: [references.yaml]"), "");
    assert!(findings("configurations: [references.yaml]\nnamePrefix: prod-").contains("`namePrefix`"));
}

#[test]
fn a_list_is_not_taken_for_a_map() {
    let (_, findings) = load(&[("a.yaml", pipeline("inline: ''\n  ports: [{name: a, podSelector: []}]"))]);
    assert_eq!(findings, ["a.yaml:7:34: this must be a map, not a list"]);
}

#[test]
fn a_kustomization_that_would_list_nothing_by_mistake_is_refused() {
    for (text, cause) in
        [("resource: [a.yaml]", "did you mean `resources`"), ("resources: a.yaml", "must be a list")]
    {
        assert!(load(&[("kustomization.yaml", text)]).1.concat().contains(cause), "{text}");
    }
}
