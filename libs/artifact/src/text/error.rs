//! The errors of parsing a value or a match.

use crate::names::{NameError, quote};

/// Why a text is not a value or a match of the field that it was meant for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error("the value is empty")]
    Empty,
    #[error(
        "{} is not a value; write a number (42, 0x2a, 0b101), true or false, or an IPv4, IPv6 or MAC address",
        quote(.0)
    )]
    Malformed(String),
    #[error("{} is not a valid {what}", quote(.text))]
    BadAddress { text: String, what: &'static str },
    #[error(
        "{} has a leading zero, which some tools read as octal; remove it, or write 0x for hexadecimal",
        quote(.0)
    )]
    LeadingZero(String),
    #[error("{} does not fit in {type_name}; valid: {valid}", quote(.text))]
    OutOfRange { text: String, type_name: String, valid: String },
    #[error("{} is {what}, which does not suit this {type_name}; valid: {valid}", quote(.text))]
    WrongType { text: String, what: &'static str, type_name: String, valid: String },
    #[error(transparent)]
    Member(#[from] NameError),
    #[error("{} is not a prefix length; valid: 0..{width}", quote(.text))]
    PrefixLength { text: String, width: u32 },
    #[error("{} has host bits set beyond its prefix; did you mean `{network}`?", quote(.text))]
    HostBits { text: String, network: String },
    #[error("{} has bits set outside its mask; did you mean `{masked}`?", quote(.text))]
    OutsideMask { text: String, masked: String },
    #[error("the range {} is empty; write the lower bound first", quote(.0))]
    EmptyRange(String),
    #[error("{} does not suit {kind} key; valid: {valid}", quote(.text))]
    WrongForm { text: String, kind: &'static str, valid: &'static str },
}
