//! Port numbers with a fixed meaning.

use crate::PortId;

/// Passes the frame on, unless a port has this id.
pub const PASS_ON: PortId = PortId(0);
/// Added to port n's number, as an ingress port: the node is sending the frame towards port n.
pub const FROM_HOST: u32 = 1 << 31;
/// The greatest number that a real port can have; `FROM_HOST` plus it stays below the numbers that follow.
pub const MAX_ID: PortId = PortId(0x7fff_ff00);
/// Back to the ingress parser.
pub const RECIRCULATE: PortId = PortId(0xffff_fffa);
/// Every port but the one that the frame came from.
pub const FLOOD: PortId = PortId(0xffff_fffb);
/// The port named `cpu` if there is one, else the controller.
pub const CPU: PortId = PortId(0xffff_fffd);
/// A v1model program's number for [`CPU`], unless it has chosen another.
pub const V1MODEL_CPU: PortId = PortId(510);
