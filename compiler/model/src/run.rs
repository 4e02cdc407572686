//! What all the stages that run for one received frame share.

use crate::Model;
use crate::observer::Observer;
use crate::outcome::Outcome;

pub struct PacketRun<'a, 'p> {
    pub model: &'a mut Model<'p>,
    pub observer: &'a mut dyn Observer,
    pub outcome: Outcome,
    /// How many copies have been made.
    pub copies: u32,
}

impl<'a, 'p> PacketRun<'a, 'p> {
    pub fn new(model: &'a mut Model<'p>, observer: &'a mut dyn Observer) -> Self {
        Self { model, observer, outcome: Outcome::default(), copies: 0 }
    }
}
