//! Macros, conditionals, includes and encodings.

use std::collections::BTreeMap;

use p4k_frontend::decode;

use crate::{check, refusal};

/// Shows what a macro expands to, through the message of a failed assertion.
fn expansion(definitions: &str, used: &str) -> String {
    let text = format!(
        "#include <core.p4>\n#define QUOTE(...) #__VA_ARGS__\n#define SHOW(...) QUOTE(__VA_ARGS__)\n{definitions}\n\
         const bool b = static_assert(false, SHOW({used}));"
    );
    refusal(&text).strip_prefix("static assertion failed: ").unwrap().to_owned()
}

#[test]
fn macros_expand_as_in_c() {
    assert_eq!(expansion("#define TWICE(x) x + x\n#define ONE 1", "TWICE(TWICE(ONE))"), "1 + 1 + 1 + 1");
    assert_eq!(
        expansion("#define JOIN(a, b, c) a ## b ## c\n#define N 8", "JOIN(N, , w1) JOIN(, , x)"),
        "Nw1 x"
    );
    assert_eq!(expansion("#define A B a\n#define B A b", "A"), "A b a");
    assert_eq!(expansion("#define F(x) [x]\n#define G F", "G(1) F"), "[1] F");
    assert_eq!(expansion("#define F (x) \\\n  y // comment\n#undef Z", "F"), "(x) y");
}

#[test]
fn conditionals_nest_and_skip_anything() {
    let definitions = "#define V 3
        #if V > 2 && !defined(W) && (1 << V) >> 1 == 4 && (0 ? 1 / 0 : 1)
        # ifdef W
          it's \"not P4
        #  error no
        # elif 010 == 8
        #  define X octal
        # else
        #  define X decimal
        # endif
        #endif";
    assert_eq!(expansion(definitions, "X"), "octal");
}

#[test]
fn includes_are_found_beside_their_includer_and_defines_come_first() {
    let files = BTreeMap::from([
        ("main.p4".to_owned(), "#include \"lib/a.p4\"\n#include \"lib/b.p4\"\nconst bit<B> x = A;"),
        ("lib/a.p4".to_owned(), "#include \"b.p4\""),
        ("lib/b.p4".to_owned(), "#pragma once\nconst int B = WIDTH(2);"),
    ]);
    let defines = [("A".to_owned(), "300".to_owned()), ("WIDTH(n)".to_owned(), "n * 4".to_owned())];
    let warnings = p4k_frontend::check(&files, "main.p4", &defines).unwrap();
    assert_eq!(
        warnings.iter().next().unwrap().to_string(),
        "main.p4:3:18: 300 does not fit in `bit<8>`, and becomes 44"
    );
}

#[test]
fn no_file_is_read_but_those_given() {
    assert_eq!(refusal("#include \"/etc/passwd\""), "cannot find the include file `/etc/passwd`");
}

#[test]
fn an_error_in_a_macro_is_at_its_use_and_one_in_an_argument_at_the_argument() {
    let errors = check("#define DECLARE(n, v) const bool n = v; const bool n##2 = 1;\n  DECLARE(a,\n  5)")
        .unwrap_err();
    let positions: Vec<_> = errors.iter().map(|error| error.location.as_ref().unwrap().to_string()).collect();
    assert_eq!(positions, ["main.p4:3:3", "main.p4:2:3"]);
}

#[test]
fn every_encoding_gives_the_same_text() {
    let text = "// é\nconst bit x = 1;\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let latin1: Vec<_> = text.replace('\n', "\r").chars().map(|c| c as u8).collect();
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        latin1,
    ] {
        assert_eq!(decode(&bytes), text);
    }
}

#[test]
fn a_comment_never_takes_in_a_line_silently() {
    let shift_jis =
        BTreeMap::from([("main.p4".to_owned(), b"// \x94\x5c\nconst int a = 1;\nconst int b = a;")]);
    assert!(p4k_frontend::check(&shift_jis, "main.p4", &[]).unwrap().is_empty());
    assert!(check("// C:\\\nconst int a = 1;").unwrap().to_string().contains("takes in the next line"));
    assert!(check("// /\\\n// \\/").unwrap().is_empty());
}

#[test]
fn an_annotations_string_may_hold_directives() {
    check("@restriction(\"\n#ifdef STRICT\n  a;\n#endif\n\") const int a = 1;").unwrap();
}

#[test]
fn a_line_that_is_no_directive_is_ignored_with_a_warning() {
    let warnings = check("# every frame's port\n#inculde <core.p4>\nconst int a = 1;").unwrap();
    let warnings: Vec<_> = warnings.iter().map(ToString::to_string).collect();
    assert_eq!(
        warnings,
        [
            "main.p4:1:3: `#every` is no directive, so this line is ignored",
            "main.p4:2:2: `#inculde` is no directive, so this line is ignored (did you mean `include`?)",
        ]
    );
}
