use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::{Pod, eventually};

const PACKETS_PER_SECOND: u64 = 10_000;
/// One datagram goes to the closed port for this many to the open one.
const OPEN_PER_CLOSED: u64 = 4;
const TICK: Duration = Duration::from_millis(2);
const LONGEST_RUN: Duration = Duration::from_secs(900);
/// How long a datagram may be on its way before it counts as lost.
const GRACE: Duration = Duration::from_secs(10);

/// Numbered UDP and a TCP stream to an open port, and UDP to a closed one, until it is dropped.
///
/// It keeps both ports bound, so probe other ports meanwhile.
pub struct Traffic {
    tally: Arc<Tally>,
    closed: UdpSocket,
    sender: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Tally {
    stop: AtomicBool,
    sent: AtomicU64,
    /// Every datagram below this number has arrived.
    contiguous: AtomicU64,
    received: AtomicU64,
    duplicates: AtomicU64,
    /// How much of the TCP stream has arrived intact.
    streamed: AtomicU64,
}

impl Traffic {
    pub fn start(from: &Pod, to: &Pod, open: u16, closed: u16) -> Self {
        from.assert_filtered(to, open, closed);
        let tally = Arc::<Tally>::default();
        let listener = to.inside(|| TcpListener::bind((to.ip, open))).unwrap();
        let stream = from.inside(|| TcpStream::connect_timeout(&(to.ip, open).into(), GRACE)).unwrap();
        let spawn = |work: Box<dyn FnOnce(&Tally) + Send>| {
            let tally = Arc::clone(&tally);
            thread::spawn(move || work(&tally))
        };
        let (accepted, receiver, closed_socket) =
            (listener.accept().unwrap().0, to.udp(open), to.udp(closed));
        closed_socket.set_nonblocking(true).unwrap();
        spawn(Box::new(|tally| receive_stream(accepted, tally)));
        spawn(Box::new(|tally| send_stream(stream, tally)));
        spawn(Box::new(move |tally| receive_datagrams(&receiver, tally)));
        let (socket, ip) = (from.udp(0), to.ip);
        let sender = spawn(Box::new(move |tally| {
            send_datagrams(tally, |number| {
                // A datagram that the kernel refuses is a lost one.
                let _ = socket.send_to(&number.to_be_bytes(), (ip, open));
                if number % OPEN_PER_CLOSED == 0 {
                    let _ = socket.send_to(&number.to_be_bytes(), (ip, closed));
                }
            });
        }));
        Self { tally, closed: closed_socket, sender: Some(sender) }
    }

    /// Makes a change, lets traffic run on beyond it, and asserts that nothing was lost or leaked.
    #[track_caller]
    pub fn through(&self, change: &str, make: impl FnOnce()) {
        let (tally, start, before) = (&self.tally, Instant::now(), self.tally.sent.load(Relaxed));
        make();
        let (sent, streamed) =
            (tally.sent.load(Relaxed) + PACKETS_PER_SECOND / 2, tally.streamed.load(Relaxed));
        eventually("the sender goes on", || tally.sent.load(Relaxed) >= sent);
        let seconds = start.elapsed().as_secs_f64();

        let deadline = Instant::now() + GRACE;
        while tally.contiguous.load(Relaxed) < sent {
            let (first, missing) = (
                tally.contiguous.load(Relaxed),
                tally.sent.load(Relaxed).saturating_sub(tally.received.load(Relaxed)),
            );
            assert!(
                Instant::now() < deadline,
                "{change} lost about {missing} datagrams, from number {first} ({before} were sent before it)"
            );
            thread::sleep(TICK);
        }
        let leaked = std::iter::from_fn(|| self.closed.recv(&mut [0; 8]).ok()).count();
        assert_eq!(leaked, 0, "{change} leaked datagrams");
        assert_eq!(tally.duplicates.load(Relaxed), 0, "{change} duplicated datagrams");
        eventually(&format!("TCP flows after {change}"), || tally.streamed.load(Relaxed) > streamed);
        println!("{change}: {} datagrams in {seconds:.1} s, none lost, none leaked", sent - before);
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.tally.stop.store(true, Relaxed);
        let _ = self.sender.take().map(JoinHandle::join);
    }
}

fn send_datagrams(tally: &Tally, send: impl Fn(u64)) {
    let start = Instant::now();
    while !tally.stop.load(Relaxed) && start.elapsed() < LONGEST_RUN {
        let due = u64::try_from(start.elapsed().as_millis()).unwrap() * PACKETS_PER_SECOND / 1000;
        // A sender that was kept waiting catches up in bursts that fit a veth's ring.
        let first = tally.sent.load(Relaxed);
        let end = due.min(first + 64);
        (first..end).for_each(&send);
        tally.sent.store(end, Relaxed);
        thread::sleep(TICK);
    }
}

fn receive_datagrams(socket: &UdpSocket, tally: &Tally) {
    socket.set_nonblocking(true).unwrap();
    let (mut seen, mut contiguous, mut datagram) = (Vec::new(), 0, [0; 8]);
    while !tally.stop.load(Relaxed) {
        while socket.recv(&mut datagram).is_ok() {
            let number = usize::try_from(u64::from_be_bytes(datagram)).unwrap();
            seen.resize(seen.len().max(number + 1), false);
            let counter =
                if std::mem::replace(&mut seen[number], true) { &tally.duplicates } else { &tally.received };
            counter.fetch_add(1, Relaxed);
        }
        contiguous += seen[contiguous..].iter().take_while(|seen| **seen).count();
        tally.contiguous.store(contiguous as u64, Relaxed);
        thread::sleep(TICK * 5);
    }
}

/// Large enough that TCP hands the kernel frames to segment.
fn block(number: u64) -> Vec<u8> {
    number.to_be_bytes().repeat(4096)
}

fn send_stream(mut stream: TcpStream, tally: &Tally) {
    for number in (0..).take_while(|_| !tally.stop.load(Relaxed)) {
        if stream.write_all(&block(number)).is_err() {
            break;
        }
        thread::sleep(TICK * 10);
    }
    let _ = stream.shutdown(Shutdown::Both);
}

/// Stops counting at the first wrong byte.
fn receive_stream(mut stream: TcpStream, tally: &Tally) {
    let mut received = block(0);
    while stream.read_exact(&mut received).is_ok() && received == block(tally.streamed.load(Relaxed)) {
        tally.streamed.fetch_add(1, Relaxed);
    }
}
