//! Pods to start, and sockets and captures in the network namespaces of running ones.

use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, sockopt};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::{Node, Run, eventually, kubectl, run};

/// A busybox pod to start.
pub struct PodSpec(Value);

impl PodSpec {
    pub fn new(name: &str, node: Node) -> Self {
        Self(json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": name},
            "spec": {
                "nodeName": node.name,
                "terminationGracePeriodSeconds": 0,
                "dnsPolicy": "Default",
                "automountServiceAccountToken": false,
                "containers": [{"name": "main", "image": "localhost/busybox:test"}],
            },
        }))
    }

    pub fn label(mut self, key: &str, value: &str) -> Self {
        self.0["metadata"]["labels"][key] = value.into();
        self
    }

    pub fn host_network(mut self) -> Self {
        self.0["spec"]["hostNetwork"] = true.into();
        self
    }

    /// Adds an element to its container's `ports`.
    pub fn port(mut self, port: Value) -> Self {
        let ports = &mut self.0["spec"]["containers"][0]["ports"];
        *ports = ports.as_array().into_iter().flatten().cloned().chain([port]).collect();
        self
    }

    /// Runs a shell script once, instead of sleeping.
    pub fn script(mut self, script: &str) -> Self {
        self.0["spec"]["containers"][0]["command"] = json!(["sh", "-c", script]);
        self.0["spec"]["restartPolicy"] = "Never".into();
        self
    }

    pub fn name(&self) -> &str {
        self.0["metadata"]["name"].as_str().unwrap()
    }

    pub fn manifest(&self) -> Value {
        self.0.clone()
    }
}

/// A running pod of one container.
pub struct Pod {
    pub name: String,
    pub namespace: String,
    pub ip: IpAddr,
    /// One for each family.
    pub ips: Vec<IpAddr>,
    pid: Pid,
}

impl Pod {
    #[track_caller]
    pub fn find(object: &Value) -> Self {
        Self::try_find(object).expect("the pod's container is running")
    }

    /// Finds the container's first process by its cgroup, which has the container's id in its name.
    pub fn try_find(object: &Value) -> Option<Self> {
        let text = |pointer| object.pointer(pointer).and_then(Value::as_str);
        let container = text("/status/containerStatuses/0/containerID")?.trim_start_matches("containerd://");

        let is_its_first = |pid: &i32| {
            let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
            read("cgroup").contains(container)
                && read("status").lines().any(|line| line.starts_with("NSpid:") && line.ends_with("\t1"))
        };

        let ips = object["status"]["podIPs"].as_array().into_iter().flatten();
        let mut pids =
            fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());

