//! What statements and expressions do, as the model runs them.

use p4k_ir::{Op, Program, Stmt};

use crate::{Parts, result, run};

fn program(top: &str, locals: &str, apply: &str) -> Program {
    Parts { top, locals, apply, ..Parts::default() }.compile()
}

#[test]
fn aliased_arguments_are_copied_in_and_then_out_from_left_to_right() {
    let top = "void f(inout bit<64> x, in bit<64> y, out bit<64> z) { x = 1; z = y + 10; x = x + y; }
               void g(inout bit<64> x, in bit<64> y) { x = 1; x = x + y; }";
    let set = "hdr.data.result = 5;";
    let f = program(top, "", &format!("{set} f(hdr.data.result, hdr.data.result, hdr.data.result);"));
    assert_eq!(result(&f, 0, 0), 15);
    assert_eq!(result(&program(top, "", &format!("{set} g(hdr.data.result, hdr.data.result);")), 0, 0), 6);
}

#[test]
fn an_action_sees_its_copy_and_not_the_variable_that_it_also_names() {
    let locals = "action a(inout bit<32> x) { x = 7; hdr.data.result = (bit<64>) hdr.data.a; }";
    assert_eq!(result(&program("", locals, "a(hdr.data.a);"), 3, 0), 3);
}

#[test]
fn exit_still_copies_out() {
    let locals = "action a(out bit<8> x) { x = 9; if (hdr.data.a == 1) { exit; } x = 4; }";
    let program = program("", locals, "a(hdr.data.result[15:8]); hdr.data.result[7:0] = 1;");
    assert_eq!((result(&program, 1, 0), result(&program, 0, 0)), (0x0900, 0x0401));
}

#[test]
fn operands_are_evaluated_from_left_to_right_and_conditions_short_circuit() {
    let top = "bit<32> bump(inout bit<32> x) { x = x + 1; return x; }";
    let sum = program(top, "", "hdr.data.result = hdr.data.a ++ bump(hdr.data.a);");
    assert_eq!(result(&sum, 4, 0), 4 << 32 | 5);
    let apply = "if (hdr.data.a == 0 || bump(hdr.data.b) == 0) {} hdr.data.result = (bit<64>) hdr.data.b;";
    let either = program(top, "", apply);
    assert_eq!((result(&either, 0, 1), result(&either, 1, 1)), (1, 2));
}

#[test]
fn a_struct_expression_reads_every_field_before_any_is_written() {
    let apply =
        "pair_t p = { hdr.data.a, hdr.data.b }; p = { y = p.x, x = p.y }; hdr.data.result = p.x ++ p.y;";
    assert_eq!(result(&program("struct pair_t { bit<32> x; bit<32> y; }", "", apply), 1, 2), 2 << 32 | 1);
}

#[test]
fn a_compound_assignment_finds_its_target_once() {
    let top = "bit<8> next(inout bit<8> i) { i += 1; return i - 1; }";
    let apply = "byte_t[2] s = { { 1 }, { 2 } }; bit<8> i = (bit<8>) hdr.data.a;
                 s[next(i)].v <<= 4; hdr.data.result = (bit<64>) (i ++ s[0].v ++ s[1].v);";
    assert_eq!(result(&program(top, "", apply), 1, 0), 0x02_01_20);
}

#[test]
fn generics_default_arguments_and_constructor_parameters_are_specialised() {
    let top = "T pick<T>(in T yes, in T no, in bool take = true) { return take ? yes : no; }
               control Add<T>(inout bit<64> x, in T ignored)(int amount) {
                   const bit<64> step = amount * T.minSizeInBits();
                   apply { x = x + step; }
               }";
    let apply =
        "hdr.data.result = pick(no = 64w1, yes = (bit<64>) hdr.data.a); add.apply(hdr.data.result, 0);";
    assert_eq!(result(&program(top, "Add<bit<4>>(3) add;", apply), 100, 0), 112);
}

