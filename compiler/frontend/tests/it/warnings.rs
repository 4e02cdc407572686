//! The usual mistakes are found when they are put into the examples, and the examples themselves have none.
#![allow(clippy::disallowed_methods, reason = "only the front end itself must do no I/O")]

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::{Parts, check};

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

fn warnings(text: &str) -> Vec<String> {
    let warnings = check(text).unwrap_or_else(|errors| panic!("{errors}"));
    warnings.iter().map(|warning| warning.message.clone()).collect()
}

#[track_caller]
fn assert_found(example: &str, right: &str, wrong: &str, message: &str) {
    let text = fs::read_to_string(in_project(&format!("examples/{example}/main.p4"))).unwrap();
    assert!(text.contains(right), "{example} has no `{right}`");

    let warnings = warnings(&text.replacen(right, wrong, 1));
    assert!(warnings.iter().any(|warning| warning.contains(message)), "{example}: {warnings:?}");
}

#[test]
fn the_examples_and_the_pod_network_raise_none() {
    let sizes = ["CONNECTIONS", "DATAGRAMS", "ENDPOINTS", "NODES", "PODS", "POLICY_RULES", "SERVICES"];
    let defines = sizes.map(|name| format!("MAX_{name}")).into_iter().chain(["VXLAN_PORT".to_owned()]);
    let defines: Vec<_> = defines.map(|name| (name, "1024".to_owned())).collect();

    let entries =
        |folder: &Path| fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut raised = String::new();
    let mut programs = 0;

    let deeper = ["examples/gitops/app", "charts/p4k/files/network"].map(in_project);
    for folder in entries(&in_project("examples")).chain(deeper) {
        let files: BTreeMap<String, String> = entries(&folder)
            .filter(|path| path.extension().is_some_and(|extension| extension == "p4"))
            .map(|path| (path.file_name().unwrap().display().to_string(), fs::read_to_string(path).unwrap()))
            .collect();

        let defines = if folder.ends_with("network") { &defines[..] } else { &[] };
        for main in files.keys().filter(|name| ["main.p4", "tunnel.p4"].contains(&name.as_str())) {
            let warnings = p4k_frontend::compile(&files, main, defines).unwrap().warnings;
            raised.extend(warnings.iter().map(|warning| format!("{}/{warning}\n", folder.display())));
            programs += 1;
        }
    }
    assert!(programs > 10 && raised.is_empty(), "{raised}");
}

#[test]
fn a_field_of_a_header_that_may_be_invalid() {
    assert_found("router", "!hdr.ipv4.isValid() || ", "", "`hdr.ipv4` may be invalid");
    assert_found("arp-proxy", "!hdr.arp.isValid() || ", "", "`hdr.arp` may be invalid");
    assert_found("vxlan", "if (hdr.vxlan.isValid())", "if (hdr.udp.isValid())", "`hdr.vxlan` may be invalid");
    assert_found("lab", "hdr.ipv4.isValid() && hdr.ipv4.ihl", "hdr.ipv4.ihl", "`hdr.ipv4` may be invalid");
}

#[test]
fn a_header_that_is_never_emitted() {
    assert_found("lab", "pkt.emit(hdr);", "pkt.emit(hdr.ethernet);", "`hdr.ipv4` becomes valid here");
    assert_found(
        "pna-firewall",
        "pkt.emit(hdr);",
        "pkt.emit(hdr.ethernet);",
        "`hdr.ipv4` becomes valid here",
    );
}

#[test]
fn ipv4_that_changes_without_its_checksum() {
    let message = "this changes `hdr.ipv4`";
    assert_found("router", "net_decrement_ttl(hdr.ipv4);", "hdr.ipv4.ttl = hdr.ipv4.ttl - 1;", message);
    assert_found("v1model-router", "update_checksum(", "verify_checksum(", message);
    assert_found("vxlan", "hdr.ipv4.checksum = sum.get();", "", message);
}

#[test]
fn a_table_that_is_never_applied() {
    assert_found("rate-limiter", "limits.apply();", "", "table `limits` is never applied");
}

#[test]
fn a_path_with_no_destination() {
    let pass_on = "send_to_port(ostd, P4K_PORT_PASS_ON);";
    assert_found("router", pass_on, "", "no destination");
    assert_found("rate-limiter", pass_on, "", "no destination");
    assert_found("v1model-router", "std.egress_spec = port;", "", "no destination");
    assert_found("lab", "std.egress_spec = port;", "", "no destination");
}

#[test]
fn whatever_implies_that_a_header_is_valid_will_do() {
    let read_if = |condition: &str| {
        let apply =
            format!("bit<32> copy = hdr.data.a; if ({condition}) {{ hdr.data.b = (bit<32>) hdr.one.v; }}");
        let states = "
            state rest { transition select(hdr.data.a) { 1: one; default: accept; } }
            state one { pkt.extract(hdr.one); transition select(hdr.one.v) { 2: two; default: accept; } }
            state two { pkt.extract(hdr.two); transition accept; }";
        warnings(
            &Parts { headers: "byte_t one; byte_t two;", states, apply: &apply, ..Parts::default() }.text(),
        )
    };

    for condition in ["hdr.two.isValid()", "copy == 1", "hdr.one.isValid() && hdr.one.v > 3"] {
        assert_eq!(read_if(condition), [""; 0], "{condition}");
    }
    for condition in ["!hdr.two.isValid()", "copy == 2", "hdr.one.isValid() || hdr.data.b > 3"] {
        assert_eq!(read_if(condition).len(), 1, "{condition}");
    }
}

#[test]
fn a_program_for_something_else_gets_one_message_that_names_it() {
    let cases = [
        ("#include <core.p4>\n#include <tna.p4>\nSwitch(pipe) main;", "Tofino"),
        ("#include <ebpf_model.p4>\nebpfFilter(prs(), pipe()) main;", "`ebpf_model`"),
        ("package ebpfFilter(); ebpfFilter() main;", "`ebpf_model`"),
        ("header_type h_t { fields { a : 8; } }\nheader h_t h;\ncontrol ingress { apply(t); }", "is P4-14"),
    ];
    for (text, name) in cases {
        let errors = p4k_frontend::compile(&crate::only(text), "main.p4", &[]).unwrap_err();
        let [error] = Vec::from_iter(errors.iter())[..] else { panic!("{errors}") };
        assert!(error.message.contains(name) && error.help.is_some(), "{error}");
    }
}
