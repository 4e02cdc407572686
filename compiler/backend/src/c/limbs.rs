//! A value as C expressions of type `u64`, least significant first, with no bits above its width.
//!
//! ```text
//! an 80-bit variable 7         ["v7_0", "v7_1"]
//! its 64 bits from bit 48      ((v7_0 >> 48) | (v7_1 << 16))
//! ```

pub type Limbs = Vec<String>;

pub const ZERO: &str = "0ULL";

pub fn limb_count(width: u32) -> usize {
    width.div_ceil(64) as usize
}

/// The width of each limb of a value.
pub fn limb_widths(width: u32) -> impl Iterator<Item = u32> {
    (0..width).step_by(64).map(move |low| (width - low).min(64))
}

pub fn literal(number: u64) -> String {
    if number == 0 { ZERO.to_owned() } else { format!("{number:#x}ULL") }
}

pub fn ones(width: u32) -> String {
    literal(u64::MAX >> (64 - width))
}

pub fn masked(limb: &str, width: u32) -> String {
    if width >= 64 || limb == ZERO { limb.to_owned() } else { format!("({limb} & {})", ones(width)) }
}

pub fn shifted(limb: &str, left: i64) -> String {
    match left {
        _ if limb == ZERO || left.abs() >= 64 => ZERO.to_owned(),
        0 => limb.to_owned(),
        1.. => format!("({limb} << {left})"),
        _ => format!("({limb} >> {})", -left),
    }
}

/// Joins terms with an operator for which zero changes nothing, leaving the zeros out.
pub fn joined(operator: &str, terms: impl IntoIterator<Item = String>) -> String {
    let terms: Vec<String> = terms.into_iter().filter(|term| term != ZERO).collect();
    match &terms[..] {
        [] => ZERO.to_owned(),
        [term] => term.clone(),
        _ => format!("({})", terms.join(operator)),
    }
}

/// The 64 bits from position `low` up. Bits outside the value, on either side, are zero.
pub fn window(value: &[String], low: i64) -> String {
    let first = low.div_euclid(64);
    let overlapping =
        (first..=first + 1).filter_map(|index| Some((index, value.get(usize::try_from(index).ok()?)?)));
    joined(" | ", overlapping.map(|(index, limb)| shifted(limb, 64 * index - low)))
}

/// The `width` bits from position `low` up, of a value that has `available` bits.
pub fn slice(value: &[String], available: u32, low: i64, width: u32) -> Limbs {
    let limbs = limb_widths(width).zip((low..).step_by(64));
    let needs_mask = |start: i64, bits: u32| start + i64::from(bits) < i64::from(available);
    limbs
        .map(|(bits, start)| masked(&window(value, start), if needs_mask(start, bits) { bits } else { 64 }))
        .collect()
}

/// Clears the bits above `width`.
pub fn trimmed(value: Limbs, width: u32) -> Limbs {
    value.iter().zip(limb_widths(width)).map(|(limb, bits)| masked(limb, bits)).collect()
}
