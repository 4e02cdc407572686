//! A `P4K_ARRAY`: a map of one value, which programs address directly.

use std::os::fd::AsFd;
use std::path::Path;

use libbpf_rs::{MapCore, MapHandle, OpenObject};

use super::memory::{self, MappedWords};
use super::{loader, maps, sys};
use crate::error::{Doing, Result};

#[derive(Debug)]
pub struct WordArray {
    name: &'static str,
    map: MapHandle,
}

impl WordArray {
    pub fn create(name: &'static str, count: u32) -> Result<Self> {
        Ok(Self { name, map: maps::memory(name, count * 8)? })
    }

    pub fn open(folder: &Path, name: &'static str) -> Result<Self> {
        Ok(Self { name, map: maps::open(&folder.join(name))? })
    }

    pub fn pin(&self, folder: &Path) -> Result<()> {
        sys::pin(self.map.as_fd(), &folder.join(self.name)).doing(format_args!("pin the map {}", self.name))
    }

    /// Has the object use these words when it is loaded.
    pub fn bind(&self, object: &mut OpenObject) -> Result<()> {
        loader::share(object, &format!(".bss.{}", self.name), &self.map)
    }

    /// Like [`Self::bind`], for words that not every object has.
    pub fn bind_if_present(&self, object: &mut OpenObject) -> Result<()> {
        loader::share_if_present(object, &format!(".bss.{}", self.name), &self.map).map(drop)
    }

    pub fn map(&self) -> &MapHandle {
        &self.map
    }

    pub fn read_all(&self) -> Result<Vec<u64>> {
        Ok(memory::load(&self.window(0, self.map.value_size() as usize / 8)?))
    }

    /// Stores each word atomically, from the last to the first. A program that sees the new first word sees all.
    pub fn write(&self, first: u32, words: &[u64]) -> Result<()> {
        let window = self.window(first as usize, words.len())?;
        for (word, &value) in window.iter().zip(words).rev() {
            word.store(value, std::sync::atomic::Ordering::SeqCst);
        }
        Ok(())
    }

    fn window(&self, first: usize, count: usize) -> Result<MappedWords> {
        MappedWords::map(self.map.as_fd(), first * 8, count * 8).doing(format_args!("map {}", self.name))
    }
}