#[test]
fn signed_and_wide_arithmetic_follow_the_specification() {
    let of =
        |expr: &str, a, b| result(&program("", "", &format!("hdr.data.result = (bit<64>) ({expr});")), a, b);
    assert_eq!(of("(bit<32>) ((int<32>) hdr.data.a >> 4)", 0x8000_0000, 0), 0xf800_0000);
    assert_eq!(of("(bit<32>) ((int<32>) hdr.data.a |-| (int<32>) hdr.data.b)", 0x8000_0001, 5), 0x8000_0000);
    assert_eq!(of("(int<64>) (int<32>) hdr.data.a", u32::MAX, 0), u64::MAX);
    assert_eq!(of("((bit<200>) hdr.data.a << 150) * 3 >> 149", 5, 0), 30);
    assert_eq!(of("hdr.data.a[hdr.data.b +: 8]", 0x1234, 4), 0x23);
}

#[test]
fn loops_honour_break_and_continue() {
    let apply = "for (bit<8> i = 0; i < 10; i += 1) {
                     if (i == 2) { continue; }
                     if ((bit<32>) i == hdr.data.a) { break; }
                     for (bit<64> j in 1 .. 2) { hdr.data.result += j; }
                 }";
    let program = program("", "", apply);
    assert_eq!((result(&program, 5, 0), result(&program, 99, 0)), (12, 27));
}

#[test]
fn a_frame_that_overruns_a_loop_is_dropped() {
    let program = program("", "", "for (bit<32> i = 0; i < hdr.data.a; i += 1) { hdr.data.result += 2; }");
    assert_eq!(result(&program, 256, 0), 512);
    assert_eq!(run(&program, 257, 0, &[]), None);
}

#[test]
fn a_loop_with_a_constant_condition_is_not_cut_short() {
    let apply =
        "for (bit<32> i = 0; i < 400; i += 1) { if (i == hdr.data.a) { break; } hdr.data.result += 1; }";
    assert_eq!(result(&program("", "", apply), 300, 0), 300);
}

#[test]
fn switch_labels_fall_through_to_the_next_body() {
    let apply =
        "switch (hdr.data.a) { 1: 2: { hdr.data.result = 12; } 3: {} 4: default: { hdr.data.result = 9; } }";
    let program = program("", "", apply);
    assert_eq!([1, 2, 3, 4, 5].map(|a| result(&program, a, 0)), [12, 12, 0, 9, 9]);
}

#[test]
fn one_member_of_a_union_is_valid_at_a_time() {
    let top = "header word_t { bit<16> v; } header_union either_t { byte_t small; word_t large; }
               void fill(out word_t w) { w = { 0x0203 }; }";
    let apply = "hdr.u.small = { 1 }; if (hdr.data.a == 1) { fill(hdr.u.large); }";
    let program = Parts { top, headers: "either_t u;", apply, ..Parts::default() }.compile();
    assert_eq!([0, 1].map(|a| run(&program, a, 0, &[]).unwrap().1), [vec![1], vec![2, 3]]);
}

