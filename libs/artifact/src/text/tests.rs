use proptest::prelude::*;

use crate::Value;
use crate::interface::MatchKind::{Exact, Lpm, Optional, Range, Ternary};
use crate::interface::{Field, FieldKind, Key, MatchKind};
use crate::state::Match;

fn field(width: u32, kind: FieldKind) -> Field {
    Field { name: "hdr.dst".into(), width, kind, type_name: None }
}

fn bits(width: u32) -> Field {
    field(width, FieldKind::Unsigned)
}

fn key(width: u32, kind: MatchKind) -> Key {
    Key { field: bits(width), kind }
}

#[test]
fn every_spelling_of_a_value_reads_the_same() {
    let cases: [(u32, u128, &[&str]); 6] = [
        (16, 1000, &["1000", "1_000", " +1000\t", "0x3e8", "0X3E8", "0x03_e8", "0b1111101000", "0o1750"]),
        (1, 1, &["1", "true", "True", "01"]),
        (32, 0x0a00_0001, &["10.0.0.1", "167772161"]),
        (
            48,
            0xaabb_ccdd_ee0f,
            &["aa:bb:cc:dd:ee:0f", "AA-BB-CC-DD-EE-0F", "aabb.ccdd.ee0f", "aa:bb:cc:dd:ee:f"],
        ),
        (48, 0x0011_2233_4455, &["0011.2233.4455", "00:11:22:33:44:55"]),
        (128, 0x2001_0db8 << 96 | 1, &["2001:db8::1", "2001:0DB8:0:0:0:0:0:1"]),
    ];
    for (width, expected, spellings) in cases {
        for text in spellings {
            assert_eq!(bits(width).parse(text), Ok(Value(expected.into())), "{text}");
        }
    }
}

#[test]
fn what_is_ambiguous_or_lossy_is_refused_with_its_cause() {
    let cases = [
        (32, Lpm, "010.0.0.1", "leading zero"),
        (16, Exact, "0800", "leading zero"),
        (32, Lpm, "10.0.0.1/24", "host bits set beyond its prefix; did you mean `10.0.0.0/24`?"),
        (32, Lpm, "10.0.0.0/33", "valid: 0..32"),
        (32, Lpm, "10.0.0", "not a valid IPv4 address"),
        (32, Lpm, "10.0.0.0&&&255.0.255.0", "does not suit an lpm key"),
        (8, Ternary, "0x1f&&&0xf0", "outside its mask; did you mean `0x10&&&0xf0`?"),
        (8, Exact, "256", "does not fit in bit<8>; valid: 0..255"),
        (8, Exact, "-1", "valid: 0..255"),
        (8, Exact, "_", "valid: a single value"),
        (8, Exact, "true", "a boolean"),
        (8, Exact, "1.5", "not a value"),
        (8, Exact, "0x", "not a value"),
        (8, Optional, "1..2", "valid: value, _"),
        (8, Range, "9..1", "lower bound first"),
        (8, Range, "1..", "not a value"),
        (48, Exact, "10.0.0.1", "is an IPv4 address"),
        (48, Exact, "aa:bb:cc:dd:ee", "not a valid IPv6 or MAC address"),
    ];
    for (width, kind, text, cause) in cases {
        let message = key(width, kind).parse(text).unwrap_err().to_string();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn a_match_takes_the_form_of_its_key() {
    let network = || Value::from(0x0a00_0000);
    for text in ["10.0.0.0/8", "10.0.0.0 / 8", "10.0.0.0 &&& 255.0.0.0", "10.0.0.0/255.0.0.0"] {
        assert_eq!(key(32, Lpm).parse(text), Ok(Match::Prefix { value: network(), length: 8 }));
        assert_eq!(
            key(32, Ternary).parse(text),
            Ok(Match::Masked { value: network(), mask: 0xff00_0000.into() })
        );
        assert_eq!(key(32, Range).parse(text), Ok(Match::Range { low: network(), high: 0x0aff_ffff.into() }));
    }
    assert_eq!(key(32, Lpm).parse("10.0.0.0"), Ok(Match::Prefix { value: network(), length: 32 }));
    assert_eq!(key(8, Range).parse("1 .. 0x10"), Ok(Match::Range { low: 1.into(), high: 16.into() }));
}

#[test]
fn signed_fields_hold_twos_complement_and_order_by_sign() {
    let key = Key { field: field(8, FieldKind::Signed), kind: Range };
    assert_eq!(key.parse("-128..127"), key.parse("_"));
    assert_eq!(key.parse("-2..1"), Ok(Match::Range { low: 0xfe.into(), high: 1.into() }));
    assert_eq!(key.field.parse("0xff"), key.field.parse("-1"));
    assert!(["128", "-129", "1..-1"].iter().all(|text| key.parse(text).is_err()));
}

#[test]
fn enum_members_go_by_name() {
    let colour = field(8, FieldKind::Enum(vec![("GREEN".into(), 1.into()), ("RED".into(), 2.into())]));
    assert!(["RED", "Colour.RED", "2"].iter().all(|text| colour.parse(text) == Ok(2.into())));
    assert!(colour.parse("red").unwrap_err().to_string().contains("did you mean `RED`?"));
    assert_eq!(colour.print(&1.into()), "GREEN");
}

fn any_key() -> impl Strategy<Value = Key> {
    let widths = prop::sample::select(vec![1, 9, 32, 48, 64, 128, 200]);
    let kinds = prop::sample::select(vec![Exact, Lpm, Ternary, Optional, Range]);
    (widths, any::<bool>(), kinds).prop_map(|(width, signed, kind)| Key {
        field: field(width, if signed { FieldKind::Signed } else { FieldKind::Unsigned }),
        kind,
    })
}

proptest! {
    #[test]
    fn what_is_printed_reads_back(key in any_key(), value: u128, noise: u128, shift in 0u32..200, prefix: bool) {
        let all = Value::ones(key.field.width).0;
        let mask = Value(if prefix { &all << shift } else { noise.into() } & &all);
        let value = Value(all & num_bigint::BigUint::from(value));
        let matched = key.masked(&value, &mask).unwrap_or_else(|| key.exactly(value));
        prop_assert_eq!(key.parse(&key.print(&matched)), Ok(matched));
    }

    #[test]
    fn any_text_is_refused_or_read_within_the_width(key in any_key(), text in "[-+0-9a-fx_.:/& é]{0,12}") {
        prop_assert!(key.field.parse(&text).ok().is_none_or(|value| value.fits(key.field.width)));
        if let Ok(matched) = key.parse(&text) {
            prop_assert_eq!(key.parse(&key.print(&matched)), Ok(matched));
        }
    }
}
