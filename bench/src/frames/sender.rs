//! Sends frames from a packet socket. A veth takes each one all its way before the call goes on.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use p4k_datapath::sandbox::Tap;

use super::Traffic;

/// Fewer than a veth's ring holds, in case the kernel puts their handling off.
const BATCH: usize = 64;

pub struct Sender {
    socket: Tap,
    traffic: Arc<Traffic>,
}

impl Sender {
    pub fn open(interface: &str, traffic: Arc<Traffic>) -> Result<Self> {
        Ok(Self { socket: Tap::open(interface)?, traffic })
    }

    pub fn len(&self) -> usize {
        self.traffic.frames.len()
    }

    pub fn send(&self, times: usize) -> Result<()> {
        (0..times).try_for_each(|_| self.send_frames(&self.traffic.frames))
    }

    pub fn send_frames(&self, mut frames: &[Vec<u8>]) -> Result<()> {
        while !frames.is_empty() {
            let buffer = |frame: &Vec<u8>| libc::iovec {
                iov_base: frame.as_ptr().cast_mut().cast(),
                iov_len: frame.len(),
            };
            let mut buffers: Vec<_> = frames.iter().take(BATCH).map(buffer).collect();
            // SAFETY: a plain C structure, for which zeroes are valid.
            let mut messages = vec![unsafe { std::mem::zeroed::<libc::mmsghdr>() }; buffers.len()];
            for (message, buffer) in messages.iter_mut().zip(&mut buffers) {
                (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (buffer, 1);
            }
            let socket = self.socket.as_fd().as_raw_fd();
            // SAFETY: each message points to one frame, which outlives the call and is only read.
            let sent = unsafe { libc::sendmmsg(socket, messages.as_mut_ptr(), messages.len() as u32, 0) };
            match usize::try_from(sent) {
                Ok(sent) => frames = &frames[sent..],
                Err(_) if nix::Error::last() == nix::Error::ENOBUFS => std::thread::yield_now(),
                Err(_) => return Err(io::Error::last_os_error()).context("cannot send frames"),
            }
        }
        Ok(())
    }
}

/// Keeps the thread, and so the programs that its frames meet, on one CPU.
pub struct Pinned(CpuSet);

impl Pinned {
    pub fn to_one_cpu() -> Result<Self> {
        let (before, mut one) = (sched_getaffinity(Pid::from_raw(0))?, CpuSet::new());
        one.set(nix::sched::sched_getcpu()?)?;
        sched_setaffinity(Pid::from_raw(0), &one)?;
        Ok(Self(before))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = sched_setaffinity(Pid::from_raw(0), &self.0);
    }
}
