//! Mounts the BPF file system on a node that has none, as kind's nodes and those without systemd do not.

use std::path::Path;

use anyhow::Context;
use nix::mount::{MsFlags, mount};

const MOUNT_POINT: &str = "/sys/fs/bpf";

/// Leaves alone a file system that is there, since another one on top would hide its pins.
pub fn mount_bpffs() -> anyhow::Result<()> {
    if p4k_datapath::is_bpffs(Path::new(MOUNT_POINT)) {
        return Ok(());
    }

    // As systemd mounts it.
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(Some("bpf"), MOUNT_POINT, Some("bpf"), flags, Some("mode=0700"))
        .with_context(|| format!("cannot mount a BPF file system at {MOUNT_POINT}"))?;

    tracing::info!("mounted a BPF file system at {MOUNT_POINT}");
    Ok(())
}