        Some(Self {
            name: text("/metadata/name")?.into(),
            namespace: text("/metadata/namespace")?.into(),
            ip: text("/status/podIP")?.parse().ok()?,
            ips: ips.filter_map(|address| address["ip"].as_str()?.parse().ok()).collect(),
            pid: Pid::from_raw(pids.find(is_its_first)?),
        })
    }

    /// The control plane's network namespace, where the test itself runs. It is outside every node.
    pub fn outside() -> Self {
        let ips = ["192.0.2.1", "2001:db8::1"].map(|ip| ip.parse().unwrap());
        Self {
            name: "outside".into(),
            namespace: String::new(),
            ip: ips[0],
            ips: ips.into(),
            pid: Pid::this(),
        }
    }

    /// Its address of the same family as `other`.
    pub fn ip_like(&self, other: IpAddr) -> IpAddr {
        *self.ips.iter().find(|ip| ip.is_ipv6() == other.is_ipv6()).expect("an address of that family")
    }

    /// `kubectl exec` of a shell script.
    pub fn exec(&self, script: &str) -> Run {
        kubectl(&format!("--namespace={} exec {} -- sh -c", self.namespace, self.name)).arg(script)
    }

    /// One of this machine's programs, on the pod's network.
    pub fn on_network(&self, line: &str) -> Run {
        run(&format!("nsenter --net={} {line}", self.proc("ns/net").display()))
    }

    /// Runs `work` on the pod's network. The sockets that it opens stay there.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let network = File::open(self.proc("ns/net")).unwrap();
        let enter_and_work = || {
            setns(network, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(enter_and_work).join().unwrap())
    }

    /// A UDP socket that holds many seconds of traffic, so that a busy machine does not look like loss.
    pub fn udp(&self, port: u16) -> UdpSocket {
        // A child that another test has forked holds a copy of a closed socket until it execs, which keeps the port
        // bound.
        let mut bound = None;
        eventually(&format!("port {port} is free"), || {
            bound = self.inside(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port)).ok());
            bound.is_some()
        });

        let socket = bound.unwrap();
        enlarge_receive_buffer(&socket);
        socket
    }

    pub fn listen(&self, address: SocketAddr) -> TcpListener {
        // As in `udp`, a closed socket may stay bound for a moment.
        let mut bound = None;
        eventually(&format!("{address} is free"), || {
            bound = self.inside(|| TcpListener::bind(address).ok());
            bound.is_some()
        });
        bound.unwrap()
    }

    /// The cluster gives pods no IPv6 address, but those of one node share a link.
    pub fn add_ipv6(&self, address: &str) -> IpAddr {
        self.on_network(&format!("ip address add {address}/64 dev eth0 nodad")).ok();
        address.parse().unwrap()
    }

    /// Whether a TCP connection opens within so many seconds.
    pub fn connects(&self, address: SocketAddr, seconds: u64) -> bool {
        self.inside(|| TcpStream::connect_timeout(&address, Duration::from_secs(seconds))).is_ok()
    }

    /// Whether a UDP datagram to `port` arrives.
    pub fn reaches(&self, other: &Pod, port: u16) -> bool {
        self.reaches_at(other, (other.ip, port).into())
    }

    pub fn reaches_at(&self, other: &Pod, address: SocketAddr) -> bool {
        let receiver = other.udp(address.port());
        receiver.set_read_timeout(Some(Duration::from_millis(500))).unwrap();

        self.udp(0).send_to(b"probe", address).unwrap();
        receiver.recv(&mut [0; 8]).is_ok()
    }

    /// Asserts that `open` is reached and `closed` is not. The first shows that the second is due to filtering.
    #[track_caller]
    pub fn assert_filtered(&self, other: &Pod, open: u16, closed: u16) {
        assert!(
            self.is_filtered(other, open, closed),
            "{} to {}: {open} open, {closed} closed",
            self.name,
            other.name
        );
    }

    #[track_caller]
    pub fn await_filtered(&self, other: &Pod, open: u16, closed: u16) {
        eventually(&format!("{open} is open and {closed} closed"), || self.is_filtered(other, open, closed));
    }

    fn is_filtered(&self, other: &Pod, open: u16, closed: u16) -> bool {
        // The first datagram may wait for ARP for longer than a probe's timeout.
        (0..10).any(|_| self.reaches(other, open)) && !self.reaches(other, closed)
    }

    /// Starts keeping every frame on the pod's interfaces.
    pub fn capture(&self) -> Capture {
        let open = || {
            socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::EthAll)
        };
        let socket = self.inside(open).unwrap();

        enlarge_receive_buffer(&socket);
        Capture(socket)
    }

    /// Identifies the pod's network namespace.
    pub fn network_inode(&self) -> u64 {
        fs::metadata(self.proc("ns/net")).unwrap().ino()
    }

    /// `kill -9`.
    pub fn kill(&self) {
        self.signal(Signal::SIGKILL);
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid, signal).unwrap();
    }

    /// A figure in KiB from the process's status, such as `VmRSS`.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(self.proc("status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// A file under the process's folder in /proc.
    pub fn proc(&self, file: &str) -> PathBuf {
        format!("/proc/{}/{file}", self.pid).into()
    }
}

/// A packet socket in a pod.
pub struct Capture(OwnedFd);

impl Capture {
    /// The frames since the last call.
    pub fn frames(&self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2048];
        let mut next = || {
            let length = socket::recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT).ok()?;
            Some(buffer[..length].to_vec())
        };
        std::iter::from_fn(&mut next).collect()
    }

    /// The source and the destination of each IPv4 TCP SYN since the last call.
    pub fn syns(&self) -> Vec<(IpAddr, SocketAddr)> {
        let syn = |frame: Vec<u8>| {
            let header: [u8; 48] = frame.get(..48)?.try_into().ok()?;
            let address =
                |at: usize| IpAddr::from([header[at], header[at + 1], header[at + 2], header[at + 3]]);
            let is_syn = header[12..15] == [0x08, 0x00, 0x45] && header[23] == 6 && header[47] == 0x02;

            is_syn.then(|| (address(26), (address(30), u16::from_be_bytes([header[36], header[37]])).into()))
        };

        self.frames().into_iter().filter_map(syn).collect()
    }
}

fn enlarge_receive_buffer(socket: &impl AsFd) {
    socket::setsockopt(socket, sockopt::RcvBufForce, &(256 << 20)).unwrap();
}
