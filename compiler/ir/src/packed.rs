//! A program as an artifact carries it: MessagePack, deflated, in Base64.

use std::io::{self, BufReader, BufWriter, Read};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use p4k_artifact::Interface;

use crate::Program;

const MAX_UNPACKED_BYTES: u64 = 256 << 20;

#[derive(Debug, thiserror::Error)]
#[error("cannot read the program's IR, which another release of p4k may have written: {0}")]
pub struct PackError(String);

impl Program {
    /// Packs everything but the interface, which the artifact has already.
    pub fn pack(&self) -> String {
        let pack = || {
            let mut packer = BufWriter::new(DeflateEncoder::new(Vec::new(), Compression::fast()));
            rmp_serde::encode::write_named(&mut packer, self).map_err(io::Error::other)?;
            packer.into_inner()?.finish()
        };

        // Writing to memory does not fail.
        BASE64_STANDARD.encode(pack().unwrap_or_default())
    }

    /// The reverse of [`Self::pack`]. The result has passed [`validate`](crate::validate()).
    pub fn unpack(packed: &str, interface: Interface) -> Result<Self, PackError> {
        let bytes = BASE64_STANDARD.decode(packed).map_err(failure)?;
        let reader = BufReader::new(DeflateDecoder::new(bytes.as_slice()).take(MAX_UNPACKED_BYTES));
        let program = Self { interface, ..rmp_serde::from_read(reader).map_err(failure)? };

        crate::validate(&program).map_err(failure)?;
        Ok(program)
    }
}

fn failure(why: impl ToString) -> PackError {
    PackError(why.to_string())
}
