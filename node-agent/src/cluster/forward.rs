//! Passes a watch's changes on, in a task of its own.

use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::task::JoinHandle;

/// The watch ends when this is dropped.
pub struct Forwarder(JoinHandle<()>);

impl Forwarder {
    /// Returns once `send` has been given the first change, which is the whole list.
    pub async fn start<T: Send + 'static>(
        mut changes: BoxStream<'static, T>,
        send: impl Fn(T) + Send + 'static,
    ) -> Self {
        if let Some(list) = changes.next().await {
            send(list);
        }

        Self(tokio::spawn(async move {
            while let Some(change) = changes.next().await {
                send(change);
            }
        }))
    }

    /// Returns once nothing more will be sent.
    pub async fn stop(mut self) {
        self.0.abort();
        (&mut self.0).await.ok();
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        self.0.abort();
    }
}
