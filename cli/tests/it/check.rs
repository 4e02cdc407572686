//! `p4k check`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

fn examples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples")
}

/// The exit code, and all that is printed.
fn check(folder: &Path, arguments: &[&str]) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_p4k"));
    // Without a PATH it cannot depend on clang.
    let output = command.env_clear().current_dir(folder).arg("check").args(arguments).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

const PROGRAM: &str = "\
#include <v1model.p4>
#include \"types.p4\"
parser P(packet_in pkt, out H hdr, inout M meta, inout standard_metadata_t std) { state start { transition accept; } }
control Sum(inout H hdr, inout M meta) { apply {} }
control C(inout H hdr, inout M meta, inout standard_metadata_t std) {
    table acl { key = { std.ingress_port: exact; } actions = { NoAction; } size = SIZE; }
    apply { acl.apply(); }
}
control E(inout H hdr, inout M meta, inout standard_metadata_t std) { apply {} }
control D(packet_out pkt, in H hdr) { apply {} }
V1Switch(P(), Sum(), C(), E(), Sum(), D()) main;
";
const TYPES: &str = "struct H {} // for main\nstruct M {}\n";
const KUSTOMIZATION: &str = "resources: [app.yaml]\nconfigMapGenerator: [{name: code, files: [main.p4, types.p4]}]\n\
    generatorOptions: {disableNameSuffixHash: true}\n";
const APP: &str = "\
apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata: {name: guard}
spec:
  source: {configMap: {name: code}, defines: {SIZE: 2}}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata: {name: a}
spec:
  pipeline: guard
  table: acl
  nodeSelector: {matchLabels: {zone: east}}
  entries:
    - {match: {ingress_port: 1}, action: NoAction}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata: {name: b}
spec: {pipeline: guard, table: acl, entries: [{match: {ingress_port: 2}, action: NoAction}]}
";

/// A folder of these files, with `from` replaced by `to` in each.
fn tree(files: &[(&str, &str)], from: &str, to: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    files
        .iter()
        .for_each(|(name, text)| fs::write(folder.path().join(name), text.replace(from, to)).unwrap());
    folder
}

#[test]
fn a_mistake_has_its_file_line_and_remedy() {
    let files =
        [("kustomization.yaml", KUSTOMIZATION), ("app.yaml", APP), ("main.p4", PROGRAM), ("types.p4", TYPES)];
    assert_eq!(check(tree(&files, "", "").path(), &["."]), (0, "ok: 3 resources, 0 P4 files\n".into()));

    for (from, to, expected) in [
        ("struct M {}", "struct M { bat x; }", "error: ./types.p4:2:12: "),
        (
            "  table: acl",
            "  table: acls",
            "app.yaml:12:3: TableEntry/a: spec.table: unknown table `acls`; did you mean `C.acl`?",
        ),
        (
            "port: 1}",
            "port: 010}",
            "app.yaml:15:16: TableEntry/a: spec.entries[0].match.ingress_port: `010` has a leading zero",
        ),
        (
            "port: 1}",
            "port: 2}",
            "app.yaml:20:47: TableEntry/b: spec.entries[0]: its key is taken by TableEntry/a",
        ),
        ("SIZE: 2", "SIZE: 1", "TableEntry/b: spec.entries: C.acl is full"),
        (
            "  pipeline: guard",
            "  pipeline: gaurd",
            "app.yaml:11:3: TableEntry/a: spec.pipeline: in namespace default, unknown P4Pipeline `gaurd`; did you mean `guard`?",
        ),
        (
            "{name: code}",
            "{name: source}",
            "app.yaml:5:24: P4Pipeline/guard: spec.source.configMap.name: there is no ConfigMap source",
        ),
        (
            "  source:",
            "  metrics: {counters: [hits]}\n  source:",
            "spec.metrics.counters[0]: unknown counter `hits`",
        ),
    ] {
        let (code, output) = check(tree(&files, from, to).path(), &["."]);
        assert!(code == 1 && output.contains(expected), "{to}: {output}");
    }
}

#[test]
fn a_program_stands_alone_and_its_includes_do_not() {
    let folder = tree(&[("main.p4", PROGRAM), ("types.p4", TYPES), ("spare.p4", "header H {}")], "", "");
    assert_eq!(check(folder.path(), &[".", "-DSIZE=8"]), (0, "ok: 0 resources, 1 P4 file\n".into()));

    let (code, output) = check(folder.path(), &["main.p4", "types.p4"]);
    assert!(
        code == 1 && output.starts_with("error: main.p4:6:83: ") && output.lines().count() == 1,
        "{output}"
    );
}

#[test]
fn having_nothing_to_check_is_no_success() {
    let folder = tree(&[("pod.yaml", "kind: Pod")], "", "");
    assert_eq!((check(folder.path(), &["."]).0, check(folder.path(), &["absent"]).0), (1, 2));
}

#[test]
fn every_example_passes_without_a_warning() {
    for example in
        fs::read_dir(examples()).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir())
    {
        let (code, output) = check(&example, &["."]);
        assert!(code == 0 && output.lines().count() == 1, "{}: {output}", example.display());
    }
}

/// Never edit a fixture; add a folder for the new release.
#[test]
fn the_resources_of_earlier_releases_are_still_valid() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/resources");
    assert_eq!(check(&fixtures, &["0.1"]), (0, "ok: 10 resources, 0 P4 files\n".into()));
}
