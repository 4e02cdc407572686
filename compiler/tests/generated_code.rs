//! What the back end makes of a program: the work that it leaves out, and what it tells the loader.
#![allow(clippy::unwrap_used, clippy::panic)]

use std::collections::BTreeMap;

use p4k_artifact::Traits;
use p4k_backend::Plan;
use p4k_compiler::frontend::{self, Colour};
use p4k_compiler::{Options, build};
use p4k_ir::Program;

const HEADERS: &str = "
    #include <p4k/ingress_only.p4>
    header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
    header tag_t { bit<16> tci; bit<16> type; }
    header ipv4_t { bit<64> first; bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst; }
    struct headers_t { tag_t bridged; ethernet_t ethernet; tag_t tag; ipv4_t ipv4; }
    parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
                 in psa_ingress_parser_input_metadata_t istd, in empty_t a, in empty_t b) {
        state start { pkt.extract(hdr.ethernet); transition select(hdr.ethernet.type) { 0x8100: tag; default: ip; } }
        state tag { pkt.extract(hdr.tag); transition ip; }
        state ip { pkt.extract(hdr.ipv4); transition accept; }
    }";

fn program(locals: &str, apply: &str) -> Program {
    let text = format!(
        "{HEADERS}
        control Main(inout headers_t hdr, inout empty_t meta,
                     in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {{
            {locals}
            apply {{ send_to_port(ostd, (PortId_t) 1); {apply} }}
        }}
        P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Main());"
    );

    match frontend::compile(&BTreeMap::from([("main.p4".to_owned(), text)]), "main.p4", &[]) {
        Ok(compiled) => compiled.program,
        Err(diagnostics) => panic!("{}", diagnostics.render(Colour::Plain)),
    }
}

fn source(program: &Program) -> String {
    Plan::new(program, false).unwrap().sources().next().unwrap().unwrap()
}

/// The TC program alone, without the declarations before it.
fn function(apply: &str) -> String {
    source(&program("", apply)).split("p4k_tc_body").nth(1).unwrap().to_owned()
}

fn traits(apply: &str) -> Traits {
    Plan::new(&program("", apply), true).unwrap().traits()
}

#[test]
fn a_program_that_changes_nothing_loads_one_field_and_stores_none() {
    let code = function("");
    assert_eq!((code.matches("P4K_GET").count(), code.matches("P4K_PUT").count()), (1, 0), "{code}");
    assert!(!code.contains("p4k_resize"), "{code}");
}

#[test]
fn only_the_written_field_is_stored() {
    let code = function("hdr.ipv4.ttl = hdr.ipv4.ttl - 1;");
    assert_eq!(code.matches("P4K_PUT").count(), 1, "{code}");
    assert!(code.contains("P4K_PUT1(p + 8,"), "{code}");
}

#[test]
fn adding_and_removing_headers_resizes_once() {
    let code = function("if (hdr.tag.isValid()) { hdr.tag.setInvalid(); } else { hdr.tag = { 1, 0x0800 }; }");
    assert_eq!(code.matches("p4k_resize").count(), 1, "{code}");
}

#[test]
fn assigning_a_whole_header_that_is_known_to_be_valid_resizes_nothing() {
    assert!(!traits("hdr.ethernet = { 1, 2, 3 };").breaks_offloads);
    assert!(!traits("if (hdr.tag.isValid() && hdr.tag.tci > 9) { hdr.tag = { 1, 2 }; }").breaks_offloads);
    assert!(traits("if (hdr.tag.isValid() || hdr.tag.tci < 9) { hdr.tag = { 1, 2 }; }").breaks_offloads);
}

#[test]
fn only_a_program_that_can_meet_a_checksum_asks_whether_it_is_finished() {
    assert!(function("hdr.ipv4.dst = 1;").contains("P4K_MAY_SEE_CHECKSUM"));
    assert!(function("hdr.ethernet.dst = 3;").contains("P4K_SEES_NO_CHECKSUM"));
}

#[test]
fn traits_say_what_a_program_can_do() {
    let plain = Traits { has_xdp: true, replicates: false, breaks_offloads: false };
    assert_eq!(traits("hdr.ipv4.dst = 1;"), plain);
    assert_eq!(traits("hdr.tag.setInvalid();"), Traits { breaks_offloads: true, replicates: true, ..plain });
    assert_eq!(traits("ostd.clone = true;"), Traits { replicates: true, ..plain });
    assert_eq!(traits("ostd.class_of_service = (ClassOfService_t) 3;"), Traits { replicates: true, ..plain });
    assert_eq!(traits("if (false) { ostd.clone = true; hdr.tag.setInvalid(); }"), plain);
}

#[test]
fn variables_leave_the_registers_when_their_combinations_would_exhaust_the_verifier() {
    let flags = |count: u32| {
        let sets = (0..count).map(|bit| {
            format!("bool f{bit} = false; if (hdr.ipv4.dst[{bit}:{bit}] == 1) {{ f{bit} = true; }}")
        });
        let tests =
            (0..count).map(|bit| format!("if (f{bit}) {{ hdr.ipv4.src = hdr.ipv4.src * 3 + {bit}; }}"));
        function(&sets.chain(tests).collect::<String>())
    };

    assert!(!flags(3).contains("s->v"));
    assert!(flags(30).contains("s->v"));
}

#[test]
fn nothing_that_an_author_wrote_reaches_the_c() {
    let locals = r#"
        @name("smuggled_counter") Counter<bit<32>, bit<8>>(4, PSA_CounterType_t.PACKETS) smuggled_a;
        @name("smuggled_action") action smuggled_b(bit<8> smuggled_c) { hdr.ipv4.ttl = smuggled_c; }
        @smuggled("*/ smuggled") table smuggled_d {
            key = { hdr.ipv4.dst: ternary @name("smuggled_key"); }
            actions = { smuggled_b; }
        }"#;
    let apply = r#"smuggled_a.count(0); smuggled_d.apply(); p4k_log("\" smuggled {}", { hdr.ipv4.ttl });"#;

    let program = program(locals, apply);
    assert_eq!(program.interface.tables[0].keys[0].field.name, "smuggled_key");
    assert!(!source(&program).contains("smuggled"));
}

#[test]
fn building_twice_gives_the_same_bytes() {
    let program = program("", "hdr.ipv4.ttl = 1;");
    let [first, second] =
        [(); 2].map(|()| build(&program, &Options { xdp: true }).unwrap().to_bytes().unwrap());
    assert!(first == second);
}
