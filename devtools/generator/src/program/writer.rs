//! The state of a program that is being written.

use super::layout::{Layout, Place};
use super::{Architecture, Shape};
use crate::rng::Rng;

pub struct Writer<'a> {
    pub rng: &'a mut Rng,
    pub architecture: Architecture,
    pub shape: Shape,
    pub layout: &'a Layout,
    /// What can be read here.
    pub places: Vec<Place>,
    /// How many names have been made up.
    pub names: u32,
    /// From 1 to 4; it scales the numbers of headers and statements.
    pub size: u32,
}

impl Writer<'_> {
    pub fn fresh_name(&mut self, prefix: &str) -> String {
        self.names += 1;
        format!("{prefix}{}", self.names)
    }

    /// Places that `write` declares are gone afterwards.
    pub fn scoped<T>(&mut self, write: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.places.len();
        let written = write(self);
        self.places.truncate(outer);
        written
    }

    pub fn several(
        &mut self,
        least: u32,
        most: u32,
        mut write: impl FnMut(&mut Self) -> String,
    ) -> Vec<String> {
        (0..self.rng.in_range(least..=most)).map(|_| write(self)).collect()
    }
}

pub fn braces(lines: &[String]) -> String {
    let inside: String =
        lines.iter().flat_map(|text| text.lines()).map(|line| format!("    {line}\n")).collect();
    format!("{{\n{inside}}}")
}
