//! A client of the Kubernetes API, for work that cannot afford a `kubectl` process for each request.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

const TIMEOUT: Duration = Duration::from_secs(60);
const NOT_FOUND: u16 = 404;

/// Speaks plain HTTP to a `kubectl proxy`, which has the credentials and keeps the connection to the server.
pub struct Api {
    socket: PathBuf,
}

impl Api {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket }
    }

    /// The arguments of the `kubectl` that must run meanwhile.
    pub fn proxy_arguments(&self) -> [String; 2] {
        ["proxy".into(), format!("--unix-socket={}", self.socket.display())]
    }

    pub fn is_up(&self) -> bool {
        UnixStream::connect(&self.socket).is_ok()
    }

    /// Null if there is no such object.
    pub fn get(&self, path: &str) -> Result<Value> {
        match self.send("GET", path, "application/json", "")? {
            (NOT_FOUND, _) => Ok(Value::Null),
            response => parse(path, response),
        }
    }

    pub fn create(&self, collection: &str, object: &Value) -> Result<()> {
        parse(collection, self.send("POST", collection, "application/json", &object.to_string())?).map(drop)
    }

    pub fn patch(&self, path: &str, patch: &Value) -> Result<()> {
        parse(path, self.send("PATCH", path, "application/merge-patch+json", &patch.to_string())?).map(drop)
    }

    fn send(&self, method: &str, path: &str, content_type: &str, body: &str) -> Result<(u16, String)> {
        let mut stream = UnixStream::connect(&self.socket).context("cannot reach kubectl proxy")?;
        stream.set_read_timeout(Some(TIMEOUT))?;

        // In HTTP/1.0 the response has no chunks, and ends with the connection.
        let headers =
            format!("Host: localhost\r\nContent-Type: {content_type}\r\nContent-Length: {}", body.len());
        stream.write_all(format!("{method} {path} HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;

        let (head, body) = response.split_once("\r\n\r\n").context("the response has no body")?;
        let status = head.split(' ').nth(1).context("the response has no status")?.parse()?;
        Ok((status, body.into()))
    }
}

fn parse(path: &str, (status, body): (u16, String)) -> Result<Value> {
    ensure!((200..300).contains(&status), "{path} answered {status}: {body}");
    Ok(serde_json::from_str(&body)?)
}
