//! Writes a well-typed P4 program whose results depend on nothing but its frames and entries.

mod architecture;
mod control;
mod expression;
mod layout;
mod parser;
mod statement;

pub use architecture::Architecture;
use layout::{Layout, Place};

use crate::dice::Dice;

pub fn generate(dice: &mut Dice, architecture: Architecture) -> String {
    // Most programs are small: they compile faster, and less of what one statement does is hidden by the next.
    let size = if dice.one_in(4) { dice.pick(&[2, 2, 2, 4]) } else { 1 };
    let layout = Layout::new(dice, size);
    let places = layout.places();
    Writer { dice, architecture, layout: &layout, places, names: 0, size }.program()
}

struct Writer<'a> {
    dice: &'a mut Dice,
    architecture: Architecture,
    layout: &'a Layout,
    /// What can be read here.
    places: Vec<Place>,
    names: u32,
    /// From 1 to 4; it scales the numbers of headers and statements.
    size: u32,
}

impl Writer<'_> {
    fn fresh(&mut self, prefix: &str) -> String {
        self.names += 1;
        format!("{prefix}{}", self.names)
    }

    /// Places that `write` declares are gone afterwards.
    fn scoped<T>(&mut self, write: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.places.len();
        let written = write(self);
        self.places.truncate(outer);
        written
    }

    fn several(&mut self, least: u32, most: u32, mut write: impl FnMut(&mut Self) -> String) -> Vec<String> {
        (0..self.dice.roll(least..=most)).map(|_| write(self)).collect()
    }
}

fn braces(lines: &[String]) -> String {
    let inside: String =
        lines.iter().flat_map(|text| text.lines()).map(|line| format!("    {line}\n")).collect();
    format!("{{\n{inside}}}")
}
