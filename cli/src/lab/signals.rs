//! Receives signals as events, with whether the terminal sent them.

use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

const ENDING: [Signal; 4] = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];

pub struct Signals(SignalFd);

#[derive(Clone, Copy)]
pub struct Caught {
    pub signal: Signal,
    /// Such as Ctrl-C. The terminal has then sent it to the lab's command too, which decides whether it ends.
    pub is_from_keyboard: bool,
}

impl Signals {
    /// Holds back the signals that end a process, and `others`, in this thread and those that it starts.
    pub fn block(others: &[Signal]) -> nix::Result<Self> {
        let set: SigSet = ENDING.iter().chain(others).copied().collect();
        set.thread_block()?;
        SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC).map(Self)
    }

    /// `None` if none has come within the timeout.
    pub fn next(&self, timeout: Option<Duration>) -> nix::Result<Option<Caught>> {
        let timeout = timeout.and_then(|time| time.try_into().ok()).unwrap_or(PollTimeout::NONE);
        match poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], timeout) {
            Ok(0) | Err(Errno::EINTR) => return Ok(None),
            outcome => outcome?,
        };

        let Some(info) = self.0.read_signal()? else { return Ok(None) };
        let signal = Signal::try_from(info.ssi_signo as i32)?;
        let is_key = matches!(signal, Signal::SIGINT | Signal::SIGQUIT);
        Ok(Some(Caught { signal, is_from_keyboard: is_key && info.ssi_code == nix::libc::SI_KERNEL }))
    }
}

/// A child would otherwise inherit the blocked signals.
pub fn unblock_in(command: &mut Command) -> &mut Command {
    // SAFETY: setting the signal mask is async-signal-safe, and nothing here allocates.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) }
}

/// As a shell reports a process that the signal has ended.
pub fn exit_code(signal: Signal) -> u8 {
    128 + signal as u8
}
