//! What the control plane sees.

use p4k_artifact::interface::{ActionScope, Table};
use p4k_artifact::state::Match;

use crate::{Parts, result};

fn tables(top: &str, locals: &str) -> Vec<Table> {
    Parts { top, locals, ..Parts::default() }.compile().interface.tables
}

fn actions(table: &Table) -> Vec<&str> {
    table.actions.iter().map(|action| &*action.name).collect()
}

#[test]
fn names_follow_the_path_of_instances() {
    let top = r#"action global() {}
                 control Inner() {
                     @name("renamed") action a() {}
                     table t { actions = { a; global; } }
                     apply {}
                 }
                 control Outer() { Inner() first; apply { Inner.apply(); } }"#;
    let tables = tables(top, r#"Outer() outer; @name(".top") table t { actions = {} }"#);
    let names: Vec<_> = tables.iter().map(|table| &*table.name).collect();
    assert_eq!(names, ["Main.outer.first.t", "Main.outer.Inner.t", "top"]);
    assert_eq!(actions(&tables[0]), ["Main.outer.first.renamed", "global", "NoAction"]);
    assert_eq!(tables[0].actions[2].scope, ActionScope::DefaultOnly);
}

#[test]
fn keys_are_named_as_they_are_written() {
    let locals = r#"byte_t[2] s;
                    table t {
                        key = {
                            hdr.data.isValid(): exact; hdr.data.a[7:4]: exact; s[1].v & 0x0f: exact;
                            hdr.data.a + 1: exact @name("next"); istd.ingress_port: exact;
                        }
                        actions = {}
                    }"#;
    let table = tables("", locals).remove(0);
    let names: Vec<_> = table.keys.iter().map(|key| &*key.field.name).collect();
    assert_eq!(names, ["hdr.data.$valid$", "hdr.data.a[7:4]", "s[1].v & 0xf", "next", "istd.ingress_port"]);
    assert_eq!(table.keys[4].field.type_name.as_deref(), Some("PortId_t"));
}

#[test]
fn the_higher_priority_wins_whichever_way_the_program_counts() {
    let priorities = |properties: &str| {
        let locals =
            format!("table t {{ key = {{ hdr.data.a: ternary; }} actions = {{ NoAction; }} {properties} }}");
        tables("", &locals)[0].entries.iter().map(|entry| entry.priority).collect::<Vec<_>>()
    };
    assert_eq!(priorities("const entries = { 1: NoAction; 2: NoAction; _: NoAction; }"), [3, 2, 1]);
    let given = "entries = { priority = 20: 1: NoAction; 2: NoAction; priority = 40: _: NoAction; } priority_delta = 5;";
    assert_eq!(priorities(given), [20, 15, 40]);
    assert_eq!(priorities(&format!("{given} largest_priority_wins = false;")), [21, 16, 1]);
}

#[test]
fn each_match_kind_has_one_form() {
    let locals = "table t {
                      key = { hdr.data.a: lpm; (int<8>) hdr.data.b[7:0]: range; }
                      actions = { NoAction; }
                      const entries = { (0x1234 &&& 0xffffff00, _): NoAction; }
                  }";
    let prefix = Match::Prefix { value: 0x1200.into(), length: 24 };
    assert_eq!(
        tables("", locals)[0].entries[0].key,
        [prefix, Match::Range { low: 0x80.into(), high: 0x7f.into() }]
    );
}

#[test]
fn tables_that_share_a_profile_list_the_same_actions() {
    let locals = "ActionProfile(4) p;
                  action a(bit<8> x) {} action b() { hdr.data.result = 2; } action c() {}
                  table one { actions = { a; b; } psa_implementation = p; }
                  table two { actions = { c; b; } default_action = b; psa_implementation = p; }";
    let apply = "switch (two.apply().action_run) { b: { hdr.data.result += 1; } }";
    let program = Parts { locals, apply, ..Parts::default() }.compile();
    assert_eq!(actions(&program.interface.tables[0]), ["Main.a", "Main.b", "Main.c", "NoAction"]);
    assert_eq!(actions(&program.interface.tables[1]), ["Main.a", "Main.b", "Main.c"]);
    assert_eq!(result(&program, 0, 0), 3);
}

#[test]
fn a_direct_counter_has_cells_of_its_own_in_each_table() {
    let locals = "DirectCounter<bit<32>>(PSA_CounterType_t.PACKETS) hits;
                  table one { actions = {} psa_direct_counter = hits; }
                  table two { actions = {} psa_direct_counter = hits; }";
    let counters = Parts { locals, ..Parts::default() }.compile().interface.counters;
    assert_eq!(
        counters.iter().map(|counter| &*counter.name).collect::<Vec<_>>(),
        ["Main.hits", "Main.hits_1"]
    );
}
