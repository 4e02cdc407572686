//! A server that says who it is and whom it sees, and then echoes, and the clients for it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crate::Pod;

const POLL_INTERVAL: Duration = Duration::from_millis(5);
const TIMEOUT: Duration = Duration::from_secs(10);

/// Serves TCP and UDP on one port of each of a pod's addresses, until it is dropped.
pub struct Echo(Arc<AtomicBool>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub server: String,
    /// The client's address, as the server sees it.
    pub client: IpAddr,
}

pub struct EchoConnection {
    pub answer: Answer,
    stream: BufReader<TcpStream>,
}

impl Echo {
    pub fn start(pod: &Pod, port: u16) -> Self {
        let stop = Arc::<AtomicBool>::default();

        for ip in &pod.ips {
            let listener = pod.listen((*ip, port).into());
            let socket = pod.inside(|| UdpSocket::bind((*ip, port))).unwrap();
            listener.set_nonblocking(true).unwrap();
            socket.set_nonblocking(true).unwrap();

            let name = pod.name.clone();
            let stop = stop.clone();
            thread::spawn(move || {
                while !stop.load(Relaxed) {
                    serve_waiting(&name, &listener, &socket);
                    thread::sleep(POLL_INTERVAL);
                }
            });
        }
        Self(stop)
    }
}

impl Drop for Echo {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn serve_waiting(name: &str, listener: &TcpListener, socket: &UdpSocket) {
    let greeting = |client: SocketAddr| format!("{name} {}\n", client.ip());

    while let Ok((stream, client)) = listener.accept() {
        let greeting = greeting(client);
        thread::spawn(move || io::copy(&mut greeting.as_bytes().chain(&stream), &mut &stream));
    }

    let mut request = [0; 9000];
    while let Ok((length, client)) = socket.recv_from(&mut request) {
        socket.send_to(&[greeting(client).as_bytes(), &request[..length]].concat(), client).ok();
    }
}

impl Answer {
    fn read(reader: &mut impl BufRead) -> io::Result<Self> {
        let mut line = String::new();
        reader.read_line(&mut line)?;

        let (server, client) = line.trim().split_once(' ').ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(Self { server: server.into(), client: client.parse().map_err(io::Error::other)? })
    }

    /// Sends a datagram of this length on a connected socket, and checks the echo.
    pub fn over_udp(socket: &UdpSocket, length: usize) -> io::Result<Self> {
        let request = vec![7; length];
        socket.send(&request)?;

        let mut buffer = [0; 9100];
        let received = socket.recv(&mut buffer)?;
        let mut reply = &buffer[..received];
        let answer = Self::read(&mut reply)?;

        assert!(reply == request, "the datagram has changed");
        Ok(answer)
    }
}

impl EchoConnection {
    /// Sends this many bytes, and checks the echo.
    pub fn carry(&mut self, length: usize) -> io::Result<()> {
        let sent: Vec<u8> = (0..251).cycle().take(length).collect();
        let mut received = vec![0; length];
        let mut writer = self.stream.get_ref().try_clone()?;

        thread::scope(|scope| {
            scope.spawn(|| writer.write_all(&sent));
            self.stream.read_exact(&mut received)
        })?;
        assert!(received == sent, "the stream has changed");
        Ok(())
    }
}

impl Pod {
    /// Connects to an [`Echo`].
    pub fn call(&self, address: SocketAddr) -> io::Result<EchoConnection> {
        self.call_within(TIMEOUT, address)
    }

    pub fn call_within(&self, limit: Duration, address: SocketAddr) -> io::Result<EchoConnection> {
        let stream = self.inside(|| TcpStream::connect_timeout(&address, limit))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;

        let mut stream = BufReader::new(stream);
        Ok(EchoConnection { answer: Answer::read(&mut stream)?, stream })
    }

    /// A UDP socket that is connected to `address`.
    pub fn udp_to(&self, address: SocketAddr) -> UdpSocket {
        let any: IpAddr =
            if address.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let socket = self.inside(|| UdpSocket::bind((any, 0))).unwrap();

        socket.connect(address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket
    }
}
