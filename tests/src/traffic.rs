//! Background traffic that shows whether a change loses, duplicates or leaks a packet.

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
    counters: Arc<Counters>,
    closed: UdpSocket,
    sender: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Counters {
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

        let counters = Arc::<Counters>::default();
        let listener = to.inside(|| TcpListener::bind((to.ip, open))).unwrap();
        let stream = from.inside(|| TcpStream::connect_timeout(&(to.ip, open).into(), GRACE)).unwrap();

        let spawn = |work: Box<dyn FnOnce(&Counters) + Send>| {
            let counters = Arc::clone(&counters);
            thread::spawn(move || work(&counters))
        };

        let accepted = listener.accept().unwrap().0;
        let receiver = to.udp(open);
        let closed_socket = to.udp(closed);
        closed_socket.set_nonblocking(true).unwrap();

        spawn(Box::new(|counters| receive_stream(accepted, counters)));
        spawn(Box::new(|counters| send_stream(stream, counters)));
        spawn(Box::new(move |counters| receive_datagrams(&receiver, counters)));

        let socket = from.udp(0);
        let ip = to.ip;
        let sender = spawn(Box::new(move |counters| {
            send_datagrams(counters, |number| {
                // A datagram that the kernel refuses is a lost one.
                let _ = socket.send_to(&number.to_be_bytes(), (ip, open));
                if number % OPEN_PER_CLOSED == 0 {
                    let _ = socket.send_to(&number.to_be_bytes(), (ip, closed));
                }
            });
        }));

        Self { counters, closed: closed_socket, sender: Some(sender) }
    }

    /// Makes a change, lets traffic run on beyond it, and asserts that nothing was lost or leaked.
    #[track_caller]
    pub fn through(&self, change: &str, make: impl FnOnce()) {
        let counters = &self.counters;
        let start = Instant::now();
        let before = self.counters.sent.load(Relaxed);
        make();

        let sent = counters.sent.load(Relaxed) + PACKETS_PER_SECOND / 2;
        let streamed = counters.streamed.load(Relaxed);
        eventually("the sender goes on", || counters.sent.load(Relaxed) >= sent);
        let seconds = start.elapsed().as_secs_f64();

        let deadline = Instant::now() + GRACE;
        while counters.contiguous.load(Relaxed) < sent {
            let first = counters.contiguous.load(Relaxed);
            let missing = counters.sent.load(Relaxed).saturating_sub(counters.received.load(Relaxed));
            assert!(
                Instant::now() < deadline,
                "{change} lost about {missing} datagrams, from number {first} ({before} were sent before it)"
            );
            thread::sleep(TICK);
        }

        let leaked = std::iter::from_fn(|| self.closed.recv(&mut [0; 8]).ok()).count();
        assert_eq!(leaked, 0, "{change} leaked datagrams");
        assert_eq!(counters.duplicates.load(Relaxed), 0, "{change} duplicated datagrams");
        eventually(&format!("TCP flows after {change}"), || counters.streamed.load(Relaxed) > streamed);

        println!("{change}: {} datagrams in {seconds:.1} s, none lost, none leaked", sent - before);
    }

    /// Stops, and returns how many datagrams went to the open port in all.
    pub fn stop(self) -> u64 {
        let counters = Arc::clone(&self.counters);
        drop(self);
        counters.sent.load(Relaxed)
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.counters.stop.store(true, Relaxed);
        let _ = self.sender.take().map(JoinHandle::join);
    }
}

fn send_datagrams(counters: &Counters, send: impl Fn(u64)) {
    let start = Instant::now();
    while !counters.stop.load(Relaxed) && start.elapsed() < LONGEST_RUN {
        let due = u64::try_from(start.elapsed().as_millis()).unwrap() * PACKETS_PER_SECOND / 1000;

        // A sender that was kept waiting catches up in bursts that fit a veth's ring.
        let first = counters.sent.load(Relaxed);
        let end = due.min(first + 64);
        (first..end).for_each(&send);
        counters.sent.store(end, Relaxed);

        thread::sleep(TICK);
    }
}

fn receive_datagrams(socket: &UdpSocket, counters: &Counters) {
    socket.set_nonblocking(true).unwrap();
    let mut seen = Vec::new();
    let mut contiguous = 0;
    let mut datagram = [0; 8];
    while !counters.stop.load(Relaxed) {
        while socket.recv(&mut datagram).is_ok() {
            let number = usize::try_from(u64::from_be_bytes(datagram)).unwrap();
            seen.resize(seen.len().max(number + 1), false);
            let counter = if std::mem::replace(&mut seen[number], true) {
                &counters.duplicates
            } else {
                &counters.received
            };
            counter.fetch_add(1, Relaxed);
        }

        contiguous += seen[contiguous..].iter().take_while(|seen| **seen).count();
        counters.contiguous.store(contiguous as u64, Relaxed);
        thread::sleep(TICK * 5);
    }
}

/// Large enough that TCP sends it as a GSO batch.
fn block(number: u64) -> Vec<u8> {
    number.to_be_bytes().repeat(4096)
}

fn send_stream(mut stream: TcpStream, counters: &Counters) {
    for number in (0..).take_while(|_| !counters.stop.load(Relaxed)) {
        if stream.write_all(&block(number)).is_err() {
            break;
        }
        thread::sleep(TICK * 10);
    }

    let _ = stream.shutdown(Shutdown::Both);
}

/// Stops counting at the first wrong byte.
fn receive_stream(mut stream: TcpStream, counters: &Counters) {
    let mut received = block(0);
    while stream.read_exact(&mut received).is_ok() && received == block(counters.streamed.load(Relaxed)) {
        counters.streamed.fetch_add(1, Relaxed);
    }
}
