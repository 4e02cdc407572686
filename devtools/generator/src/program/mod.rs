//! Writes a well-typed P4 program whose results depend on nothing but its frames and entries.
//!
//! `layout` picks the headers and the metadata, and `shape` adds to them. `writer` holds the state, and the other
//! modules add its methods for one part of the grammar each: `blocks` for the whole program, down to `expression`.

mod architecture;
mod blocks;
mod control;
mod expression;
mod layout;
mod parser;
mod shape;
mod statement;
mod writer;

pub use architecture::Architecture;
use layout::Layout;
pub use shape::Shape;
use writer::Writer;

use crate::rng::Rng;

pub fn generate(rng: &mut Rng, architecture: Architecture, shape: Shape) -> String {
    // Most programs are small: they compile faster, and less of what one statement does is hidden by the next.
    let size = if rng.one_in(4) { rng.pick(&[2, 2, 2, 4]) } else { 1 };
    let mut layout = Layout::new(rng, size);
    shape.extend(rng, &mut layout);
    let places = layout.places();

    Writer { rng, architecture, shape, layout: &layout, places, names: 0, size }.program()
}
