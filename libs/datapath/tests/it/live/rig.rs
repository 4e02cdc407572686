//! Three pods on a bridge, a datapath, and probes to send between them.

use std::io::Write;
use std::net::UdpSocket;
use std::os::fd::FromRawFd;
use std::process::Command;
use std::time::{Duration, Instant};

use p4k_bpf::{Clang, DEFAULT_STACK_BYTES};
use p4k_datapath::sandbox::{Namespace, Sandbox, Tap};
use p4k_datapath::{Datapath, Desired, Mode, Pipeline, Port, PortStatus, Report};

use super::relay::name;

pub const MODES: [Mode; 2] = [Mode::Tc, Mode::Xdp];
pub const TIMEOUT: Duration = Duration::from_secs(20);
const PROBE_TYPE: [u8; 2] = [0x90, 0];

/// Pod `n` is the namespace `pod{n}`, behind the veth `p{n}`. The bridge floods frames that are passed on.
pub struct Rig {
    pub sandbox: Sandbox,
    pub datapath: Datapath,
    pub pods: Vec<Pod>,
}

pub struct Pod {
    pub namespace: Namespace,
    pub tap: Tap,
}

/// A test frame, with an EtherType of its own. Rules match on its class.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    pub number: u32,
    pub class: u8,
    /// The stamps that pipelines have appended, first to last.
    pub trail: Vec<u8>,
}

/// The ports `p0`, `p1` and `p2`, which `relay` numbers 1, 2 and 3.
pub fn all_ports() -> Vec<Port> {
    ["p0", "p1", "p2"].map(Port::interface).into()
}

pub fn desired(pipelines: &[(&str, Pipeline)]) -> Desired {
    pipelines.iter().map(|(short, pipeline)| (name(short), pipeline.clone())).collect()
}

pub fn compile_c(source: &str) -> Vec<u8> {
    Clang::from_environment()
        .compile(&format!("#include <p4k/kernel.h>\n{source}"), DEFAULT_STACK_BYTES)
        .unwrap()
}

/// Reports a skipped test. Unlike `eprintln!`, this is shown for a test that passes too.
#[allow(clippy::explicit_write)]
pub fn say_not_run(why: &str) {
    writeln!(std::io::stderr(), "{}: not run: {why}", std::thread::current().name().unwrap()).unwrap();
}

