//! The stored form of a compiled program.
//!
//! ```text
//! | "p4k\0" | version (u32) | gzip( length of the JSON (u64) | description as JSON | BPF object ) |
//! ```
//!
//! Both numbers are little-endian.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};

use crate::{Inconsistency, Interface};

/// Covers the envelope, the description, and the maps that the object shares with its loader.
pub const FORMAT_VERSION: u32 = 3;

const MAGIC: &[u8; 4] = b"p4k\0";
const MAX_UNPACKED_BYTES: u64 = 64 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Artifact {
    pub interface: Interface,
    pub traits: Traits,
    /// The program's IR, for tools that explain it. The loader does not read it, and it may be empty.
    #[serde(default)]
    pub ir: String,
    /// A BPF ELF object.
    #[serde(skip)]
    pub object: Vec<u8>,
}

/// What the compiler proved about a program, so that the loader does no more than it must.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traits {
    /// The object has an XDP program as well as the TC ones.
    pub has_xdp: bool,
    /// It may copy a frame, or hand one from XDP to TC. Its interfaces then need both TC hooks, in XDP mode
    /// too.
    pub replicates: bool,
    /// It may resize frames or sum their payload. A program of format 1 then needs offloads turned off.
    pub breaks_offloads: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum ArtifactError {
    #[error("this is not a p4k artifact")]
    NotAnArtifact,
    #[error(
        "the artifact has format version {0}, and this release reads up to {FORMAT_VERSION}; upgrade p4k"
    )]
    TooNew(u32),
    #[error("the artifact unpacks to more than {} MiB", MAX_UNPACKED_BYTES >> 20)]
    TooLarge,
    #[error("the artifact is cut short")]
    Truncated,
    #[error("the artifact is damaged: {0}")]
    Damaged(#[from] std::io::Error),
    #[error("the artifact's description is invalid: {0}")]
    Description(#[from] serde_json::Error),
    #[error("the artifact's description is invalid: {0}")]
    Inconsistent(#[from] Inconsistency),
}

impl Artifact {
    /// Equal artifacts give equal bytes.
    pub fn to_bytes(&self) -> Result<Vec<u8>, ArtifactError> {
        let description = serde_json::to_vec(self)?;
        if (8 + description.len() + self.object.len()) as u64 > MAX_UNPACKED_BYTES {
            return Err(ArtifactError::TooLarge);
        }

        let mut packer =
            GzEncoder::new([*MAGIC, FORMAT_VERSION.to_le_bytes()].concat(), Compression::default());
        packer.write_all(&(description.len() as u64).to_le_bytes())?;
        packer.write_all(&description)?;
        packer.write_all(&self.object)?;
        Ok(packer.finish()?)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ArtifactError> {
        let rest = bytes.strip_prefix(MAGIC).ok_or(ArtifactError::NotAnArtifact)?;
        let (version, packed) = rest.split_first_chunk().ok_or(ArtifactError::Truncated)?;
        let version = u32::from_le_bytes(*version);
        if version > FORMAT_VERSION {
            return Err(ArtifactError::TooNew(version));
        }

        let mut unpacked = Vec::new();
        GzDecoder::new(packed).take(MAX_UNPACKED_BYTES + 1).read_to_end(&mut unpacked)?;
        if unpacked.len() as u64 > MAX_UNPACKED_BYTES {
            return Err(ArtifactError::TooLarge);
        }

        let (length, rest) = unpacked.split_first_chunk().ok_or(ArtifactError::Truncated)?;
        let (description, object) = usize::try_from(u64::from_le_bytes(*length))
            .ok()
            .and_then(|length| rest.split_at_checked(length))
            .ok_or(ArtifactError::Truncated)?;

        let artifact = Self { object: object.to_vec(), ..serde_json::from_slice(description)? };
        artifact.interface.check()?;
        Ok(artifact)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::interface::{Cells, Counter, CounterUnit};

    fn sample() -> Artifact {
        let traits = Traits { replicates: true, ..Traits::default() };
        Artifact { interface: Interface::default(), traits, ir: "ir".into(), object: b"\x7fELF".to_vec() }
    }

    #[test]
    fn an_artifact_survives_storage() {
        assert_eq!(Artifact::from_bytes(&sample().to_bytes().unwrap()).unwrap(), sample());
    }

    #[test]
    fn a_newer_format_is_refused_by_its_number() {
        let mut bytes = sample().to_bytes().unwrap();
        bytes[4] = 99;
        assert!(matches!(Artifact::from_bytes(&bytes), Err(ArtifactError::TooNew(99))));
    }

    #[test]
    fn an_id_that_leads_nowhere_is_refused() {
        let mut artifact = sample();
        let cells = Cells::Direct(crate::TableId(0));
        artifact.interface.counters.push(Counter { name: "hits".into(), cells, unit: CounterUnit::Bytes });
        let error = Artifact::from_bytes(&artifact.to_bytes().unwrap()).unwrap_err();
        assert!(error.to_string().ends_with("`hits` has an unknown table"), "{error}");
    }

    #[test]
    fn no_prefix_of_an_artifact_opens() {
        let bytes = sample().to_bytes().unwrap();
        assert!((0..bytes.len()).all(|length| Artifact::from_bytes(&bytes[..length]).is_err()));
    }
}
