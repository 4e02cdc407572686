//! Invalid programs, each refused for its own reason although nothing instantiates it.

use crate::refusal;

const PRELUDE: &str = "#include <core.p4>
    header h_t { bit<8> a; } struct s_t { h_t h; h_t[2] stack; } enum e_t { A } type bit<8> n_t;
    action act(bit<8> data) {}\n";

#[track_caller]
fn assert_refused(cases: &[(&str, &str)], wrap: impl Fn(&str) -> String) {
    for (text, reason) in cases {
        let message = refusal(&format!("{PRELUDE}{}", wrap(text)));
        assert!(message.contains(reason), "`{text}` gave: {message}");
    }
}

#[test]
fn declarations() {
    let cases = [
        ("struct s_t {}", "declared twice"),
        ("header x { e_t e; }", "cannot have the type `e_t`"),
        ("header_union x { bit<8> a; }", "cannot have the type"),
        ("struct x { x inner; }", "`x` is not declared"),
        ("enum bit<2> x { A = 4 }", "does not fit"),
        ("type s_t x;", "`type` applies to"),
        ("const int<0> x = 0;", "width of zero"),
        ("const bit<8> x = 1 / 0;", "division by zero"),
        ("bit<8> f(in bool c) { if (c) { return 1; } }", "on every path"),
        ("void f() { act(1); }", "an action can only be called"),
        ("void f() { f(); }", "`f` is not declared"),
        ("action x(bit<8> data, in bit<8> late) {}", "must come last"),
        ("T id<T>(in T x) { return x + 1; }", "`+` is not defined on `T`"),
        ("extern T make<T>(); void f() { make(); }", "cannot infer"),
        ("parser p() { state other { transition accept; } }", "no `start`"),
        ("parser p() { state start { transition start; } }", "never reaches"),
        ("parser p(packet_in b, out s_t s) { state start { b.extract(s); } }", "only a header"),
        (
            "header_union u { h_t h; } parser p(packet_in b) { state start { u x = b.lookahead<u>(); } }",
            "fixed width",
        ),
    ];
    assert_refused(&cases, str::to_owned);
}

#[test]
fn statements() {
    let cases = [
        ("input = 1;", "cannot be written to"),
        ("s.h.a = 16w1;", "expected `bit<8>`, found `bit<16>`"),
        ("s.h.a = (bit<8>) 16s1;", "cannot cast"),
        ("n_t n = input;", "expected `n_t`"),
        ("s.h.a = input[8:1];", "out of bounds"),
        ("s.stack[2].a = 1;", "out of bounds"),
        ("s.stack.next.a = 1;", "only be used in a parser"),
        ("s.h.a = 1 << input;", "give it a width"),
        ("s.h = { b = 1 };", "has no field `b`"),
        ("if (input) {}", "expected `bool`"),
        ("switch (input) { 1: {} 1: {} }", "duplicate"),
        ("verify(true, error.NoError);", "only allowed in a parser"),
        ("break;", "only allowed in a `for`"),
        ("act(data = 1, data = 2);", "duplicate"),
    ];
    assert_refused(&cases, |body| {
        format!("control c(inout s_t s, in bit<8> input) {{ apply {{ {body} }} }}")
    });
}

#[test]
fn tables() {
    let cases = [
        ("key = { s: exact; } actions = {}", "a key cannot have the type"),
        ("key = { s.h.a: exact; }", "has no `actions`"),
        ("actions = { act(1); }", "the control plane sets it"),
        ("actions = {} default_action = act(1);", "not among the table's actions"),
        ("actions = { act; } default_action = act(s.h.a);", "compile-time constant"),
        ("actions = { @tableonly act; } default_action = act(1);", "`@tableonly`"),
        ("key = { s.h.a: exact; } actions = { act; } entries = { _: act(1); }", "cannot match `_`"),
        ("key = { s.h.a: exact; } actions = { act; } entries = { 1: act(1); 1: act(2); }", "duplicate"),
        ("key = { s.h.a: exact; } actions = { act; } entries = { (1, 2): act(1); }", "expected `bit<8>`"),
    ];
    assert_refused(&cases, |body| format!("control c(inout s_t s) {{ table t {{ {body} }} apply {{}} }}"));
}