pub fn shell(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Adds a program that delivers what one veth receives into another's pod, as Cilium and Calico do.
pub fn redirect_peer(from: &str, to: &str) {
    let index = nix::net::if_::if_nametoindex(to).unwrap();
    let body = format!("bpf_skb_change_type(skb, 0); return bpf_redirect_peer({index}, 0);");
    std::fs::write("/run/deliver.o", compile_c(&format!("SEC(\"tc\") int deliver(void *skb) {{ {body} }}")))
        .unwrap();

    shell(&format!(
        "tc qdisc replace dev {from} clsact
         tc filter add dev {from} ingress prio 2000 bpf da obj /run/deliver.o sec tc"
    ));
}

impl Rig {
    pub fn new() -> Self {
        let sandbox = Sandbox::enter().unwrap();
        shell("ip link add br0 up type bridge");

        let pod = |number| {
            let namespace = sandbox.namespace(&format!("pod{number}")).unwrap();
            Pod { tap: plug(&sandbox, &namespace, number), namespace }
        };
        let pods = (0..3).map(pod).collect();
        Self { datapath: Datapath::open(&sandbox.pin_folder()).unwrap(), sandbox, pods }
    }

    /// Gives a pod a new veth of the old name.
    pub fn replug(&mut self, pod: usize) {
        self.pods[pod].tap = plug(&self.sandbox, &self.pods[pod].namespace, pod);
    }

    /// Checks that nothing failed, and that each port runs in the mode that its pipeline asks for.
    pub fn apply(&mut self, pipelines: &[(&str, Pipeline)]) -> Report {
        let desired = desired(pipelines);
        let reports = self.datapath.apply(&desired).unwrap();

        for (name, report) in &reports {
            assert_eq!(report.failure(), None, "{name}");
            let wanted = if desired[name].mode == Mode::Xdp {
                PortStatus::Xdp
            } else {
                PortStatus::Tc { why_not_xdp: None }
            };
            assert!(
                report.ports.values().all(|status| *status == wanted || *status == PortStatus::Linked),
                "{report:?}"
            );
        }

        reports
    }

    /// Checks only that nothing failed, since pipelines that share an interface must share a mode.
    pub fn apply_in_any_mode(&mut self, pipelines: &[(&str, Pipeline)]) {
        for (name, report) in self.datapath.apply(&desired(pipelines)).unwrap() {
            assert_eq!(report.failure(), None, "{name}");
        }
    }

    /// Sends a probe, and returns the trail of each copy that the stack of pod `to` receives. It waits for
    /// `expected` of them, and then looks once more.
    pub fn arrivals(&self, from: usize, class: u8, expected: usize, to: usize) -> Vec<Vec<u8>> {
        let socket = self.pods[to].namespace.run(probe_socket).unwrap();
        let number = rand::random();
        self.pods[from].send(number, class);

        let mut trails = Vec::new();
        loop {
            let timeout = if trails.len() < expected { TIMEOUT } else { Duration::from_millis(20) };
            socket.set_read_timeout(Some(timeout)).unwrap();

            let mut frame = [0; 128];
            if socket.recv(&mut frame).is_err() {
                return trails;
            }
            let probe = Probe::of(&frame);
            if probe.number == number {
                trails.push(probe.trail);
            }
        }
    }

    /// Sends a probe, and returns the trail with which it reaches `to`.
    pub fn trail(&self, from: usize, to: usize, class: u8) -> Vec<u8> {
        let number = rand::random();
        self.pods[from].send(number, class);
        std::iter::from_fn(|| self.pods[to].receive(TIMEOUT))
            .find(|probe| probe.number == number)
            .unwrap()
            .trail
    }

    /// The pods that a probe reaches. A frame crosses veths before `send` returns, unless the CPU is very busy,
    /// so this waits for `expected` of them and then looks once more.
    pub fn receivers(&self, from: usize, class: u8, expected: usize) -> Vec<usize> {
        let number = rand::random();
        let started = Instant::now();
        self.pods[from].send(number, class);

        let mut reached = Vec::new();
        loop {
            let is_last_look = reached.len() >= expected || started.elapsed() > TIMEOUT;
            for (index, pod) in self.pods.iter().enumerate() {
                let arrivals = std::iter::from_fn(|| pod.receive(Duration::from_millis(5)));
                reached.extend(arrivals.filter(|probe| probe.number == number).map(|_| index));
            }
            if is_last_look {
                reached.sort();
                return reached;
            }
        }
    }

    /// A dump of everything that p4k may change: pins, qdiscs, attached programs and offloads.
    pub fn footprint(&self) -> String {
        shell(
            "find /sys/fs/bpf; tc qdisc; bpftool net | grep -v '^$'
             for n in 0 1 2; do ip -d link show p$n | grep -o 'gso_max_segs [0-9]*'; ethtool -k p$n; ip netns exec pod$n ethtool -k eth0; done",
        )
    }
}

/// Drops the datapath without clearing it, and opens it again.
pub fn restart(rig: &mut Rig) {
    rig.datapath = Datapath::ephemeral().unwrap();
    // A child that another test has forked holds a copy of the lock until it execs.
    let started = Instant::now();
    rig.datapath = loop {
        match Datapath::open(&rig.sandbox.pin_folder()) {
            Err(p4k_datapath::Error::InUse(_)) if started.elapsed() < TIMEOUT => std::thread::yield_now(),
            opened => break opened.unwrap(),
        }
    };
}

fn plug(sandbox: &Sandbox, namespace: &Namespace, number: usize) -> Tap {
    sandbox.veth_into(&format!("p{number}"), namespace, "eth0").unwrap();
    shell(&format!("ip link set p{number} master br0"));
    namespace.run(|| Tap::open("eth0").unwrap()).unwrap()
}

impl Pod {
    pub fn send(&self, number: u32, class: u8) {
        self.tap.send(&frame(number, class)).unwrap();
    }

    pub fn receive(&self, timeout: Duration) -> Option<Probe> {
        receive(&self.tap, timeout)
    }
}

pub fn frame(number: u32, class: u8) -> Vec<u8> {
    let addresses = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];
    [&addresses[..], &PROBE_TYPE, &number.to_be_bytes(), &[class], &[0; 45]].concat()
}

pub fn receive(tap: &Tap, timeout: Duration) -> Option<Probe> {
    let frame =
        std::iter::from_fn(|| tap.receive(timeout).unwrap()).find(|frame| frame[12..14] == PROBE_TYPE)?;
    Some(Probe::of(&frame))
}

impl Probe {
    fn of(frame: &[u8]) -> Self {
        let trail = frame[19..35].iter().copied().skip_while(|&stamp| stamp == 0).collect();
        Self { number: u32::from_be_bytes(frame[14..18].try_into().unwrap()), class: frame[18], trail }
    }
}

/// A packet socket for one EtherType gets a frame after the TC hooks, as the stack does. A tap gets it before.
fn probe_socket() -> UdpSocket {
    let protocol = i32::from(u16::from_ne_bytes(PROBE_TYPE));
    // SAFETY: the call takes no pointers.
    let socket = unsafe { libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, protocol) };
    assert!(socket >= 0);
    // SAFETY: the descriptor is new, and nothing else owns it.
    unsafe { UdpSocket::from_raw_fd(socket) }
}
