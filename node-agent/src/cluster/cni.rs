//! The agent's end of the CNI plugin's socket. It answers once the new pod's pipelines are attached.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use p4k_cni::Settings;
use p4k_cni::protocol::{self, Attachment, HOLD_TIMEOUT, MAX_MESSAGE_BYTES, Reply, Request};
use p4k_plan::NamespaceSet;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{Instant, sleep, timeout};

use super::Options;
use crate::engine::{EngineStatus, Handle};

/// Shorter than the plugin waits, so that the pod's events have our reason.
const ADMISSION_TIMEOUT: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub fn listen(socket: &Path) -> anyhow::Result<UnixListener> {
    let bind = || {
        socket.parent().map(fs::create_dir_all).transpose()?;
        fs::remove_file(socket).ok();

        let listener = UnixListener::bind(socket)?;
        fs::set_permissions(socket, Permissions::from_mode(0o600)).map(|()| listener)
    };

    bind().with_context(|| format!("cannot listen on {}", socket.display()))
}

/// Says whose pods the plugin must hold.
pub fn settings(options: &Options, status: &EngineStatus) -> Settings {
    let (namespaces, all_namespaces_except) = match &status.reach {
        NamespaceSet::Only(selectable) => (&status.namespaces | selectable, None),
        NamespaceSet::AllExcept(excluded) => (status.namespaces.clone(), Some(excluded.clone())),
    };

    Settings {
        socket: options.cni_socket.clone(),
        own_namespace: options.namespace.clone(),
        namespaces,
        all_namespaces_except,
        boot_marker: options.cni_hold_all_after_boot.then(|| options.boot_marker()),
    }
}

pub async fn serve(listener: UnixListener, engine: Handle) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let answer = timeout(HOLD_TIMEOUT, answer(stream, engine.clone()));
                tokio::spawn(async {
                    if let Ok(Err(error)) = answer.await {
                        tracing::warn!("cannot answer the CNI plugin: {error:#}");
                    }
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept the CNI plugin's call");
                sleep(POLL_INTERVAL).await;
            }
        }
    }
}

async fn answer(mut stream: UnixStream, engine: Handle) -> anyhow::Result<()> {
    let mut line = Vec::new();
    BufReader::new((&mut stream).take(MAX_MESSAGE_BYTES)).read_until(b'\n', &mut line).await?;

    let outcome = match protocol::decode(&line) {
        Ok(Request::Add(attachment) | Request::Check(attachment)) => {
            wait_for_admission(Arc::new(attachment), &engine).await
        }
        // The pipelines stay until the veth goes, which netlink announces, so no last frame escapes them.
        Ok(Request::Del(_) | Request::Gc { .. }) => Ok(()),
        Err(error) => Err(anyhow::Error::new(error).context("the agent cannot read the request")),
    };

    let reply = match outcome {
        Ok(()) => Reply::Done,
        Err(error) => Reply::Failed { reason: format!("{error:#}") },
    };
    Ok(stream.write_all(&protocol::encode(&reply)?).await?)
}

async fn wait_for_admission(attachment: Arc<Attachment>, engine: &Handle) -> anyhow::Result<()> {
    let started = Instant::now();
    let to_register = attachment.clone();
    let veth = engine.call(move |engine| engine.register_attachment(&to_register)).await??;

    let pod = format!("{}/{}", attachment.pod.namespace, attachment.pod.name);
    loop {
        let attachment = attachment.clone();
        let veth = veth.clone();
        match engine.call_after_pass(move |engine| engine.admit(&attachment, veth.as_deref())).await? {
            Ok(()) => {
                tracing::debug!(pod, took = ?started.elapsed(), "let a pod start");
                return Ok(());
            }
            Err(reason) if started.elapsed() > ADMISSION_TIMEOUT => {
                tracing::warn!(pod, reason, "kept a pod from starting");
                anyhow::bail!(reason);
            }
            // The pauses grow, so that pods which wait long cost the engine little.
            Err(_) => sleep(POLL_INTERVAL.max(started.elapsed() / 20)).await,
        }
    }
}
