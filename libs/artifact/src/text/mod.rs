//! Values and matches as people write them: `Field::parse`, `Key::parse`, and the `print` of each.

mod error;
mod literal;
mod matches;
mod print;
#[cfg(test)]
mod tests;

pub use error::ValueError;
