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

/// Some primary CNIs undo every edit of their file at once, and answering each would keep a CPU busy. After more
/// than `MAX_RAPID_EDITS` edits, each within this time of the last, the watcher backs off to the periodic check.
const RAPID_EDIT_WINDOW: Duration = Duration::from_secs(10);
const MAX_RAPID_EDITS: u32 = 5;

/// Keeps the plugin installed until it is dropped. Dropping it leaves the plugin in place.
#[derive(Debug)]
pub struct Watcher {
    /// Closing the pipe stops the thread.
    running: Option<(PipeWriter, JoinHandle<()>)>,
}

impl Installation {
    /// Installs the plugin and keeps it installed, on a thread of its own.
    ///
    /// `report` is called with the first outcome, each insertion, and each outcome that differs from the last.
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
    let mut last_edit = Instant::now();
    let mut rapid_edits = 0;

    loop {
        let repair = installation.repair(placement, matches!(last, Some(Ok(_))));
        let has_edited = repair.as_ref().is_ok_and(|repair| repair.has_edited);
        let outcome = repair.map(|repair| repair.chain);

        let summary = Some(outcome.as_ref().copied().map_err(ToString::to_string));
        if summary != last || matches!(outcome, Ok(Chain::Inserted)) {
            report(outcome);
        }
        last = summary;

        if has_edited {
            rapid_edits = if last_edit.elapsed() < RAPID_EDIT_WINDOW { rapid_edits + 1 } else { 1 };
            last_edit = Instant::now();
        }
        let is_backing_off = rapid_edits > MAX_RAPID_EDITS && last_edit.elapsed() < RAPID_EDIT_WINDOW;

        let mut sources = vec![PollFd::new(stopped.as_fd(), PollFlags::POLLIN)];
        if !is_backing_off {
            sources.push(PollFd::new(changes.as_fd(), PollFlags::POLLIN));
        }
        if poll(&mut sources, RECHECK_MILLISECONDS).is_ok() && sources[0].any() == Some(true) {
            return;
        }

        // The next repair reads the whole folder, so the events themselves are not needed.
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
