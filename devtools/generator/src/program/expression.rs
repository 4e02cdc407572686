//! Expressions. Each is a `bit<W>` or a `bool`; signed arithmetic happens between casts.

use super::layout::Place;
use super::writer::Writer;

/// Wider products are slow to compile, and no different in kind.
const MAX_PRODUCT_BITS: u32 = 130;

impl Writer<'_> {
    pub fn constant(&mut self, width: u32) -> String {
        format!("{width}w{:#x}", self.rng.bits(width))
    }

    pub fn place(&mut self) -> Place {
        self.rng.pick(&self.places)
    }

    /// The bits of a place, sliced or cast to `width`.
    pub fn fit(&mut self, place: &Place, width: u32) -> String {
        let Place { text, width: own, .. } = place;
        if width < *own && self.rng.one_in(2) {
            let low = self.rng.in_range(0..=own - width);
            return format!("{text}[{}:{low}]", low + width - 1);
        }

        match (place.is_signed, width == *own) {
            (false, true) => text.clone(),
            (true, false) if width > 1 => format!("((bit<{width}>) (int<{width}>) {text})"),
            (true, false) => format!("{text}[0:0]"),
            _ => format!("((bit<{width}>) {text})"),
        }
    }

    /// An operand that depends on the frame, so that the compiler cannot fold it.
    pub fn variable(&mut self, width: u32) -> String {
        let place = self.place();
        self.fit(&place, width)
    }

    pub fn bits(&mut self, width: u32, depth: u32) -> String {
        if depth == 0 {
            return if self.rng.one_in(4) { self.constant(width) } else { self.variable(width) };
        }

        let operand = |writer: &mut Self, width| {
            let depth = writer.rng.in_range(0..=depth - 1);
            writer.bits(width, depth)
        };

        match self.rng.in_range(0..=11) {
            0 => format!("({}{})", self.rng.pick(&["~", "-"]), operand(self, width)),
            1 => format!(
                "({} {} {})",
                operand(self, width),
                self.rng.pick(&["<<", ">>"]),
                self.shift_count(width)
            ),
            2 if width > 1 => {
                let left = operand(self, width);
                let rest = match self.rng.pick(&[">>", "|+|", "|-|"]) {
                    ">>" => format!(">> {}", self.shift_count(width)),
                    operator => format!("{operator} (int<{width}>) {}", operand(self, width)),
                };
                format!("((bit<{width}>) ((int<{width}>) {left} {rest}))")
            }
            3 => format!(
                "({} ? {} : {})",
                self.condition(depth - 1),
                operand(self, width),
                operand(self, width)
            ),
            4 if width > 1 => {
                let high = self.rng.in_range(1..=width - 1);
                format!("({} ++ {})", operand(self, high), operand(self, width - high))
            }
            5 => {
                let other = self.rng.width();
                format!("((bit<{width}>) {})", operand(self, other))
            }
            6 if width <= MAX_PRODUCT_BITS => {
                format!("({} * {})", operand(self, width), operand(self, width))
            }
            _ => {
                let operator = self.rng.pick(&["+", "+", "-", "-", "&", "|", "^", "^", "|+|", "|-|"]);
                format!("({} {operator} {})", operand(self, width), operand(self, width))
            }
        }
    }

    fn shift_count(&mut self, width: u32) -> String {
        if self.rng.one_in(2) {
            return self.rng.in_range(0..=width + 1).to_string();
        }

        let count_width = self.rng.in_range(1..=8);
        self.variable(count_width)
    }

    pub fn condition(&mut self, depth: u32) -> String {
        match self.rng.in_range(0..=7) {
            0 | 1 if depth > 0 => {
                let operator = self.rng.pick(&["&&", "||", "!="]);
                format!("({} {operator} !{})", self.condition(depth - 1), self.condition(depth - 1))
            }
            2 => format!("{}.isValid()", self.rng.pick(&self.layout.headers()).0),
            3 => format!("((bool) {})", self.variable(1)),
            4 => format!("({} {} {})", self.variable(2), self.rng.pick(&["==", "!="]), self.constant(2)),
            choice => {
                let place = self.place();
                let width = place.width;
                let operator = self.rng.pick(&["<", "<=", ">", ">=", "==", "!="]);
                let cast = if choice == 5 && width > 1 { format!("(int<{width}>) ") } else { String::new() };
                format!("({cast}{} {operator} {cast}{})", self.fit(&place, width), self.bits(width, depth))
            }
        }
    }

    /// An expression of the place's own type.
    pub fn value_for(&mut self, place: &Place) -> String {
        let depth = self.rng.pick(&[0, 1, 1, 2, 3]);
        let bits = self.bits(place.width, depth);
        if place.is_signed { format!("({}) {bits}", place.type_text()) } else { bits }
    }

    /// A list of whole 16-bit words, for a hash or a checksum.
    pub fn words(&mut self) -> String {
        let mut total = 0;
        let mut parts = self.several(1, 3, |writer| {
            let place = writer.place();
            total += place.width;
            writer.fit(&place, place.width)
        });

        if total % 16 != 0 {
            parts.push(self.constant(16 - total % 16));
        }
        format!("{{ {} }}", parts.join(", "))
    }
}