#[test]
fn invalid_headers_are_equal_whatever_they_hold() {
    let apply = "byte_t x = { (bit<8>) hdr.data.a }; byte_t y = { 1 };
                 hdr.data.result[0:0] = (bit<1>) (x == y);
                 x.setInvalid(); y.setInvalid(); hdr.data.result[1:1] = (bit<1>) (x == y && x == {#});";
    let program = program("", "", apply);
    assert_eq!((result(&program, 1, 0), result(&program, 2, 0)), (3, 2));
}

#[test]
fn hashes_give_their_catalogued_values() {
    let of = |algorithm: &str, data: &str| {
        let locals = format!("Hash<bit<64>>(PSA_HashAlgorithm_t.{algorithm}) h;");
        let apply = format!("hdr.data.result = h.get_hash({data});");
        result(&program("", &locals, &apply), 0x3132_3334, 0x3536_3738)
    };
    let digits = "{ hdr.data.a, hdr.data.b, 8w0x39 }";
    assert_eq!([of("CRC16", digits), of("CRC32", digits)], [0xbb3d, 0xcbf4_3926]);
    assert_eq!(of("ONES_COMPLEMENT16", "{ 32w0x0001f203, 32w0xf4f5f6f7 }"), 0x220d);
    assert_eq!(of("CRC16", "12w0x456"), of("CRC16", "16w0x0456"));
    assert_eq!(of("CRC16", &format!("16w100, {digits}, 16w10")), 100 + 0xbb3d % 10);
}

#[test]
fn a_register_may_be_indexed_by_a_struct() {
    let locals = "Register<bit<64>, key_t>(4, 7) r;";
    let apply = "r.write({ 1, 2 }, 40); hdr.data.result = r.read({ hdr.data.a, hdr.data.b });";
    let program = program("struct key_t { bit<32> x; bit<32> y; }", locals, apply);
    assert_eq!((result(&program, 1, 2), result(&program, 2, 1)), (40, 7));
}

fn count(program: &Program, wanted: impl Fn(&Stmt) -> bool) -> usize {
    let mut count = 0;
    Stmt::walk(&program.ingress, &mut |stmt| count += usize::from(wanted(stmt)));
    count
}

#[test]
fn atomic_locks_only_around_shared_state_and_unlocks_on_every_way_out() {
    let locks = |apply| {
        let program = program("", "Register<bit<32>, bit<32>>(4) r;", apply);
        (
            count(&program, |stmt| matches!(stmt, Stmt::Op(Op::Lock))),
            count(&program, |stmt| matches!(stmt, Stmt::Op(Op::Unlock))),
        )
    };
    assert_eq!(locks("@atomic { hdr.data.a = 1; }"), (0, 0));
    assert_eq!(locks("@atomic { if (r.read(0) == 1) { exit; } @atomic { r.write(0, 1); } }"), (1, 2));
}

#[test]
fn passing_headers_assigns_none_of_their_fields() {
    let top = "control Look(inout data_t d, in bit<32> a, out bool same) { apply { same = d.b == a; } }";
    let program = program(top, "", "Look.apply(hdr.data, hdr.data.a, ostd.drop);");
    let fields: Vec<_> = program.segments.iter().flat_map(|segment| &segment.fields).collect();
    assert_eq!(fields.len(), 3);
    assert_eq!(count(&program, |stmt| matches!(stmt, Stmt::Assign(var, _) if fields.contains(&var))), 0);
}

#[test]
fn a_bare_number_takes_a_new_type() {
    let parts = Parts {
        top: "type bit<32> vrf_t; const vrf_t DEFAULT = 7;",
        apply: "vrf_t vrf = (vrf_t) hdr.data.a; if (vrf == 0) { vrf = DEFAULT; } hdr.data.result = (bit<64>) (bit<32>) vrf;",
        ..Parts::default()
    };
    assert_eq!([0, 3].map(|a| result(&parts.compile(), a, 0)), [7, 3]);
}

#[test]
fn constant_entries_may_have_wildcards_on_exact_keys() {
    let locals = "
        action set(bit<64> value) { hdr.data.result = value; }
        table t {
            key = { hdr.data.a: exact; hdr.data.b: exact; }
            actions = { set; }
            const entries = { (1, 1): set(10); (1, _): set(20); (_, _): set(30); (2, 2): set(40); }
        }";
    let program = Parts { locals, apply: "if (t.apply().miss) { set(50); }", ..Parts::default() }.compile();

    assert_eq!([(1, 1), (1, 2), (2, 1), (2, 2)].map(|(a, b)| result(&program, a, b)), [10, 20, 30, 30]);
}

#[test]
fn a_key_or_a_cell_that_is_too_wide_is_refused_where_it_is_declared() {
    let cases = [
        ("bit<4104> wide; table t { key = { wide: exact; } actions = {} }", "this table's key"),
        ("Register<bit<4104>, bit<8>>(1) r;", "this register's cell"),
    ];
    for (locals, what) in cases {
        let errors = crate::check(&Parts { locals, ..Parts::default() }.text()).unwrap_err();
        let error = errors.errors().next().unwrap();
        assert_eq!(error.message, format!("{what} has 513 bytes, and the limit is 512"));
        assert_eq!(error.location.as_ref().unwrap().line, 13);
    }
}
