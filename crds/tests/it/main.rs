//! The files that are generated from the types. `P4K_UPDATE=1 cargo test -p p4k-crds` rewrites them.
#![cfg(test)]

mod formats;
mod reference;

use std::fs;
use std::path::Path;

use serde_json::Value;

fn assert_current(path: &str, expected: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
    if std::env::var_os("P4K_UPDATE").is_some() {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, expected).unwrap();
    }

    let current = fs::read_to_string(file).is_ok_and(|text| text == expected);
    assert!(current, "{path} is out of date; run P4K_UPDATE=1 cargo test -p p4k-crds");
}

fn root_schema(definition: &Value) -> &Value {
    &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
}

#[test]
fn the_chart_has_the_current_definitions() {
    for definition in p4k_crds::definitions() {
        let path =
            format!("charts/p4k/files/crds/{}.yaml", definition["spec"]["names"]["plural"].as_str().unwrap());
        let yaml = serde_saphyr::to_string(&definition).unwrap();
        assert_current(&path, &format!("# Generated from the types in crds/; do not edit.\n{yaml}"));
    }
}

#[test]
fn the_manual_has_the_current_fields() {
    assert_current("docs/reference/resources.md", &reference::page(&p4k_crds::definitions()));
}

#[test]
fn every_field_has_a_description() {
    for definition in p4k_crds::definitions() {
        let fields = reference::fields(root_schema(&definition));
        assert!(!fields.is_empty());
        for field in fields {
            assert!(!field.description.is_empty(), "{}: {}", definition["metadata"]["name"], field.path);
        }
    }
}
