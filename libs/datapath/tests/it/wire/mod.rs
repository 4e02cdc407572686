//! Whatever offloads are on, a pipeline does what it would do to each frame on a wire.

mod composition;
mod differential;
mod frames;
mod generator;
mod hosts;
mod interfaces;
mod kept;
mod order;
mod program;
mod rig;
mod sockets;
