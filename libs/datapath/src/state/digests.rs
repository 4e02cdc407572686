//! Messages from the data plane: digests, and lines of the debug log.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use libbpf_rs::{MapHandle, RingBuffer, RingBufferBuilder};
use p4k_artifact::{DigestId, Value};

use super::storage::Storage;
use crate::bits::words_of;
use crate::error::{Doing, Result};

/// A poll ends after so many, however fast packets send more.
const MAX_MESSAGES: usize = 16384;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DigestMessage {
    pub digest: DigestId,
    pub fields: Vec<Value>,
}

/// The messages of one version of a program. Each goes to one reader only, so have one and share what it
/// reads. Its descriptor is readable while there are any.
pub struct DigestReader {
    ring: RingBuffer<'static>,
    messages: Receiver<DigestMessage>,
    map: MapHandle,
}

impl DigestReader {
    pub(super) fn open(storage: &Storage) -> Result<Option<Self>> {
        let Some(id) = storage.layout.ring else { return Ok(None) };
        let map = MapHandle::try_from(storage.maps.handle(id)).doing("share the ring of digests")?;

        let packings = storage.layout.digests.clone();
        let (sender, messages) = mpsc::channel();
        let receive = move |bytes: &[u8]| {
            if let [id, words @ ..] = &words_of(bytes)[..]
                && let Some(packing) =
                    packings.get(*id as usize).filter(|it| it.words as usize == words.len())
            {
                let message = DigestMessage { digest: DigestId(*id as u32), fields: packing.unpack(words) };
                let _ = sender.send(message);
            }
            0
        };

        let mut builder = RingBufferBuilder::new();
        builder.add(&map, receive).doing("open the ring of digests")?;
        let ring = builder.build().doing("open the ring of digests")?;
        Ok(Some(Self { ring, messages, map }))
    }

    /// What has arrived, waiting up to `timeout` if that is nothing.
    pub fn poll(&mut self, timeout: Duration) -> Result<Vec<DigestMessage>> {
        use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(self.map.as_fd(), PollFlags::POLLIN)], timeout) {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(error) => return Err(error).doing("wait for digests"),
        }

        match self.ring.consume_raw_n(MAX_MESSAGES) {
            error @ ..0 => Err(std::io::Error::from_raw_os_error(-error)).doing("read digests"),
            _ => Ok(self.messages.try_iter().collect()),
        }
    }
}

impl AsFd for DigestReader {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}
