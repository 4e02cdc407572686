//! Puts the plugin back whenever the primary CNI rewrites its configuration.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

use crate::Placement;
use crate::install::{Chain, InstallError, Installation, failed};

/// Covers what inotify misses, such as a change behind a symbolic link or a deleted plugin.
const RECHECK_MILLISECONDS: u16 = 5000;

/// A primary CNI that undoes each insertion this soon is defending its file, and a fight would take a CPU.
const FIGHT: Duration = Duration::from_secs(10);
const ROUNDS_BEFORE_RESTING: u32 = 5;

/// Keeps the plugin installed until it is dropped. Dropping it leaves the plugin in place.
#[derive(Debug)]
pub struct Watcher {
    running: Option<(PipeWriter, JoinHandle<()>)>,
}

impl Installation {
    /// Installs the plugin and keeps it installed, on a thread of its own.
    ///
    /// `report` hears of the first outcome, of each insertion, and of each outcome that differs from the last.
    pub fn watch(
        &self,
        report: impl FnMut(Result<Chain, InstallError>) + Send + 'static,
    ) -> Result<Watcher, InstallError> {
        self.watch_in(Placement::default(), report)
    }

    /// Like [`Self::watch`], in the best place that `placement` allows.
    pub fn watch_in(
        &self,
        placement: Placement,
        report: impl FnMut(Result<Chain, InstallError>) + Send + 'static,
    ) -> Result<Watcher, InstallError> {
        let start = || -> io::Result<Watcher> {
            let changes = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK)?;
            let events = AddWatchFlags::IN_CLOSE_WRITE | AddWatchFlags::IN_MOVE | AddWatchFlags::IN_DELETE;
            changes.add_watch(&self.conf_dir, events)?;
            let (stopped, stop) = io::pipe()?;
            let installation = self.clone();
            let thread = thread::Builder::new()
                .name("cni-watch".into())
                .spawn(move || keep_installed(&installation, placement, &changes, &stopped, report))?;
            Ok(Watcher { running: Some((stop, thread)) })
        };
        start().map_err(failed("watch", &self.conf_dir))
    }
}

fn keep_installed(
    installation: &Installation,
    placement: Placement,
    changes: &Inotify,
    stopped: &PipeReader,
    mut report: impl FnMut(Result<Chain, InstallError>),
) {
    let mut last: Option<Result<Chain, String>> = None;
    let (mut inserted, mut rounds) = (Instant::now(), 0);
    loop {
        let repair = installation.repair(placement, matches!(last, Some(Ok(_))));
        let has_edited = repair.as_ref().is_ok_and(|repair| repair.has_edited);
        let outcome = repair.map(|repair| repair.chain);

        let summary = Some(outcome.as_ref().copied().map_err(ToString::to_string));
        if summary != last || matches!(outcome, Ok(Chain::Inserted)) {
            report(outcome);
        }
        if has_edited {
            rounds = if inserted.elapsed() < FIGHT { rounds + 1 } else { 1 };
            inserted = Instant::now();
        }
        let rests = rounds > ROUNDS_BEFORE_RESTING && inserted.elapsed() < FIGHT;
        last = summary;

        let mut sources = [stopped.as_fd(), changes.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if poll(&mut sources[..if rests { 1 } else { 2 }], RECHECK_MILLISECONDS).is_ok()
            && sources[0].any() == Some(true)
        {
            return;
        }
        while changes.read_events().is_ok() {}
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            // A panic in `report` has been printed already.
            let _ = thread.join();
        }
    }
}
