//! Files as people save them.

use p4k_crds::Object;

use crate::load;

const CLEAN: &str = "\
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata: {name: acl} # né à 東京
spec:
  pipeline: guard
  table: acl
  entries:
    - {match: {hdr.port: 1000, on.link: true}, action: deny}
    - {match: {hdr.port: 31}, action: deny}
";
const JSON: &str = r#"{"apiVersion": "p4k.dev/v1alpha1", "kind": "TableEntry", "metadata": {"name": "acl"},
	"spec": {"pipeline": "guard", "table": "acl", "entries": [
		{"match": {"hdr.port": 1000, "on.link": true}, "action": "deny"}, {"match": {"hdr.port": 31}, "action": "deny"}]}}"#;

fn objects(bytes: &[u8]) -> Vec<Object> {
    let (manifests, findings) = load(&[("a.yaml", bytes)]);
    assert_eq!(findings, [""; 0]);
    manifests.documents.into_iter().map(|document| document.object).collect()
}

#[test]
fn every_way_to_save_a_manifest_reads_the_same() {
    let expected = objects(CLEAN.as_bytes());
    assert_eq!(
        expected[0].spec.as_str(),
        serde_json::from_str::<serde_json::Value>(JSON).unwrap()["spec"].to_string()
    );

    let marked = format!("\u{feff}{CLEAN}");
    let variants: [Vec<u8>; _] = [
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        CLEAN.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace(": ", ":\t").replace('\n', "\t\n").into(),
        CLEAN.trim_end().into(),
        format!("---\n# nothing\n---\n{CLEAN}...\n---\napiVersion: v1\nkind: Pod\n---\n").into(),
        CLEAN.replace("1000", "1_000").replace("31", "0X1F").replace("true", "yes").into(),
        CLEAN.replace("  table:", "  default:\n  table:").into(),
        CLEAN
            .replace("- {match: {hdr.port: 1", "- &first {match: {hdr.port: 1")
            .replace("31}, action: deny", "31}, <<: *first")
            .into(),
        [b"# don\x92t\n", CLEAN.as_bytes()].concat(),
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        format!("kind: Pod\n---\n{marked}").into(),
        format!("{{\"kind\": \"Pod\"}}\n{JSON}\n").into(),
        JSON.into(),
        format!("[{JSON}]").into(),
        format!(r#"{{"apiVersion": "v1", "kind": "List", "items": [{JSON}]}}"#).into(),
    ];

    for variant in variants {
        assert_eq!(objects(&variant), expected, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn what_kubectl_would_misread_is_kept_for_its_field_to_refuse() {
    for (written, kept) in
        [("010", r#""010""#), ("", "null"), ("1.5", "1.5"), ("99999999999999999999", "1e+20")]
    {
        let spec = objects(CLEAN.replace("31", written).as_bytes()).remove(0).spec;
        assert!(spec.as_str().contains(&format!(r#""hdr.port":{kept}}}"#)), "{spec:?}");
    }
}

#[test]
fn a_mistake_has_its_line_and_cause() {
    let bomb: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    let bomb = format!("a0: &a0 x\n{bomb}spec:");
    let deep = format!("{}{}", "[".repeat(100), "]".repeat(100));

    for (from, to, start) in [
        ("TableEntry", "TableEntries", "a.yaml:2:1: unknown kind `TableEntries`; did you mean `TableEntry`?"),
        ("v1alpha1", "v1", "a.yaml:1:1: unknown apiVersion `p4k.dev/v1`"),
        ("p4k.dev", "p4k.io", "a.yaml:1:1: unknown apiVersion"),
        ("kind:", "Kind:", "a.yaml:2:1: unknown field `Kind`; did you mean `kind`?"),
        ("{name: acl}", "{name: acl, namspace: a}", "a.yaml:3:23: unknown field `namspace`"),
        ("{name: acl}", "{name: My_Acl}", "a.yaml:3:18: `My_Acl` is not a valid name"),
        ("  table: acl", "  pipeline: other", "a.yaml:6:3: `pipeline` appears twice"),
        ("  table", "\ttable", "a.yaml:6:1: YAML cannot be indented with tabs"),
        ("kind: ", "kind:\u{a0}", "a.yaml:2:6: a no-break space"),
        ("on.link", "n", "a.yaml:8:32: kubectl reads the key `n` as false; quote it"),
        ("{name: acl}", "{name: 010}", "a.yaml:3:18: kubectl reads `010` as an octal number"),
        ("{name: acl}", "{name: a..b}", "a.yaml:3:18: `a..b` is not a valid name"),
        ("{name: acl}", "{name: acl, namespace: a.b}", "a namespace has at most 63 characters, and no dot"),
        ("{name: acl}", "{name: acl, labels: {v: 1}}", "the value of `v` must be text"),
        ("{hdr.port: 31}", "", "a.yaml:9:8: `match` is empty"),
        (
            "apiVersion: p4k.dev/v1alpha1\nkind",
            "ApiVersion: p4k.dev/v1alpha1\nKind",
            "unknown field `ApiVersion`",
        ),
        ("apiVersion: p4k.dev/v1alpha1\nkind: TableEntry\n", "", "`apiVersion` and `kind` are missing"),
        ("TableEntry", "TableEntryList", "unknown kind `TableEntryList`"),
        ("spec:", &bomb, "aliases expand to more than 32 MiB"),
        ("31", &deep, "nested more than 64 deep"),
    ] {
        let (_, findings) = load(&[("a.yaml", CLEAN.replace(from, to))]);
        assert!(findings.len() == 1 && findings[0].contains(start), "{to}: {findings:?}");
    }
}

#[test]
fn a_field_is_found_through_keys_with_dots() {
    let (manifests, _) = load(&[("a.yaml", CLEAN)]);
    let position = |field| manifests.documents[0].place_of(field).position.unwrap();
    assert_eq!(position("spec.entries[1].match.hdr.port"), (9, 16));
    assert_eq!(position("spec.entries[1].params"), (9, 7));
}

#[test]
fn an_object_defined_twice_is_an_error_and_a_later_one_is_younger() {
    let (_, findings) = load(&[("a.yaml", CLEAN), ("b.json", JSON)]);
    assert_eq!(findings, ["b.json:1:1: TableEntry/acl is also defined at a.yaml:1:1"]);

    let (mut later, _) = load(&[("0.yaml", CLEAN.replace("name: acl", "name: a")), ("a.yaml", CLEAN.into())]);
    later.date_after(&load(&[("a.yaml", CLEAN)]).0);
    assert!(later.documents[0].object.created > later.documents[1].object.created);
}
