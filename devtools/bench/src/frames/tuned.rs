//! Builds and attaches the programs in `programs/large` that are tuned by hand. They look up in the very maps of a
//! running pipeline, through the functions that the compiler writes for its tables.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use libbpf_rs::{Link, MapCore, MapHandle, ObjectBuilder};
use p4k_artifact::Interface;
use p4k_bpf::{Clang, DEFAULT_STACK_BYTES};
use p4k_ir::hash::Crc;

/// `ifindexes` are those of ports 1 and 2.
pub fn source(body: &str, interface: &Interface, ifindexes: [u32; 2]) -> Result<String> {
    let mut source = p4k_backend::state::declarations(interface)?;
    for (name, meaning) in aliases(interface) {
        writeln!(source, "#define {name} {meaning}")?;
    }
    writeln!(source, "enum {{ PORT_1 = {}, PORT_2 = {} }};", ifindexes[0], ifindexes[1])?;

    Ok(source + &crc_tables() + include_str!("../../programs/large/tuned.h") + body)
}

pub fn compile(source: &str) -> Result<Vec<u8>> {
    Ok(Clang::from_environment().compile(source, DEFAULT_STACK_BYTES)?)
}

/// Gives the compiler's numbered functions the names of the P4 program, such as `routes_lookup`.
fn aliases(interface: &Interface) -> Vec<(String, String)> {
    let short = |name: &str| name.rsplit('.').next().unwrap_or(name).to_owned();
    let alias = |name: &str, prefix: String, function| {
        (format!("{}_{function}", short(name)), format!("{prefix}_{function}"))
    };
    let mut aliases = Vec::new();

    for (id, table) in interface.tables.iter().enumerate() {
        aliases
            .extend(["lookup", "match"].map(|function| alias(&table.name, format!("p4k_t{id}"), function)));
        for (number, action) in table.actions.iter().enumerate() {
            let name = format!("{}_{}", short(&table.name), short(&action.name));
            aliases.push(alias(&name, format!("p4k_t{id}_a{number}"), "params"));
            aliases.push((name, number.to_string()));
        }
    }

    aliases.extend(
        (0..).zip(&interface.counters).map(|(id, it)| alias(&it.name, format!("p4k_c{id}"), "count")),
    );
    aliases
        .extend((0..).zip(&interface.meters).map(|(id, it)| alias(&it.name, format!("p4k_m{id}"), "find")));
    aliases
        .extend((0..).zip(&interface.digests).map(|(id, it)| alias(&it.name, format!("p4k_d{id}"), "send")));
    aliases
}

/// Table n gives the effect of a byte that n more bytes follow.
fn crc_tables() -> String {
    let crc = Crc::Crc32;
    let entry = |later, byte| (0..later).fold(crc.update(0, byte), |register, _| crc.update(register, 0));
    let entries =
        (0..4).flat_map(|later| (0..=u8::MAX).map(move |byte| format!("{:#x},", entry(later, byte))));
    format!("static const u32 CRC32[4][256] = {{ {} }};\n", entries.collect::<String>())
}

/// The program runs for as long as the link is kept, on the tables of the pipeline that was loaded last.
pub fn attach(object: &[u8], ifindex: u32) -> Result<Link> {
    let running = newest_open_maps()?;
    let mut open = ObjectBuilder::default().open_memory(object)?;
    for mut map in open.maps_mut() {
        if let Some(handle) = running.get(map.name().to_string_lossy().trim_start_matches(".bss.")) {
            map.reuse_fd(handle.as_fd())?;
        }
    }

    let loaded = open.load()?;
    let program = loaded.progs_mut().next().context("the object has no program")?;
    Ok(program.attach_xdp(ifindex as i32)?)
}

/// The maps that this process has open, and of those with one name the newest.
fn newest_open_maps() -> Result<BTreeMap<String, MapHandle>> {
    let descriptors =
        fs::read_dir("/proc/self/fdinfo")?.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    let map_id =
        |info: String| info.lines().find_map(|line| line.strip_prefix("map_id:")?.trim().parse().ok());
    let mut ids: Vec<u32> = descriptors.filter_map(map_id).collect();
    ids.sort_unstable();

    let maps = ids.into_iter().filter_map(|id| MapHandle::from_map_id(id).ok());
    Ok(maps.map(|map| (map.name().to_string_lossy().into_owned(), map)).collect())
}
