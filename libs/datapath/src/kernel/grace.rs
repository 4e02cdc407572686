//! Counts RCU grace periods, which pass in the background.

use std::thread::{self, JoinHandle};

use super::grace_period;
use crate::error::Result;

/// The number of a grace period. The default is one that has always ended.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Grace(u64);

#[derive(Default)]
pub struct GraceClock {
    begun: Grace,
    ended: Grace,
    /// Waits for the period that was begun last.
    waiter: Option<JoinHandle<Result<()>>>,
}

impl GraceClock {
    /// The first period that no program which is running now can outlast.
    pub fn next(&self) -> Grace {
        Grace(self.begun.0 + 1)
    }

    pub fn has_ended(&self, grace: Grace) -> bool {
        grace <= self.ended
    }

    /// Notices whether the period in the background has ended.
    pub fn poll(&mut self) {
        if let Some(waiter) = self.waiter.take_if(|waiter| waiter.is_finished())
            && matches!(waiter.join(), Ok(Ok(())))
        {
            self.ended = self.begun;
        }
    }

    /// Begins a period in the background, unless one is under way.
    pub fn begin(&mut self) {
        if self.waiter.is_none() {
            self.begun = self.next();
            self.waiter = thread::Builder::new().name("p4k-grace".into()).spawn(grace_period).ok();
        }
    }

    /// Returns once `grace` has ended.
    pub fn wait_for(&mut self, grace: Grace) -> Result<()> {
        if !self.has_ended(grace)
            && grace <= self.begun
            && let Some(waiter) = self.waiter.take()
            && matches!(waiter.join(), Ok(Ok(())))
        {
            self.ended = self.begun;
        }

        if !self.has_ended(grace) {
            grace_period()?;
            self.waiter = None;
            self.begun = self.next();
            self.ended = self.begun;
        }
        Ok(())
    }
}
