//! The calls that libbpf-rs does not wrap, or wraps only for objects that are still open.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::{null, null_mut};

use libbpf_rs::libbpf_sys as bpf;

use crate::abi::Hook;

/// The kernel attaches at most this many programs to a tcx hook, and lets a program use this many maps.
const MAX_IDS: usize = 64;

/// Both libbpf and `syscall` set `errno` when they return a negative number.
fn checked(result: impl Into<i64>) -> io::Result<i32> {
    let result = result.into();
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// # Safety
/// `result` must come straight from a call that returns a new descriptor or an error.
unsafe fn descriptor(result: impl Into<i64>) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches that nothing else owns it.
    checked(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}

fn attach_type(hook: Hook) -> u32 {
    match hook {
        Hook::Xdp => bpf::BPF_XDP,
        Hook::Ingress => bpf::BPF_TCX_INGRESS,
        Hook::Egress => bpf::BPF_TCX_EGRESS,
    }
}

/// Attaches in the driver for XDP, and ahead of all other programs for tcx.
pub fn create_link(program: BorrowedFd, interface: u32, hook: Hook) -> io::Result<OwnedFd> {
    let options = bpf::bpf_link_create_opts {
        sz: size_of::<bpf::bpf_link_create_opts>() as _,
        flags: if hook == Hook::Xdp { bpf::XDP_FLAGS_DRV_MODE } else { bpf::BPF_F_BEFORE },
        ..Default::default()
    };
    // SAFETY: `options` outlives the call, which returns a new descriptor.
    unsafe {
        descriptor(bpf::bpf_link_create(program.as_raw_fd(), interface as i32, attach_type(hook), &options))
    }
}

pub fn update_link(link: BorrowedFd, program: BorrowedFd) -> io::Result<()> {
    // SAFETY: the options may be null.
    checked(unsafe { bpf::bpf_link_update(link.as_raw_fd(), program.as_raw_fd(), null()) }).map(drop)
}

/// Detaches at once. Removing the last pin would also detach, but only some time later.
pub fn detach_link(link: BorrowedFd) -> io::Result<()> {
    // SAFETY: no memory is passed.
    checked(unsafe { bpf::bpf_link_detach(link.as_raw_fd()) }).map(drop)
}

pub fn link_by_id(id: u32) -> io::Result<OwnedFd> {
    // SAFETY: the call returns a new descriptor.
    unsafe { descriptor(bpf::bpf_link_get_fd_by_id(id)) }
}

/// The ids of all links of the machine.
pub fn link_ids() -> impl Iterator<Item = u32> {
    let after = |id: &u32| {
        let mut next = 0;
        // SAFETY: `next` is valid for the write.
        checked(unsafe { bpf::bpf_link_get_next_id(*id, &mut next) }).ok().map(|_| next)
    };
    std::iter::successors(after(&0), after)
}

pub struct LinkInfo {
    pub program: u32,
    /// Zero once the interface is gone, and for links of other kinds.
    pub interface: u32,
}

pub fn link_info(link: BorrowedFd) -> io::Result<LinkInfo> {
    let mut info = bpf::bpf_link_info::default();
    let mut length = size_of_val(&info) as u32;
    // SAFETY: `info` has `length` bytes.
    checked(unsafe { bpf::bpf_link_get_info_by_fd(link.as_raw_fd(), &mut info, &mut length) })?;

    let interface = match info.type_ {
        // SAFETY: the type says which member of the union is set.
        bpf::BPF_LINK_TYPE_XDP => unsafe { info.__bindgen_anon_1.xdp.ifindex },
        // SAFETY: as above.
        bpf::BPF_LINK_TYPE_TCX => unsafe { info.__bindgen_anon_1.tcx.ifindex },
        _ => 0,
    };
    Ok(LinkInfo { program: info.prog_id, interface })
}

/// The ids of a program that is attached to a tcx hook, and of its link.
pub struct TcxEntry {
    pub program: u32,
    pub link: u32,
}

/// All that is attached to a tcx hook, in order.
pub fn tcx_programs(interface: u32, hook: Hook) -> io::Result<Vec<TcxEntry>> {
    let mut programs = [0; MAX_IDS];
    let mut links = [0; MAX_IDS];
    let mut options = bpf::bpf_prog_query_opts {
        sz: size_of::<bpf::bpf_prog_query_opts>() as _,
        prog_ids: programs.as_mut_ptr(),
        link_ids: links.as_mut_ptr(),
        ..Default::default()
    };
    options.__bindgen_anon_1.count = MAX_IDS as u32;

    // SAFETY: both arrays have `count` elements.
    checked(unsafe { bpf::bpf_prog_query_opts(interface as i32, attach_type(hook), &mut options) })?;

    let entries = programs.into_iter().zip(links).map(|(program, link)| TcxEntry { program, link });
    Ok(entries.take_while(|entry| entry.program != 0).collect())
}

pub fn maps_of_program(program: BorrowedFd) -> io::Result<Vec<u32>> {
    let mut ids = [0u32; MAX_IDS];
    let mut info = bpf::bpf_prog_info {
        nr_map_ids: MAX_IDS as u32,
        map_ids: ids.as_mut_ptr() as u64,
        ..Default::default()
    };
    let mut length = size_of_val(&info) as u32;

    // SAFETY: `info` has `length` bytes, and `ids` has `nr_map_ids` elements.
    checked(unsafe { bpf::bpf_prog_get_info_by_fd(program.as_raw_fd(), &mut info, &mut length) })?;
    Ok(ids.into_iter().take_while(|&id| id != 0).collect())
}

pub fn pin(object: BorrowedFd, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: `path` is a C string that outlives the call.
    checked(unsafe { bpf::bpf_obj_pin(object.as_raw_fd(), path.as_ptr()) }).map(drop)
}

pub fn pinned(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: `path` is a C string that outlives the call, which returns a new descriptor.
    unsafe { descriptor(bpf::bpf_obj_get(path.as_ptr())) }
}

pub fn load_instructions(kind: bpf::bpf_prog_type, instructions: &[bpf::bpf_insn]) -> io::Result<OwnedFd> {
    let name = c"p4k_plain".as_ptr();
    let licence = c"GPL".as_ptr();
    let first = instructions.as_ptr();
    let count = instructions.len() as _;

    // SAFETY: the strings are static, the slice has `count` elements, and the options may be null.
    unsafe { descriptor(bpf::bpf_prog_load(kind, name, licence, first, count, null_mut())) }
}

/// Creates a BPF file system that is mounted nowhere, and returns its mount.
pub fn detached_bpffs() -> io::Result<OwnedFd> {
    const CLOSE_ON_EXEC: u32 = 1;
    const FSCONFIG_CMD_CREATE: u32 = 6;

    // SAFETY: the name is a static C string, and the call returns a new descriptor.
    let context = unsafe { descriptor(libc::syscall(libc::SYS_fsopen, c"bpf".as_ptr(), CLOSE_ON_EXEC)) }?;

    let context = context.as_raw_fd();
    let nothing = null::<u8>();
    // SAFETY: this command takes no key and no value.
    checked(unsafe { libc::syscall(libc::SYS_fsconfig, context, FSCONFIG_CMD_CREATE, nothing, nothing, 0) })?;

    // SAFETY: no memory is passed, and the call returns a new descriptor.
    unsafe { descriptor(libc::syscall(libc::SYS_fsmount, context, CLOSE_ON_EXEC, 0)) }
}
