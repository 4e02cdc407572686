//! Parsers: loops, stacks and errors.

use p4k_ir::{Op, Program, Stmt};

use crate::{Parts, run};

const ERRORS: [&str; 8] = [
    "NoError",
    "PacketTooShort",
    "NoMatch",
    "StackOutOfBounds",
    "HeaderTooShort",
    "ParserTimeout",
    "ParserInvalidArgument",
    "Odd",
];

/// Its result is the parser's error.
fn parser(top: &str, headers: &str, states: &str, apply: &str) -> Program {
    let cases = ERRORS
        .iter()
        .enumerate()
        .map(|(code, name)| format!("error.{name}: {{ hdr.data.result = {code}; }}"));
    let apply = format!("switch (istd.parser_error) {{ {} }} {apply}", cases.collect::<String>());
    Parts { top: &format!("error {{ Odd }} {top}"), headers, states, apply: &apply, ..Parts::default() }
        .compile()
}

fn outcome(program: &Program, a: u32, rest: &[u8]) -> (&'static str, Vec<u8>) {
    let (code, rest) = run(program, a, 0, rest).unwrap();
    (ERRORS[code as usize], rest)
}

const LABELS: &str =
    "state rest { pkt.extract(hdr.s.next); transition select(hdr.s.last.v) { 0: accept; _: rest; } }";

#[test]
fn a_stack_fills_until_it_overflows() {
    let program = parser("", "byte_t[3] s;", LABELS, "hdr.s.pop_front(1);");
    assert_eq!(outcome(&program, 0, &[5, 0, 9]), ("NoError", vec![0, 9]));
    assert_eq!(outcome(&program, 0, &[5, 6]), ("PacketTooShort", vec![6]));
    assert_eq!(outcome(&program, 0, &[5, 6, 7, 0]), ("StackOutOfBounds", vec![6, 7, 0]));
}

#[test]
fn a_loop_over_a_stack_is_unrolled_once_for_each_element() {
    let mut extractions = 0;
    Stmt::walk(&parser("", "byte_t[60] s;", LABELS, "").ingress, &mut |stmt| {
        extractions += usize::from(matches!(stmt, Stmt::Op(Op::Extract { .. })));
    });
    assert_eq!(extractions, 1 + 60);
}

#[test]
fn a_stack_goes_on_from_where_a_sub_parser_left_it() {
    let top = "parser Maybe(packet_in pkt, inout byte_t[2] s, in bit<32> a) {
                   state start { verify(a != 3, error.Odd); transition select(a) { 0: accept; 1 .. 2: one; } }
                   state one { pkt.extract(s.next); transition accept; }
               }";
    let states = "state rest { Maybe.apply(pkt, hdr.s, hdr.data.a); pkt.extract(hdr.s.next); hdr.s[0].v = hdr.s.last.v; transition accept; }";
    let program = parser(top, "byte_t[2] s;", states, "");
    assert_eq!(outcome(&program, 0, &[5, 6]), ("NoError", vec![5, 6]));
    assert_eq!(outcome(&program, 2, &[5, 6]), ("NoError", vec![6, 6]));
    assert_eq!([3, 4].map(|a| outcome(&program, a, &[5, 6]).0), ["Odd", "NoMatch"]);
}

#[test]
fn any_other_loop_times_out() {
    let states = "state rest { transition select(pkt.lookahead<bit<4>>()) { 0: accept; _: skip; } }
                  state skip { pkt.advance(8); transition rest; }";
    let program = parser("", "", states, "");
    let options = |count| [vec![0x10; count], vec![0x0f]].concat();
    assert_eq!(outcome(&program, 0, &options(40)), ("NoError", vec![0x0f]));
    assert_eq!(outcome(&program, 0, &options(41)).0, "ParserTimeout");
}

#[test]
fn a_varbit_takes_whole_bytes_up_to_its_width() {
    let top = "header option_t { bit<8> kind; varbit<16> value; bit<8> end; }";
    let states = "state rest { pkt.extract(hdr.o, hdr.data.a); hdr.o.end = 0xee; transition accept; }";
    let program = parser(top, "option_t o;", states, "");
    assert_eq!(outcome(&program, 8, &[1, 2, 3, 4]), ("NoError", vec![1, 2, 0xee, 4]));
    let errors = [12, 24, 32].map(|bits| outcome(&program, bits, &[1, 2, 3, 4, 5]).0);
    assert_eq!(errors, ["ParserInvalidArgument", "HeaderTooShort", "PacketTooShort"]);
}

#[test]
fn a_checksum_covers_only_the_bytes_that_a_varbit_holds() {
    let top = "header option_t { varbit<32> value; bit<8> end; }";
    let states = "state rest { pkt.extract(hdr.o, hdr.data.a); transition accept; }";
    let locals = "InternetChecksum() sum; Hash<bit<16>>(PSA_HashAlgorithm_t.CRC16) crc;";
    let of = |data: &str| {
        let apply = format!("sum.add({data}); hdr.data.result = 32w0 ++ sum.get() ++ crc.get_hash({data});");
        let program = Parts { top, headers: "option_t o;", states, locals, apply: &apply }.compile();
        run(&program, 24, 0, &[1, 2, 3, 4]).unwrap().0
    };
    assert_eq!(of("hdr.o"), of("32w0x01020304"));
}
