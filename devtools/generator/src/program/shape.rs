//! The kinds of program that strain the back end, clang or the verifier. Random choices alone seldom make them.

use super::layout::{HeaderInstance, HeaderType, Layout, Place, header_type};
use crate::rng::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Shape {
    /// A little of everything
    Plain,
    /// Several optional tags, which the actions of several tables add, remove and move
    Tags,
    /// Several tables with keys of up to 200 bytes
    WideTables,
    /// A parser loop over options of several kinds, which no stack bounds
    OptionLoop,
    /// A header stack of dozens of elements, which is pushed and popped
    DeepStack,
}

impl Shape {
    /// Adds the headers that the shape needs to a plain layout.
    pub(super) fn extend(self, rng: &mut Rng, layout: &mut Layout) {
        let first_kind = layout.types.len();
        let member =
            |number: u32, kind, stack_size| HeaderInstance { name: format!("s{number}"), kind, stack_size };

        let members: Vec<HeaderInstance> = match self {
            Self::Plain | Self::WideTables => Vec::new(),
            Self::Tags => {
                let fields = vec![Place::new("class", 4), Place::new("id", 12), Place::new("kind", 16)];
                layout.types.push(HeaderType { name: "tag_t".into(), fields, has_varbit: false });
                (0..rng.in_range(2..=4)).map(|number| member(number, first_kind, None)).collect()
            }
            Self::OptionLoop => (0..rng.in_range(2..=4))
                .map(|number| {
                    let has_varbit = number == 1;
                    layout.types.push(HeaderType { has_varbit, ..header_type(rng, 100 + number) });
                    let stack_size = (number == 0).then(|| rng.in_range(2..=6));
                    member(number, layout.types.len() - 1, stack_size)
                })
                .collect(),
            Self::DeepStack => {
                layout.types.push(HeaderType { has_varbit: false, ..header_type(rng, 100) });
                vec![member(0, first_kind, Some(rng.in_range(24..=96)))]
            }
        };

        // They come right after Ethernet, so that most frames reach them.
        layout.shaped = 1..1 + members.len();
        layout.members.splice(1..1, members);
    }
}
