//! Opens and loads BPF objects, and explains a refusal.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::CStr;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Once;

use libbpf_rs::{AsRawLibbpf, MapCore, MapHandle, Object, ObjectBuilder, OpenObject, PrintLevel, libbpf_sys};
use p4k_artifact::layout::IndexFormat;

use super::{fields, sys};
use crate::abi::{self, Config, Role};
use crate::error::{Doing, Error, Result};

/// The size of the buffer for the verifier's log. Of a longer log, recent kernels keep the end.
const LOG_BYTES: usize = 16 << 20;

thread_local! {
    /// libbpf's errors are bare numbers; its warnings name the map or program at fault.
    static LAST_WARNINGS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

pub type Maps = BTreeMap<String, MapHandle>;

/// Sends libbpf's warnings to the debug log, and keeps the first and the latest in `LAST_WARNINGS`.
fn capture_warnings() {
    static CAPTURE: Once = Once::new();
    CAPTURE.call_once(|| {
        libbpf_rs::set_print(Some((PrintLevel::Warn, |_, line| {
            tracing::debug!("{}", line.trim_end());
            LAST_WARNINGS.with_borrow_mut(|lines| {
                lines.truncate(1);
                lines.push(line);
            });
        })));
    });
}

/// Opens `object` so as to load only the programs in `wanted`.
pub fn open(object: &[u8], config: Config, wanted: &[&str]) -> Result<OpenObject> {
    capture_warnings();

    let object = fields::resolve(object);
    let mut open = ObjectBuilder::default().open_memory(&object).doing("open the BPF object")?;
    for mut program in open.progs_mut() {
        program.set_autoload(wanted.iter().any(|name| program.name() == *name));
    }

    let cpus = libbpf_rs::num_possible_cpus().doing("count the CPUs")? as u32;
    for mut map in open.maps_mut() {
        let name = map.name().to_string_lossy();
        if name.ends_with(Config::SECTION) {
            map.set_initial_value(&config.encode()).doing("configure the BPF object")?;
        } else if name == "p4k_tickets" || name == "p4k_handover" && wanted.contains(&abi::XDP_PROGRAM) {
            map.set_max_entries(abi::TICKETS_PER_CPU * cpus).doing(format_args!("size the map {name}"))?;
        } else if name == "p4k_stashes" {
            map.set_max_entries(abi::STASHES_PER_CPU * cpus).doing(format_args!("size the map {name}"))?;
        }
    }
    Ok(open)
}

/// Tells a pipeline's programs their role. An object of format 1 has none.
pub fn set_role(open: &mut OpenObject, role: Role) -> Result<()> {
    let section = open.maps_mut().find(|map| map.name().to_string_lossy().ends_with(Role::SECTION));
    section.map_or(Ok(()), |mut map| map.set_initial_value(&role.encode()).doing("configure the BPF object"))
}

/// The indexes that the object's programs search; see `p4k_index_format` in `table.h`.
pub fn index_format(open: &OpenObject) -> IndexFormat {
    let is_editable = open.maps().any(|map| map.name().to_string_lossy().ends_with(".rodata.indexes"));
    if is_editable { IndexFormat::Editable } else { IndexFormat::Frozen }
}

/// Has the object use `map` in place of its own of that name.
pub fn share(open: &mut OpenObject, name: &str, map: &MapHandle) -> Result<()> {
    share_if_present(open, name, map)?.then_some(()).ok_or_else(|| Error::Lacks(format!("map {name}")))
}

/// Like [`share`], for a map that not every object has. Returns whether this one does.
pub fn share_if_present(open: &mut OpenObject, name: &str, map: &MapHandle) -> Result<bool> {
    // libbpf cuts the names of `.bss` sections to the length that the kernel keeps.
    let cut = name.get(..libbpf_sys::BPF_OBJ_NAME_LEN as usize - 1).unwrap_or(name);
    match open.maps_mut().find(|own| own.name() == name || own.name() == cut) {
        Some(mut own) => own.reuse_fd(map.as_fd()).doing(format_args!("share the map {name}")).map(|()| true),
        None => Ok(false),
    }
}

pub fn load(mut open: OpenObject) -> Result<Loaded> {
    let mut logs = Vec::new();
    for program in open.progs_mut().filter(|program| program.autoload()) {
        // Zeroing all of it would take longer than loading a small program does.
        let mut log = Vec::with_capacity(LOG_BYTES);
        log.push(0u8);

        let handle = program.as_libbpf_object().as_ptr();
        let buffer = log.as_mut_ptr().cast();
        // SAFETY: the buffer has this size, and libbpf writes to it only within `load`, which `logs` outlives.
        unsafe { libbpf_sys::bpf_program__set_log_buf(handle, buffer, LOG_BYTES as _) };
        logs.push((program.name().to_string_lossy().into_owned(), log));
    }

    LAST_WARNINGS.take();
    let result = open.load();
    if result.is_err()
        && let Some((program, log)) = logs.into_iter().find(|(_, log)| log[0] != 0)
    {
        // SAFETY: the kernel and libbpf end what they write there with a zero, within the buffer.
        let log = unsafe { CStr::from_ptr(log.as_ptr().cast()) }.to_string_lossy().into_owned();
        return Err(Error::Rejected { program, summary: summarise(&log), log });
    }

    let action = match LAST_WARNINGS.take().first() {
        Some(warning) => format!("load the BPF object ({})", warning.trim().trim_start_matches("libbpf: ")),
        None => "load the BPF object".into(),
    };
    result.map(Loaded).doing(action)
}

pub struct Loaded(Object);

impl Loaded {
    pub fn program(&self, name: &str) -> Result<OwnedFd> {
        let program = self.0.progs().find(|program| program.name() == name && program.autoload());
        let program = program.ok_or_else(|| Error::Lacks(format!("program {name}")))?;
        program.as_fd().try_clone_to_owned().doing("duplicate a descriptor")
    }

    /// Pins each map that `wanted` accepts under its name. Those of data sections are never pinned.
    pub fn pin_maps(&self, folder: &Path, wanted: impl Fn(&str) -> bool) -> Result<()> {
        for map in self.0.maps() {
            let name = map.name().to_string_lossy();
            if !name.contains(['.', '/']) && wanted(&name) {
                sys::pin(map.as_fd(), &folder.join(&*name)).doing(format_args!("pin the map {name}"))?;
            }
        }
        Ok(())
    }
}

/// The verifier's reason for a rejection: what it wrote after the last instruction, without its statistics.
fn summarise(log: &str) -> String {
    const STATISTICS: [&str; 3] = ["processed ", "verification time", "stack depth"];
    let is_trace = |line: &str| {
        line.starts_with("; ")
            || line.split_once(": ").is_some_and(|(number, _)| number.parse::<u32>().is_ok())
    };

    let lines = log.lines().rev().filter(|line| !STATISTICS.iter().any(|start| line.starts_with(start)));
    let mut reason: Vec<_> = lines.take_while(|line| !is_trace(line)).take(3).collect();
    reason.reverse();

    if reason.is_empty() { "see its log".into() } else { reason.join("; ") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_is_the_verdict_alone() {
        let log = "0: R1=ctx() R10=fp0\n; return *p;\n1: (71) r0 = *(u8 *)(r1 +0)\n\
                   invalid access to packet, off=0 size=1\nR1 offset is outside of the packet\n\
                   processed 2 insns (limit 1000000)\n";
        assert_eq!(
            summarise(log),
            "invalid access to packet, off=0 size=1; R1 offset is outside of the packet"
        );
    }
}
