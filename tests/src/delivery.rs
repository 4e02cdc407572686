//! Resources and probes for `programs/delivery.p4`, which delivers frames in every way that p4k knows.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::{Value, json};

use crate::gate::resource;
use crate::wait::WAIT_LIMIT;
use crate::{repository, run};

const SOURCE: &str = include_str!("../programs/delivery.p4");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
/// How the pipeline `sender` delivers a datagram. The datagram's destination port chooses it.
pub enum Way {
    Stack,
    Send,
    Clone,
    Flood,
    Link,
    /// By the program of [`redirect_object`].
    Redirect,
    /// Sent on from the port that it was arriving at.
    Divert,
}

impl Way {
    pub const MATRIX: [Self; 6] =
        [Self::Stack, Self::Send, Self::Clone, Self::Flood, Self::Link, Self::Redirect];

    /// The UDP port for this way that the firewall allows.
    pub fn open(self) -> u16 {
        0x7000 | (self as u16) << 4
    }

    /// The UDP port for this way that the firewall refuses.
    pub fn closed(self) -> u16 {
        self.open() | 1
    }

    /// An open port, which the sender rewrites into a closed one.
    pub fn disguised(self) -> u16 {
        self.open() | 2
    }
}

/// The P4Pipeline `firewall`.
pub fn firewall(mode: &str, ports: Value) -> Value {
    let source = json!({"inline": SOURCE, "defines": {"FIREWALL": 1}});
    resource("P4Pipeline", "firewall", json!({"source": source, "mode": mode, "ports": ports}))
}

/// The P4Pipeline `sender` and its CloneSession. It delivers to `receiver` what comes from `sources`.
pub fn sender(mode: &str, mut receiver: Value, sources: &[Value]) -> [Value; 2] {
    receiver["name"] = "receiver".into();
    receiver["id"] = 1.into();
    let link = |name, id, far| json!({"name": name, "id": id, "link": {"pipeline": "sender", "port": far}});
    let ports = [&[receiver, link("in", 4, "out"), link("out", 5, "in")], sources].concat();

    [
        resource("P4Pipeline", "sender", json!({"source": {"inline": SOURCE}, "mode": mode, "ports": ports})),
        resource("CloneSession", "sender", json!({"pipeline": "sender", "id": 1, "replicas": [{"port": 1}]})),
    ]
}

/// Compiles `programs/redirect.c` for the veth with this index.
pub fn redirect_object(interface: &str, object: &std::path::Path) {
    let source = repository("tests/programs/redirect.c");
    run(&format!("clang-19 -O2 -target bpf -DTARGET={interface} -c")).arg(source).arg("-o").arg(object).ok();
}

/// Counts the datagrams that reach a socket. It waits for `expected` of them, and then looks once more.
pub fn received(socket: &UdpSocket, expected: usize) -> usize {
    let arrives = |count: &usize| {
        let timeout = if *count < expected { WAIT_LIMIT } else { Duration::from_millis(50) };
        socket.set_read_timeout(Some(timeout)).unwrap();
        socket.recv(&mut [0; 8]).is_ok()
    };

    (0..).take_while(arrives).count()
}

/// From the output of `p4k trace -o json`, the firewall's verdict each time that the frame is on its way into a
/// port.
pub fn firewall_verdicts(trace: &Value) -> Vec<&str> {
    let is_arrival =
        |leg: &&Value| leg["pipeline"] == "firewall" && leg["from"].as_str().unwrap().contains("towards");
    let legs = trace["legs"].as_array().unwrap().iter().filter(is_arrival);
    legs.map(|leg| leg["verdicts"][0]["verdict"].as_str().unwrap()).collect()
}
