//! What the back end makes of a program: the work that it leaves out, and what it tells the loader.
#![allow(clippy::unwrap_used, clippy::panic)]

use std::collections::BTreeMap;

use p4k_artifact::Traits;
use p4k_backend::Plan;
use p4k_compiler::frontend::{self, Colour};
use p4k_compiler::{Folders, Options, build};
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
    // The straight paths and the general program each have a load of their own.
    let loads = code.matches("P4K_GET").count();
    assert!(loads > 0 && loads == code.matches("P4K_GET2(p + 12)").count(), "{code}");
    assert!(!code.contains("P4K_PUT"), "{code}");
    assert!(!code.contains("p4k_resize"), "{code}");
}

#[test]
fn only_the_written_field_is_stored() {
    let code = function("hdr.ipv4.ttl = hdr.ipv4.ttl - 1;");
    // Once in the general program, and once in the straight paths for untagged and for tagged frames.
    assert_eq!(code.matches("P4K_PUT").count(), 3, "{code}");
    for offset in [8, 22, 26] {
        assert!(code.contains(&format!("P4K_PUT1(p + {offset},")), "{code}");
    }
}

#[test]
fn adding_and_removing_headers_resizes_once() {
    let code = function("if (hdr.tag.isValid()) { hdr.tag.setInvalid(); } else { hdr.tag = { 1, 0x0800 }; }");
    // Once in the general program, and once in the straight paths for untagged and for tagged frames.
    assert_eq!(code.matches("p4k_resize").count(), 3, "{code}");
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

/// With variables on the stack, Linux 6.1 gives up on the copies of programs like this one.
#[test]
fn variables_leave_the_registers_when_the_verifier_would_stop_merging_paths() {
    let text = "
        #include <v1model.p4>
        header tag_t { bit<16> id; bit<16> type; }
        header body_t { bit<64> a; bit<8> ttl; bit<56> b; }
        struct headers_t { body_t first; tag_t outer; tag_t inner; body_t second; body_t third; body_t fourth; }
        struct meta_t {}
        parser Parse(packet_in pkt, out headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
            state start { pkt.extract(hdr.first); transition select(hdr.first.ttl) { 1: outer; default: second; } }
            state outer { pkt.extract(hdr.outer); transition select(hdr.outer.type) { 1: inner; default: second; } }
            state inner { pkt.extract(hdr.inner); transition second; }
            state second { pkt.extract(hdr.second); transition select(hdr.second.ttl) { 1: third; default: fourth; } }
            state third { pkt.extract(hdr.third); transition accept; }
            state fourth { pkt.extract(hdr.fourth); transition accept; }
        }
        control In(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
            apply { std.egress_spec = hdr.first.a[8:0]; }
        }
        control Out(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
            action push(bit<16> id) { hdr.inner = hdr.outer; hdr.outer = { id, 1 }; }
            action pop() { hdr.outer = hdr.inner; hdr.inner.setInvalid(); }
            table tags { key = { std.egress_port: ternary; } actions = { push; pop; NoAction; } }
            apply { tags.apply(); }
        }
        control Sums(inout headers_t hdr, inout meta_t meta) { apply {} }
        control Deparse(packet_out pkt, in headers_t hdr) { apply { pkt.emit(hdr); } }
        V1Switch(Parse(), Sums(), In(), Out(), Sums(), Deparse()) main;";

    let files = BTreeMap::from([("main.p4".to_owned(), text)]);
    let source = source(&frontend::compile(&files, "main.p4", &[]).unwrap().program);
    assert!(source.split("p4k_tc_copy_body").nth(1).unwrap().contains("s->v"));
}

#[test]
fn only_a_long_program_has_parts_in_assembly() {
    let mix = "hdr.ipv4.src = hdr.ipv4.src * 3 + hdr.ipv4.dst;";
    let source =
        |rounds| source(&program("", &format!("for (bit<16> i in 1 .. {rounds}) {{ {mix} {mix} }}")));

    assert!(!source(20).contains("P4K_REGION"));
    assert!(source(1000).contains("P4K_REGION"));
}

#[test]
fn a_header_on_the_include_path_comes_before_a_built_in_one() {
    let folder = tempfile::tempdir().unwrap();
    let main = folder.path().join("main.p4");
    std::fs::write(&main, "#include <v1model.p4>\nconst bit<8> B = OWN;").unwrap();
    std::fs::write(folder.path().join("v1model.p4"), "const bit<8> OWN = 1;").unwrap();

    let check = |folders| frontend::check(&Folders(folders), main.to_str().unwrap(), &[]);
    assert!(check(vec![folder.path().to_owned()]).is_ok());
    assert!(check(Vec::new()).is_err());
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
