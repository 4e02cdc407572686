//! Bytes kept in bpffs, which has no regular files. A pinned array map holds their length, followed by the bytes.
//! They last exactly as long as the programs that they describe.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{bpffs, maps};
use crate::error::{Doing, Result};

const CHUNK_BYTES: u32 = 256;

/// Replaces what `path` holds, atomically.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut stored = [&(bytes.len() as u64).to_le_bytes(), bytes].concat();
    stored.resize(stored.len().next_multiple_of(CHUNK_BYTES as usize), 0);
    let mut map = maps::array_of("p4k_record", CHUNK_BYTES, &stored, 0)?;

    let mut draft = path.as_os_str().to_owned();
    draft.push("~");
    bpffs::remove(draft.as_ref())?;
    map.pin(&draft).doing(format_args!("pin {}", path.display()))?;
    fs::rename(&draft, path).doing(format_args!("replace {}", path.display()))
}

pub fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    if !path.exists() {
        return Ok(None);
    }

    let stored: Vec<u8> = maps::read_all(&maps::open(path)?)?.flat_map(|(_, chunk)| chunk).collect();
    let bytes = stored.split_first_chunk().and_then(|(length, rest)| {
        let length = usize::try_from(u64::from_le_bytes(*length)).ok()?;
        rest.get(..length)
    });

    match bytes {
        Some(bytes) => Ok(Some(bytes.to_vec())),
        None => Err(io::Error::from(ErrorKind::UnexpectedEof)).doing(format_args!("read {}", path.display())),
    }
}

pub fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    write(path, &serde_json::to_vec(value).doing(format_args!("encode {}", path.display()))?)
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let Some(bytes) = read(path)? else { return Ok(None) };
    serde_json::from_slice(&bytes).map(Some).doing(format_args!("read {}", path.display()))
}
