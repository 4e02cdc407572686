//! Stands in for the public page that the Networking group fetches before each of its specs.
//!
//! It poses as an HTTP proxy, so the page's name is never looked up. It answers by itself, and forwards nothing.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

/// On the control plane's own loopback interface.
pub const ADDRESS: &str = "127.0.0.1:3128";

/// The variables that send a Go program's plain HTTP here, unless it is for a node, a pod or a Service.
pub fn environment() -> [(&'static str, String); 2] {
    [("HTTP_PROXY", format!("http://{ADDRESS}")), ("NO_PROXY", "192.0.2.0/24,10.0.0.0/8".into())]
}

pub fn serve(listener: &TcpListener) {
    for stream in listener.incoming().flatten() {
        // The spec that gets no answer reports it.
        let _ = answer(&stream);
    }
}

fn answer(mut stream: &TcpStream) -> io::Result<()> {
    for header in BufReader::new(stream).lines() {
        if header?.is_empty() {
            break;
        }
    }
    stream.write_all(b"HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n")
}
