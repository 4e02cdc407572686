//! The programs in tests/programs, each of which packs many behaviours.

use p4k_stf::Script;

use crate::runner::{compile, in_crate, passes_everywhere};

fn run(name: &str) {
    passes_everywhere(&in_crate(&format!("tests/programs/{name}.p4")));
}

#[test]
fn every_psa_packet_path() {
    run("paths");
}

#[test]
fn frames_of_every_kind_grow_and_shrink() {
    run("framing");
}

#[test]
fn every_kind_of_table() {
    run("tables");
}

#[test]
fn every_psa_extern() {
    run("externs");
}

#[test]
fn parsing_deparsing_and_wide_arithmetic() {
    run("headers");
}

#[test]
fn many_shifts_by_run_time_counts_pass_the_verifier() {
    run("shifts");
}

#[test]
fn checksums_over_more_than_the_stack_holds() {
    run("sums");
}

#[test]
fn an_option_loop_and_a_deep_stack() {
    run("unrolled");
}

#[test]
fn keys_and_cells_of_200_bytes() {
    run("wide");
}

#[test]
fn v1models_paths_and_externs() {
    run("v1model");
}

#[test]
fn maps_flooding_and_bypass() {
    run("extensions");
}

#[test]
fn a_bridged_header_is_seen_wherever_it_would_be() {
    run("bridged");
}

#[test]
fn frames_keep_to_a_straight_path_or_leave_it() {
    run("straight");
}

#[test]
fn the_library_parses_rewrites_and_tracks() {
    run("net");
}

#[test]
fn the_librarys_firewall_and_forwarding_controls() {
    run("net_controls");
}

/// The script spans over an hour, so it runs only on the model's simulated clock.
#[test]
fn the_librarys_connections_age() {
    let program = compile(&in_crate("tests/programs/net.p4"));
    let script = Script::parse(include_str!("../programs/net_ageing.stf"), &program).unwrap();

    let problems = script.judge(&p4k_stf::run_on_model(&script, &program).unwrap());
    assert!(problems.is_empty(), "{problems:#?}");
}
