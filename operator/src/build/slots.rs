//! Shares the compile jobs among namespaces.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{AcquireError, Mutex, OwnedSemaphorePermit, Semaphore, SemaphorePermit};

/// A namespace gets one job fewer than there are, so its slow programs never hold up another's.
pub struct Slots {
    all: Semaphore,
    share: usize,
    namespaces: Mutex<HashMap<String, Weak<Semaphore>>>,
}

impl Slots {
    pub fn new(jobs: usize) -> Self {
        Self { all: Semaphore::new(jobs), share: jobs.saturating_sub(1).max(1), namespaces: Mutex::default() }
    }

    pub async fn acquire(
        &self,
        namespace: &str,
    ) -> Result<(OwnedSemaphorePermit, SemaphorePermit<'_>), AcquireError> {
        let share = {
            let mut namespaces = self.namespaces.lock().await;
            namespaces.retain(|_, share| share.strong_count() > 0);
            let share = namespaces
                .get(namespace)
                .and_then(Weak::upgrade)
                .unwrap_or_else(|| Semaphore::new(self.share).into());
            namespaces.insert(namespace.into(), Arc::downgrade(&share));
            share
        };
        Ok((share.acquire_owned().await?, self.all.acquire().await?))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_busy_namespace_leaves_a_job_for_the_others() {
        let slots = Slots::new(2);
        let slow = slots.acquire("a").await.unwrap();
        let mut queued = Box::pin(slots.acquire("a"));
        assert!((&mut queued).now_or_never().is_none());
        let other = slots.acquire("b").now_or_never().unwrap();
        assert!(slots.acquire("c").now_or_never().is_none());
        drop((slow, other));
        assert!(queued.now_or_never().is_some());
    }
}
