//! Many connections that write and never read.

use std::io::{ErrorKind, Write};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

use crate::support::{Site, TIMEOUT};

/// A broker that has taken nothing for this long is holding the crowd back.
const HELD_BACK: Duration = Duration::from_millis(200);

/// Keeps the kernel from hiding what the broker would otherwise have to hold.
const SOCKET_BUFFER: usize = 32 * 1024;

pub struct Crowd(Vec<Socket>);

impl Crowd {
    pub fn allow_descriptors() {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    }

    pub fn prepare(socket: &Socket) {
        socket.set_recv_buffer_size(SOCKET_BUFFER).unwrap();
        // An orderly close would keep thousands of ports from other tests for a minute.
        socket.set_linger(Some(Duration::ZERO)).unwrap();
    }

    #[track_caller]
    pub fn connect(site: &Site, kind: &str, count: usize) -> Self {
        Self::allow_descriptors();
        let connect = |_| {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            // With loopback's own segment size, buffers this small would wait for each delayed ACK.
            if count > 1 {
                socket.set_tcp_mss(SOCKET_BUFFER as u32 / 4).unwrap();
                socket.set_send_buffer_size(SOCKET_BUFFER).unwrap();
            }
            Self::prepare(&socket);
            socket.connect_timeout(&site.address(kind).tcp().into(), TIMEOUT).unwrap();
            socket.set_nonblocking(true).unwrap();
            socket
        };
        Self((0..count).map(connect).collect())
    }

    /// Writes `bytes` on each connection, as far as the broker takes them.
    pub fn send(&self, bytes: impl AsRef<[u8]>) -> &Self {
        self.repeat(bytes, 1)
    }

    /// The same, `times` over.
    pub fn repeat(&self, bytes: impl AsRef<[u8]>, times: usize) -> &Self {
        let bytes = bytes.as_ref();
        let mut writers = Vec::from_iter(self.0.iter().map(|socket| (socket, 0)));
        let (start, mut moved) = (Instant::now(), Instant::now());
        while !writers.is_empty() && moved.elapsed() < HELD_BACK && start.elapsed() < TIMEOUT {
            let before = moved;
            writers.retain_mut(|(socket, sent)| {
                match socket.write(&bytes[*sent % bytes.len()..]) {
                    Ok(count) => {
                        (*sent, moved) = (*sent + count, Instant::now());
                        *sent < bytes.len() * times
                    }
                    // Any other error means that the broker has closed the connection.
                    Err(error) => error.kind() == ErrorKind::WouldBlock,
                }
            });
            if moved == before {
                thread::sleep(Duration::from_millis(2));
            }
        }
        self
    }
}
