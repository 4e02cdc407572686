//! Shares the compile jobs among namespaces.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{AcquireError, Mutex, OwnedSemaphorePermit, Semaphore, SemaphorePermit};

/// A namespace gets one job fewer than there are, so its slow programs never hold up another's.
pub struct JobSlots {
    all: Semaphore,
    jobs_per_namespace: usize,
    /// A namespace's semaphore lives only while one of its builds holds it or waits for it.
    namespaces: Mutex<HashMap<String, Weak<Semaphore>>>,
}

/// The right to run one compilation, until it is dropped.
pub struct JobSlot<'a> {
    _in_namespace: OwnedSemaphorePermit,
    _overall: SemaphorePermit<'a>,
}

impl JobSlots {
    pub fn new(jobs: usize) -> Self {
        Self {
            all: Semaphore::new(jobs),
            jobs_per_namespace: jobs.saturating_sub(1).max(1),
            namespaces: Mutex::default(),
        }
    }

    pub async fn acquire(&self, namespace: &str) -> Result<JobSlot<'_>, AcquireError> {
        let in_namespace = self.semaphore_of(namespace).await.acquire_owned().await?;
        let overall = self.all.acquire().await?;

        Ok(JobSlot { _in_namespace: in_namespace, _overall: overall })
    }

    async fn semaphore_of(&self, namespace: &str) -> Arc<Semaphore> {
        let mut namespaces = self.namespaces.lock().await;
        namespaces.retain(|_, semaphore| semaphore.strong_count() > 0);

        if let Some(semaphore) = namespaces.get(namespace).and_then(Weak::upgrade) {
            return semaphore;
        }

        let semaphore = Arc::new(Semaphore::new(self.jobs_per_namespace));
        namespaces.insert(namespace.into(), Arc::downgrade(&semaphore));
        semaphore
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_busy_namespace_leaves_a_job_for_the_others() {
        let slots = JobSlots::new(2);
        let slow = slots.acquire("a").await.unwrap();
        let mut queued = Box::pin(slots.acquire("a"));
        assert!((&mut queued).now_or_never().is_none());

        let other = slots.acquire("b").now_or_never().unwrap();
        assert!(slots.acquire("c").now_or_never().is_none());

        drop((slow, other));
        assert!(queued.now_or_never().is_some());
    }
}
