//! Why a state cannot be held.

use p4k_artifact::layout::TooLarge;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    #[error("the table `{table}` holds {capacity} entries, and {wanted} are wanted")]
    Full { table: String, capacity: u32, wanted: usize },
    #[error(
        "the entries and groups of the table `{table}` need more than the {bytes} bytes that it has; \
         raise its size or its selector's, or lower the members' weights"
    )]
    NoRoom { table: String, bytes: u32 },
    #[error(
        "the table `{table}` has no room for a second copy of its entries, until its program is loaded anew"
    )]
    Cramped { table: String },
    #[error("the table `{table}` cannot be edited before its first sync")]
    NotSynced { table: String },
    #[error("the table `{table}` cannot hold an entry with {fault}")]
    Malformed { table: String, fault: &'static str },
    #[error("there is no {what} {id}")]
    Unknown { what: &'static str, id: u32 },
    #[error("`{name}` has {size} cells, and so no cell {index}")]
    NoSuchCell { name: String, index: u32, size: u32 },
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
}

impl StateError {
    pub(crate) fn unknown(what: &'static str, id: u32) -> Self {
        Self::Unknown { what, id }
    }

    pub(crate) fn check_index(name: &str, index: u32, size: u32) -> Result<(), Self> {
        if index < size { Ok(()) } else { Err(Self::NoSuchCell { name: name.into(), index, size }) }
    }
}
