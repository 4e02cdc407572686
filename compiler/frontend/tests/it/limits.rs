//! Past a limit the refusal is clear, and below it nothing overflows.

use crate::{Parts, check, refusal, result};

/// `line` makes each level from the number of the one before and its own.
fn levels(count: usize, line: impl Fn(usize, usize) -> String) -> String {
    (0..count).map(|level| line(level, level + 1) + "\n").collect()
}

fn applying(top: &str, apply: &str) -> String {
    Parts { top, apply, ..Parts::default() }.text()
}

#[track_caller]
fn assert_refused(text: &str, reason: &str) {
    let message = refusal(text);
    assert!(message.contains(reason), "{message}");
}

#[test]
fn deep_nesting_is_refused() {
    let nest = |open: &str, middle: &str, close: &str| {
        format!("{}{middle}{}", open.repeat(5_000), close.repeat(5_000))
    };
    for value in [
        nest("(", "1", ")"),
        nest("-", "1", ""),
        nest("", "1", "+1"),
        nest("{", "1", "}"),
        nest("", "x", ".y"),
        nest("(bit)", "1", ""),
    ] {
        assert_refused(&format!("const int x = {value};"), "nests more than");
    }
    let chains = format!("{}1{}", "(".repeat(20), format!("{})", "+1".repeat(500)).repeat(20));
    assert_refused(&format!("const int x = {chains};"), "nests more than");
    assert_refused(&format!("void f() {}", nest("{", "", "}")), "nests more than");
    assert_refused(&format!("void f() {{ {} }}", nest("if (true) ; else ", ";", "")), "nests more than");
    assert_refused(&format!("typedef {} t;", nest("tuple<", "bit", ">")), "nests more than");
    assert_refused(&format!("#if {}\n#endif", nest("(", "1", ")")), "nests more than");
}

#[test]
fn nesting_just_below_the_limit_compiles() {
    let chain = levels(950, |n, _| format!("if (hdr.data.a == {n}) {{ hdr.data.result = {n} + 1; }} else"));
    assert_eq!(result(&Parts { apply: &format!("{chain} {{}}"), ..Parts::default() }.compile(), 900, 0), 901);
    let sum = format!("hdr.data.result = (bit<64>) (0 {});", "+ hdr.data.a".repeat(950));
    assert_eq!(result(&Parts { apply: &sum, ..Parts::default() }.compile(), 2, 0), 1900);
}

#[test]
fn nested_loops_that_depend_on_the_frame_are_bounded() {
    let nested = |bound: &str| {
        let each = |name| {
            format!(
                "for (bit<32> {name} = 0; {name} < {bound} && {name} < (bit<32>) hdr.data.a; {name} += 1)"
            )
        };
        format!("{} {} {{ hdr.data.result += 1; }}", each("i"), each("j"))
    };
    assert_refused(&applying("", &nested("250")), "unroll to more than");
    assert_eq!(result(&Parts { apply: &nested("8"), ..Parts::default() }.compile(), 3, 0), 9);
}

#[test]
fn preprocessing_is_bounded() {
    assert_refused("#include \"main.p4\"", "includes nest");
    assert_refused(&format!("{}M40", levels(40, |a, b| format!("#define M{b} M{a} M{a}"))), "tokens");
    assert_refused(
        &format!("#define J(x) x##x\n#define K(x) J(x)\n{}a{}", "K(".repeat(40), ")".repeat(40)),
        "does not make a token",
    );
    assert_refused(&" ".repeat(9 << 20), "larger than 8 MiB");
}

#[test]
fn types_and_constants_are_bounded() {
    assert_refused("typedef bit<99999999999> t;", "must be from 0 to");
    assert_refused("header h {} typedef h[5000] t;", "must be from 0 to");
    assert_refused("const int x = 1 << (1 << 40);", "an integer has at most");
    assert_refused(
        &format!("struct s0 {{}} {}", levels(40, |a, b| format!("struct s{b} {{ s{a} x; s{a} y; }}"))),
        "parts",
    );
    assert_refused(
        &format!("extern tuple<T, T> f<T>(in T x); void g() {{ {}1w0{}; }}", "f(".repeat(40), ")".repeat(40)),
        "parts",
    );
    let lists = levels(40, |a, b| format!("typedef list<t{a}> t{b}; const t{b} c{b} = {{ c{a}, c{a} }};"));
    assert_refused(&format!("typedef bit t0; const t0 c0 = 0; {lists}"), "parts");
}

#[test]
fn inlining_and_instantiation_are_bounded() {
    let calls = |count, body: fn(usize) -> String| {
        format!("void f0() {{}} {}", levels(count, |a, b| format!("void f{b}() {{ {} }}", body(a))))
    };
    assert_refused(&applying(&calls(40, |a| format!("f{a}(); f{a}();")), "f40();"), "too large");
    assert_refused(&applying(&calls(3_000, |a| format!("f{a}();")), "f3000();"), "nests more than");
    let controls = levels(40, |a, b| format!("control C{b}() {{ C{a}() x; C{a}() y; apply {{}} }}"));
    assert_refused(
        &applying(&format!("control C0() {{ apply {{}} }} {controls}"), "C40.apply();"),
        "instances",
    );
    assert_refused(&applying("", "for (;;) {}"), "does not end");
}

#[test]
fn no_prefix_of_a_program_panics() {
    let locals = r#"@name("é") action a(bit<8> x) { /* c */ } table t { key = { hdr.data.a[3:0]: lpm; } actions = { a; } }"#;
    let text = Parts { locals, ..Parts::default() }.text().replace("#include", "//");
    for (end, _) in text.char_indices() {
        if let Err(errors) = check(&text[..end]) {
            assert!(errors.to_string().contains("main.p4:"), "{errors}");
        }
    }
}
