//! How messages look.

use insta::assert_snapshot;

use crate::{Parts, check, only};

#[test]
fn several_type_errors_in_one_run() {
    let locals = "action set(bit<8> v) {}\n    table t { key = { hdr.data.a: exakt; } actions = { set; } }";
    let apply =
        "hdr.data.reslut = 1;\n        hdr.data.a = hdr.data.result;\n        set();\n        t.apply();";
    assert_snapshot!(check(&Parts { locals, apply, ..Parts::default() }.text()).unwrap_err());
}

#[test]
fn the_parser_recovers_after_each_syntax_error() {
    let text = "header h { bit<8> a\n  bit<8> b; }\ncontrol c() {\n  apply {\n    if (true { x = 1; }\n    x = * 2;\n  }\n}\nstruct { }";
    assert_snapshot!(check(text).unwrap_err());
}

#[test]
fn a_block_that_does_not_fit_its_architecture_is_told_which_parameter() {
    let text = Parts::default().text().replace("inout psa_ingress_output", "out psa_ingress_output");
    assert_snapshot!(check(&text).unwrap_err());
}

#[test]
fn what_p4k_cannot_run_is_located_too() {
    let parts = Parts { top: "extern void vendor();", apply: "vendor();", ..Parts::default() };
    assert_snapshot!(check(&parts.text()).unwrap_err());
}

#[test]
fn only_compiling_needs_a_main() {
    let text = "const bit<8> x = 1;";
    assert!(check(text).unwrap().is_empty());
    assert_snapshot!(p4k_frontend::compile(&only(text), "main.p4", &[]).unwrap_err());
}
