//! Reading and writing maps in bulk.

use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::time::Duration;
use std::{panic, thread};

use libbpf_rs::libbpf_sys::{BPF_F_MMAPABLE, bpf_map_create_opts};
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType};

use crate::error::{Doing, Result};

/// Hash maps refuse a batch that is smaller than a bucket; no bucket comes near this.
const READ_BATCH: u32 = 4096;

pub fn options() -> bpf_map_create_opts {
    bpf_map_create_opts { sz: size_of::<bpf_map_create_opts>() as _, ..Default::default() }
}

/// An array that holds `values`, which are `value_bytes` each.
pub fn array_of(name: &str, value_bytes: u32, values: &[u8], flags: u32) -> Result<MapHandle> {
    let count = (values.len() / value_bytes as usize) as u32;
    let options = bpf_map_create_opts { map_flags: flags, ..options() };
    let map = MapHandle::create(MapType::Array, Some(name), 4, value_bytes, count, &options)
        .doing(format_args!("create the map {name}"))?;

    let keys: Vec<_> = (0..count).flat_map(u32::to_ne_bytes).collect();
    write_batch(&map, &keys, values)?;
    Ok(map)
}

/// An array of one value, which a process can `mmap`.
pub fn memory(name: &str, bytes: u32) -> Result<MapHandle> {
    let options = bpf_map_create_opts { map_flags: BPF_F_MMAPABLE, ..options() };
    MapHandle::create(MapType::Array, Some(name), 4, bytes, 1, &options)
        .doing(format_args!("create the map {name}"))
}

pub fn open(path: &Path) -> Result<MapHandle> {
    MapHandle::from_pinned_path(path).doing(format_args!("open {}", path.display()))
}

pub fn read_all(map: &MapHandle) -> Result<impl Iterator<Item = (Vec<u8>, Vec<u8>)>> {
    map.lookup_batch(READ_BATCH.min(map.max_entries()), MapFlags::ANY, MapFlags::ANY)
        .doing(format_args!("read the map {}", map.name().display()))
}

pub fn write(map: &MapHandle, key: u32, value: &[u8]) -> Result<()> {
    map.update(&key.to_ne_bytes(), value, MapFlags::ANY)
        .doing(format_args!("write to the map {}", map.name().display()))
}

pub fn write_batch(map: &MapHandle, keys: &[u8], values: &[u8]) -> Result<()> {
    match (keys.len() / map.key_size() as usize) as u32 {
        0 => Ok(()),
        count => map
            .update_batch(keys, values, count, MapFlags::ANY, MapFlags::ANY)
            .doing(format_args!("write to the map {}", map.name().display())),
    }
}

/// Puts `inner` maps into a map of maps. The kernel does so at once and then waits for a grace period, which
/// is left to another thread.
pub fn write_maps(outer: &MapHandle, keys: Vec<u8>, inner: Vec<MapHandle>) -> Result<()> {
    let Some(last) = inner.last() else { return Ok(()) };
    let last_id = last.info().doing("identify a map")?.info.id.to_ne_bytes();
    let last_key = keys[keys.len() - outer.key_size() as usize..].to_vec();
    let target = MapHandle::try_from(outer).doing("duplicate a descriptor")?;

    let write = move || {
        let values: Vec<_> = inner.iter().flat_map(|map| map.as_fd().as_raw_fd().to_ne_bytes()).collect();
        write_batch(&target, &keys, &values)
    };
    let writer = thread::Builder::new().name("p4k-write".into()).spawn(write).doing("start a thread")?;

    // The batch is done once its last key shows the new map.
    while !writer.is_finished() {
        if outer.lookup(&last_key, MapFlags::ANY).is_ok_and(|found| found.is_some_and(|id| id == last_id)) {
            return Ok(());
        }
        thread::sleep(Duration::from_micros(100));
    }
    writer.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// Succeeds if the key is absent already.
pub fn delete(map: &MapHandle, key: &[u8]) -> Result<()> {
    match map.delete(key) {
        Err(error) if error.kind() == libbpf_rs::ErrorKind::NotFound => Ok(()),
        result => result.doing(format_args!("delete from the map {}", map.name().display())),
    }
}

/// Waits for an RCU grace period: returns once every BPF program that was running has finished.
///
/// The kernel waits for one after each write to a map of maps. Unlike `membarrier`, this works on tickless CPUs.
pub fn grace_period() -> Result<()> {
    let inner = array_of("p4k_grace", 4, &[0; 4], 0)?;
    let inner = inner.as_fd().as_raw_fd();
    let options = bpf_map_create_opts { inner_map_fd: inner as u32, ..options() };
    let outer = MapHandle::create(MapType::ArrayOfMaps, Some("p4k_grace"), 4, 4, 1, &options)
        .doing("create a map of maps")?;
    write(&outer, 0, &inner.to_ne_bytes())
}
