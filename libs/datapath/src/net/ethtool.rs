//! Reads and sets a device's offloads, by the names that `ethtool -K` knows.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use crate::bits::word;
use crate::error::{Doing, Result};

const GET_STRINGS: u32 = 0x1b;
const GET_SET_INFO: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const FEATURE_SET: u32 = 4;
const WORDS_PER_NAME: usize = 8;

#[derive(Clone, Debug)]
pub struct Feature {
    pub name: String,
    pub changeable: bool,
    pub requested: bool,
    pub active: bool,
}

#[derive(Debug)]
pub struct Ethtool {
    socket: OwnedFd,
    device: String,
    /// By bit number.
    names: Vec<String>,
}

impl Ethtool {
    /// For the device of this name in the calling thread's network namespace.
    pub fn open(device: &str) -> Result<Self> {
        let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)
            .doing("open a socket")?;

        let mut ethtool = Self { socket, device: device.into(), names: Vec::new() };
        ethtool.names = ethtool.read_names().doing(format_args!("list the offloads of {device}"))?;
        Ok(ethtool)
    }

    pub fn features(&self) -> Result<Vec<Feature>> {
        let blocks = self.names.len().div_ceil(32);
        let mut words = [vec![GET_FEATURES, blocks as u32], vec![0; 4 * blocks]].concat();
        // SAFETY: the kernel fills at most `blocks` blocks of four words after the header.
        unsafe { self.call(&mut words) }.doing(format_args!("read the offloads of {}", self.device))?;

        // A block describes 32 features, with a word each for available, requested, active and never changed.
        let mut features = Vec::new();
        for (bit, name) in self.names.iter().enumerate() {
            let block = &words[2 + 4 * (bit / 32)..];
            let is_set = |field: usize| block[field] >> (bit % 32) & 1 == 1;
            features.push(Feature {
                name: name.clone(),
                changeable: is_set(0),
                requested: is_set(1),
                active: is_set(2),
            });
        }
        Ok(features)
    }

    pub fn set(&self, changes: &[(String, bool)]) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }

        // A block has a word that says which of 32 features to change, and a word with their new values.
        let blocks = self.names.len().div_ceil(32);
        let mut words = [vec![SET_FEATURES, blocks as u32], vec![0; 2 * blocks]].concat();
        for (name, on) in changes {
            if let Some(bit) = self.names.iter().position(|known| known == name) {
                words[2 + 2 * (bit / 32)] |= 1 << (bit % 32);
                words[3 + 2 * (bit / 32)] |= u32::from(*on) << (bit % 32);
            }
        }

        // SAFETY: the kernel reads `blocks` blocks of two words after the header.
        unsafe { self.call(&mut words) }.doing(format_args!("set the offloads of {}", self.device))
    }

    fn read_names(&self) -> io::Result<Vec<String>> {
        let sets = (1u64 << FEATURE_SET).to_ne_bytes();
        let mut info = [GET_SET_INFO, 0, word(&sets, 0), word(&sets, 1), 0];
        // SAFETY: the kernel appends one word for the one set that is asked for.
        unsafe { self.call(&mut info) }?;

        let count = info[4];
        let mut words =
            [vec![GET_STRINGS, FEATURE_SET, count], vec![0; WORDS_PER_NAME * count as usize]].concat();
        // SAFETY: the kernel writes `count` names, a number that is fixed when it is built.
        unsafe { self.call(&mut words) }?;

        let name = |words: &[u32]| {
            words
                .iter()
                .flat_map(|word| word.to_ne_bytes())
                .take_while(|&byte| byte != 0)
                .map(char::from)
                .collect()
        };
        Ok(words[3..].chunks(WORDS_PER_NAME).map(name).collect())
    }

    /// # Safety
    /// `words` must be as long as its first word's command requires.
    unsafe fn call(&self, words: &mut [u32]) -> io::Result<()> {
        let mut ifr_name = [0; libc::IFNAMSIZ];
        for (to, from) in ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.device.bytes()) {
            *to = from as _;
        }

        let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() };
        let mut request = libc::ifreq { ifr_name, ifr_ifru };
        // SAFETY: `request` is valid, and the caller vouches for the buffer that it points to.
        let result = unsafe { libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}
