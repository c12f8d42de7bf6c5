//! A blocking socket whose methods read as a wire dialogue.

use std::io;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{SockAddr, Socket, Type};

use super::TIMEOUT;

/// Where a listener is.
#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Address {
    /// Reads an address in the form that the broker logs.
    pub fn parse(text: &str) -> Self {
        match text.strip_prefix("unix:") {
            Some(path) => Self::Unix(path.into()),
            None => Self::Tcp(text.parse().unwrap()),
        }
    }

    pub fn tcp(&self) -> SocketAddr {
        match self {
            Self::Tcp(address) => *address,
            Self::Unix(path) => panic!("{} is not a TCP address", path.display()),
        }
    }
}

pub struct Client {
    socket: BufReader<Socket>,
    has_writer: AtomicBool,
}

impl Client {
    #[track_caller]
    pub fn connect(address: &Address) -> Self {
        Self::try_connect(address).expect("connect")
    }

    pub fn try_connect(address: &Address) -> io::Result<Self> {
        let target = match address {
            Address::Tcp(tcp) if tcp.is_ipv4() && tcp.ip().is_loopback() => (*tcp).into(),
            // A listener on every interface is reached through loopback too.
            Address::Tcp(tcp) => SocketAddr::from((Ipv4Addr::LOCALHOST, tcp.port())).into(),
            Address::Unix(path) => SockAddr::unix(path)?,
        };
        let socket = Socket::new(target.domain(), Type::STREAM, None)?;
        if !target.is_unix() {
            socket.set_tcp_nodelay(true)?;
        }
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        socket.connect(&target)?;
        Ok(Self { socket: BufReader::new(socket), has_writer: AtomicBool::new(false) })
    }

    /// A second handle for a thread that writes while this one reads.
    pub fn writer(&self) -> Socket {
        self.has_writer.store(true, Relaxed);
        self.socket.get_ref().try_clone().unwrap()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.try_send(bytes).expect("send");
        self
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.socket.get_mut().write_all(bytes.as_ref())
    }

    /// Stops sending and goes on reading, as `nc -N` does at the end of its input.
    #[track_caller]
    pub fn half_close(&mut self) -> &mut Self {
        self.socket.get_ref().shutdown(Shutdown::Write).unwrap();
        self
    }

    #[track_caller]
    pub fn read(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.socket.read_exact(&mut bytes).expect("read");
        bytes
    }

    /// The next line without its ending, which has to be `ending`.
    #[track_caller]
    pub fn read_line(&mut self, ending: &str) -> String {
        let mut line = String::new();
        self.socket.read_line(&mut line).expect("read a line");
        let Some(text) = line.strip_suffix(ending) else {
            panic!("expected a line that ends with {ending:?}, got {line:?}");
        };
        text.to_owned()
    }

    /// Everything up to the end of the connection, be that a close or a reset.
    #[track_caller]
    pub fn read_until_cut_off(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.socket.read_to_end(&mut bytes) {
            let got = show(&bytes);
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "open after {got}");
        }
        bytes
    }

    /// Fails at the first wrong byte, so a short error reply is shown instead of a timeout.
    #[track_caller]
    pub fn expect(&mut self, expected: impl AsRef<[u8]>) -> &mut Self {
        let mut rest = expected.as_ref();
        while !rest.is_empty() {
            let got = match self.socket.fill_buf() {
                Ok([]) => panic!("expected {}, got a close", show(rest)),
                Ok(got) => got,
                Err(error) => panic!("expected {}, got {error}", show(rest)),
            };
            let common = got.len().min(rest.len());
            if got[..common] != rest[..common] {
                panic!("expected {}, got {}", show(rest), show(got));
            }
            self.socket.consume(common);
            rest = &rest[common..];
        }
        self
    }

    /// Expects an orderly close: no more bytes, and no reset.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        match self.socket.fill_buf() {
            Ok([]) => {}
            Ok(got) => panic!("expected a close, got {}", show(got)),
            Err(error) => panic!("expected a close, got {error}"),
        }
    }

    /// Expects the connection to stay open and quiet for a while.
    #[track_caller]
    pub fn expect_silence(&mut self, millis: u64) {
        self.set_timeout(Duration::from_millis(millis));
        match self.socket.fill_buf() {
            Ok([]) => panic!("expected silence, got a close"),
            Ok(got) => panic!("expected silence, got {}", show(got)),
            Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
        }
        self.set_timeout(TIMEOUT);
    }

    pub fn set_timeout(&self, time: Duration) {
        self.socket.get_ref().set_read_timeout(Some(time)).unwrap();
    }
}

/// A process that another test is just starting holds a copy of every descriptor, and so could keep the
/// connection open for a moment. With unread input, only the close may speak, since that is a reset.
impl Drop for Client {
    fn drop(&mut self) {
        let socket = self.socket.get_ref();
        if !self.has_writer.load(Relaxed) && rustix::io::ioctl_fionread(socket) == Ok(0) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

/// `assert_eq!` for bodies, which stays readable when they are large.
#[track_caller]
pub fn assert_bytes(got: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) {
    let (got, expected) = (got.as_ref(), expected.as_ref());
    if got != expected {
        panic!("expected {}, got {}", show(expected), show(got));
    }
}

fn show(bytes: &[u8]) -> String {
    let start = &bytes[..bytes.len().min(200)];
    format!("\"{}\" ({} bytes)", start.escape_ascii(), bytes.len())
}
