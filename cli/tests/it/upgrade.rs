//! An upgrade from the last release of format 1, under traffic.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, fs, thread};

use nix::sys::signal::Signal;
use p4k_datapath::sandbox::Sandbox;

use crate::run::{FOLDER, Run, TIMEOUT};
use crate::traffic::shell;

const SERVER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
const CLOSED_PORT: u16 = 9000;
const MAX_ROUND_TRIPS: u32 = 100_000;

/// Joins two ports and drops UDP to one port. It could add a header, so format 1 turns offloads off for it.
const PIPELINE: &str = "\
apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata: {name: wire}
spec:
  mode: MODE
  ports: [{name: a, id: 1, hostInterface: a0, traffic: Both}, {name: b, id: 2, hostInterface: b0, traffic: Both}]
  source:
    inline: |
      #include <v1model.p4>
      header front_t { bit<96> addresses; bit<16> type; bit<72> start; bit<8> protocol; bit<96> rest; bit<16> port; }
      header extra_t { bit<32> value; }
      struct h_t { extra_t extra; front_t front; }
      struct m_t {}
      parser P(packet_in p, out h_t h, inout m_t m, inout standard_metadata_t s) {
          state start { p.extract(h.front); transition accept; }
      }
      control I(inout h_t h, inout m_t m, inout standard_metadata_t s) {
          counter(1, CounterType.packets) seen;
          apply {
              seen.count(0);
              s.egress_spec = s.ingress_port ^ 3;
              if (h.front.type == 0x88b7) { h.extra = { 1 }; }
              if (h.front.type == 0x0800 && h.front.protocol == 17 && h.front.port == 9000) { mark_to_drop(s); }
          }
      }
      control E(inout h_t h, inout m_t m, inout standard_metadata_t s) { apply {} }
      control C(inout h_t h, inout m_t m) { apply {} }
      control D(packet_out p, in h_t h) { apply { p.emit(h); } }
      V1Switch(P(), C(), I(), E(), C(), D()) main;
";

fn upgrade(mode: &str) {
    let released = env::var("P4K_FORMAT_1").unwrap();
    let sandbox = Sandbox::enter().unwrap();
    let [a, b] = [("a", 1), ("b", 2)].map(|(name, number)| {
        let host = sandbox.namespace(name).unwrap();
        sandbox.veth_into(&format!("{name}0"), &host, "eth0").unwrap();
        host.add_address("eth0", Ipv4Addr::new(10, 0, 0, number).into(), 24).unwrap();
        host
    });

    fs::create_dir(FOLDER).unwrap();
    fs::write(format!("{FOLDER}/pipeline.yaml"), PIPELINE.replace("MODE", mode)).unwrap();

    let settings = || {
        shell(
            "ip netns exec a ethtool -k eth0; ethtool -k a0; ip -d link show a0 | grep -o 'gso_max_segs [0-9]*'",
        )
    };

    let untouched = settings();
    let mut old = Run::start_as(Command::new(format!("{released}/p4k")), &[]);
    old.expect("ready");
    assert_ne!(settings(), untouched);

    let [open, closed] =
        [0, CLOSED_PORT].map(|port| b.run(|| UdpSocket::bind((SERVER, port)).unwrap()).unwrap());
    let client = a.run(|| UdpSocket::bind("0.0.0.0:0").unwrap()).unwrap();
    open.set_read_timeout(Some(TIMEOUT)).unwrap();
    let is_upgraded = AtomicBool::new(false);

    // Each datagram must arrive before the next is sent, so one that is lost fails the test.
    let send = || {
        let mut sent = 0;
        while !is_upgraded.load(Ordering::Relaxed) && sent < MAX_ROUND_TRIPS {
            client.send_to(b"leak", (SERVER, CLOSED_PORT)).unwrap();
            client.send_to(&sent.to_be_bytes(), open.local_addr().unwrap()).unwrap();
            let mut number = [0; 4];
            open.recv(&mut number).unwrap();
            assert_eq!(u32::from_be_bytes(number), sent);
            sent += 1;
            thread::sleep(Duration::from_micros(200));
        }
        sent
    };

    let (mut new, sent) = thread::scope(|scope| {
        let sender = scope.spawn(send);
        old.end(Some(Signal::SIGKILL));
        let new = Run::start();
        new.expect("ready");
        is_upgraded.store(true, Ordering::Relaxed);
        (new, sender.join().unwrap())
    });

    closed.set_nonblocking(true).unwrap();
    assert!(sent > 0 && closed.recv(&mut [0; 4]).is_err());
    assert_eq!(crate::lab::json("p4k status")[0]["drops"]["program"], sent);
    assert_eq!(settings() == untouched, mode == "TC");

    let listener = b.run(|| TcpListener::bind((SERVER, 0)).unwrap()).unwrap();
    let mut stream =
        a.run(|| TcpStream::connect_timeout(&listener.local_addr().unwrap(), TIMEOUT).unwrap()).unwrap();
    stream.write_all(&[7; 50_000]).unwrap();
    let mut received = [0; 50_000];
    listener.accept().unwrap().0.read_exact(&mut received).unwrap();
    assert_eq!(received, [7; 50_000]);

    assert_eq!(new.end(Some(Signal::SIGTERM)), Some(0));
    assert_eq!(settings(), untouched);
    assert!(!shell("ip link; ls /sys/fs/bpf").contains("p4k"));
}

#[test]
#[ignore = "needs a build of the release of format 1; `cargo xtask test --long` makes one"]
fn long_pins_of_format_1_are_taken_over_in_tc() {
    upgrade("TC");
}

#[test]
#[ignore = "needs a build of the release of format 1; `cargo xtask test --long` makes one"]
fn long_pins_of_format_1_are_taken_over_in_xdp() {
    upgrade("XDP");
}
