//! Reading STF: what is refused and how, and tests that must fail.

use std::fs;
use std::sync::LazyLock;

use p4k_ir::Program;
use p4k_stf::{RunError, Script};

use crate::runner::{compile, in_crate};

static TABLES: LazyLock<Program> = LazyLock::new(|| compile(&in_crate("tests/programs/tables.p4")));
static EXTERNS: LazyLock<Program> = LazyLock::new(|| compile(&in_crate("tests/programs/externs.p4")));

/// What is wrong with the script, or else what goes wrong when the model plays it.
fn problems(program: &Program, text: &str) -> Vec<String> {
    let problems = match Script::parse(text, program) {
        Ok(script) => script.judge(&p4k_stf::run_on_model(&script, program).unwrap()),
        Err(problems) => problems,
    };
    problems.iter().map(ToString::to_string).collect()
}

fn assert_each_fails(program: &Program, cases: &[(&str, &str)]) {
    for (text, wanted) in cases {
        let found = problems(program, text);
        assert!(matches!(&found[..], [only] if only.contains(wanted)), "`{text}` gives {found:?}");
    }
}

#[test]
fn a_wrong_line_is_refused_with_its_cause() {
    assert_each_fails(
        &TABLES,
        &[
            ("\n\npaket 1 00", "3: unknown command `paket`; did you mean `packet`?"),
            ("packet 1 abc", "not a whole number of bytes"),
            ("packet 1 0*", "`*` stands only in `expect`"),
            ("packet pass 00", "no frame can come from `pass`"),
            ("expect 4294967290 00", "too large for a port"),
            ("expect 1 0g", "'g' is not a hexadecimal digit"),
            ("no_packet", "must follow the `packet`"),
            ("add prefixs set(value:1)", "did you mean `Lookup.prefixes`?"),
            ("add prefixes z:1 set(value:1)", "unknown key `z`"),
            ("add prefixes a:10.0.0.1/8 set(value:1)", "host bits"),
            ("add prefixes a:0x*0 set(value:1)", "cannot match `0x*0`"),
            ("add prefixes a:1 a:2 set(value:1)", "given twice"),
            ("add prefixes set(value:256)", "does not fit in bit<8>"),
            ("add prefixes set()", "needs a value for `value`"),
            ("add prefixes set(value:1", "never closed"),
            ("add prefixes set(value:1) now", "did not expect `now`"),
            ("add prefixes set(value:1) meter 1:1 1:1", "no direct meter"),
            (
                "add prefixes set(value:1)\nadd prefixes set(value:2)",
                "2: line 1 has added an entry with this key",
            ),
            ("add fixed b:3 set(value:1)", "are const"),
            ("setdefault fixed set(value:1)", "is const"),
            ("add indirect b:1 member 4", "no member 4"),
            ("group profile 1", "not an action selector"),
            ("remove it", "no entry has the label `it`"),
            ("mc_mgrp_create 1\nmc_node_associate 1 0", "no node 0"),
        ],
    );
    assert_each_fails(
        &EXTERNS,
        &[
            ("check_counter both(4) packets == 0", "out of range"),
            ("check_counter packets(0) bytes == 0", "unknown unit `bytes`"),
            ("check_register flows(0) == 0", "unknown field"),
            ("register_write flows 0 1", "a value for each field"),
            ("meter_set_rates packet_meter 0 2:1 1:1", "below the committed rate"),
            ("meter_set_rates packet_meter 0 NaN:1 1:1", "not a rate"),
        ],
    );
}

#[test]
fn each_kind_of_check_can_fail() {
    assert_each_fails(
        &EXTERNS,
        &[
            ("check_counter both(0) bytes > 0", "expected Use.both(0) bytes > 0, but it is 0"),
            ("check_register preset(1) != 0x1234", "but it is 4660"),
            ("check_drops program == 1", "but it is 0"),
            ("expect_digest stations port:1", "this digest never came"),
            ("packet 1 02{14} 70 00{5}\nexpect_digest stations port:2", "2: line 1 gave `Deparse.stations`"),
            ("packet 1 02{14} 00{6}\nno_packet", "expected no frame"),
            ("ports 2\npacket 1 02{14} 00{6}", "2: no line expects this frame at port 2"),
        ],
    );
}

#[test]
fn the_spellings_of_other_tools_mean_the_same() {
    let query = "packet 1 02{14} 02 0a010203 0000 0000 0000\nexpect 2 02{14} 1007 $";
    for entry in [
        "ADD prefixes a:0X0A01**** set(value:0b111)",
        "add\tLookup.prefixes  hdr.query.a : 10.1.0.0 / 16  Lookup.set ( value : 7 )  # comment",
        r#"add "Lookup.prefixes" 5 "hdr.query.a":0x0a01_0000/16 "Lookup.set"("value":7)"#,
    ] {
        assert_eq!(problems(&TABLES, &format!("{entry}\r\n{query}")), [""; 0]);
    }
}

#[test]
fn a_runt_runs_only_on_the_model() {
    let script = Script::parse("\npacket 1 00{13}\nexpect 2 00{13} $", &TABLES).unwrap();
    assert!(matches!(script.suits_kernel(), Err(RunError::Unsupported(why)) if why.starts_with("line 2 ")));
    assert_eq!(script.judge(&p4k_stf::run_on_model(&script, &TABLES).unwrap()), []);
}

#[test]
fn no_damage_to_a_line_causes_a_panic() {
    let mut accepted = 0;
    let mut refused = 0;
    for (program, file) in [(&*TABLES, "tables"), (&*EXTERNS, "externs")] {
        let text = fs::read_to_string(in_crate(&format!("tests/programs/{file}.stf"))).unwrap();

        let commands = text
            .lines()
            .filter(|line| !["#", "packet", "expect ", "sleep"].iter().any(|start| line.starts_with(start)));
        for (line, noise) in commands.zip(["(", ":", "é", "*", "\"", "99999999999999999999"].iter().cycle())
        {
            for cut in (0..line.len()).step_by(3) {
                for damaged in [line[..cut].to_owned(), format!("{}{noise}{}", &line[..cut], &line[cut..])] {
                    if problems(program, &damaged).is_empty() {
                        accepted += 1;
                    } else {
                        refused += 1;
                    }
                }
            }
        }
    }

    assert!(accepted > 0 && refused > accepted, "{accepted} accepted, {refused} refused");
}
