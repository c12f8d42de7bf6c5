//! One listening socket.

use std::fs::Permissions;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::{ServerConfig, ServerConnection};
use socket2::{Domain, SockAddr, SockRef, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio_rustls::TlsAcceptor;

use super::socket::Socket;
use crate::config::{Address, Listener, Service};
use crate::runtime::connections::TLS_BUFFERS;
use crate::telemetry::Readiness;

const BACKLOG: i32 = 4096;

/// Capacity for a burst of datagrams. The system may allow less.
pub(super) const DATAGRAM_BUFFER: usize = 8 << 20;

/// Finds clients that vanished without a word while they were waiting or subscribed.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));

/// The pause after a failure that retrying at once would only repeat, such as having no descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen for {service} on {address}: {source}")]
pub struct BindError {
    service: Service,
    address: Address,
    source: io::Error,
}

/// The TLS settings for new connections. A reload replaces them.
pub type Certificates = Arc<Mutex<Arc<ServerConfig>>>;

/// A socket that belongs to no thread yet.
pub type Raw = socket2::Socket;

/// A socket that is listening.
pub struct Bound<S = Acceptor> {
    pub(super) socket: S,
    /// As configured, but with the port that the system picked.
    pub listener: Listener,
    pub certificates: Option<Certificates>,
    file: Option<SocketFile>,
}

pub enum Acceptor {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// Dropping this removes the file.
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

impl Bound<Raw> {
    pub fn bind(listener: &Listener) -> Result<Self, BindError> {
        let kind = if listener.service == Service::SyslogUdp { Type::DGRAM } else { Type::STREAM };
        let bind = || {
            let (socket, address, file) = match &listener.address {
                Address::Inet(host, port) => {
                    bind_inet(host, *port, kind).map(|(socket, address)| (socket, address, None))?
                }
                Address::Unix(path) => (
                    bind_unix(path, kind)?,
                    listener.address.clone(),
                    Some(SocketFile(path.clone())),
                ),
            };
            if let (Some(SocketFile(path)), Service::Msglite) = (&file, listener.service) {
                std::fs::set_permissions(path, Permissions::from_mode(0o666))?;
            }
            if kind == Type::STREAM {
                socket.listen(BACKLOG)
            } else {
                socket.set_recv_buffer_size(DATAGRAM_BUFFER)
            }?;
            socket.set_nonblocking(true)?;
            let certificates = listener.tls.clone().map(|tls| Arc::new(Mutex::new(tls)));
            Ok(Self {
                socket,
                listener: Listener { address, ..listener.clone() },
                certificates,
                file,
            })
        };
        bind().map_err(|source| BindError {
            service: listener.service,
            address: listener.address.clone(),
            source,
        })
    }

    /// Readies a stream socket for accepting on the current thread.
    pub fn for_streams(self) -> io::Result<Bound> {
        let Self { socket, listener, certificates, file } = self;
        let socket = match listener.address {
            Address::Inet(..) => Acceptor::Tcp(TcpListener::from_std(socket.into())?),
            Address::Unix(_) => {
                Acceptor::Unix(UnixListener::from_std(OwnedFd::from(socket).into())?)
            }
        };
        Ok(Bound { socket, listener, certificates, file })
    }
}

impl Bound {
    /// The next client. Failures are logged and retried, and make the broker unready meanwhile.
    pub async fn accept(&self, readiness: &Readiness) -> Incoming {
        let mut unready = None;
        loop {
            match self.try_accept().await {
                Ok(incoming) => return incoming,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    let service = self.listener.service;
                    tracing::error!(listener = %service, %error, "cannot accept a connection");
                    unready.get_or_insert_with(|| {
                        readiness.withhold(format!("the {service} listener cannot accept: {error}"))
                    });
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// The clients that the kernel has already let connect. It asks the kernel itself, because the
    /// runtime may not have noticed the latest.
    pub fn accept_waiting(&self) -> Vec<Incoming> {
        let accept = || {
            let (socket, peer) = match &self.socket {
                Acceptor::Tcp(listener) => SockRef::from(listener).accept(),
                Acceptor::Unix(listener) => SockRef::from(listener).accept(),
            }
            .ok()?;
            socket.set_nonblocking(true).ok()?;
            Some(match peer.as_socket() {
                Some(peer) => Incoming::Tcp(socket.into(), peer, self.tls()),
                None => Incoming::Unix(OwnedFd::from(socket).into()),
            })
        };
        std::iter::from_fn(accept).take(BACKLOG as usize).collect()
    }

    fn tls(&self) -> Option<Arc<ServerConfig>> {
        self.certificates.as_ref().map(|tls| tls.lock().clone())
    }

    async fn try_accept(&self) -> io::Result<Incoming> {
        match &self.socket {
            Acceptor::Tcp(listener) => {
                let (socket, peer) = listener.accept().await?;
                Ok(Incoming::Tcp(socket.into_std()?, peer, self.tls()))
            }
            Acceptor::Unix(listener) => Ok(Incoming::Unix(listener.accept().await?.0.into_std()?)),
        }
    }
}

fn bind_inet(host: &str, port: u16, kind: Type) -> io::Result<(Raw, Address)> {
    let found: Vec<_> = (host, port).to_socket_addrs()?.collect();
    // Clients of these protocols mostly dial IPv4, so it wins where a name has both.
    let address = *found
        .iter()
        .min_by_key(|address| address.is_ipv6())
        .ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = Raw::new(Domain::for_address(address), kind, None)?;
    // On a datagram socket, this would let two brokers share the port.
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.bind(&address.into())?;
    let bound = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok((socket, Address::Inet(bound.ip().to_string(), bound.port())))
}

/// Replaces a socket file that nobody listens on.
fn bind_unix(path: &Path, kind: Type) -> io::Result<Raw> {
    let address = SockAddr::unix(path)?;
    let is_socket = std::fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && Raw::new(Domain::UNIX, kind, None)?.connect(&address).is_err_and(is_refused) {
        std::fs::remove_file(path)?;
    }
    let socket = Raw::new(Domain::UNIX, kind, None)?;
    socket.bind(&address)?;
    Ok(socket)
}

/// An accepted socket that belongs to no thread yet.
pub enum Incoming {
    Tcp(std::net::TcpStream, SocketAddr, Option<Arc<ServerConfig>>),
    Unix(std::os::unix::net::UnixStream),
}

impl Incoming {
    pub fn peer(&self) -> Box<str> {
        match self {
            Self::Tcp(_, peer, _) => peer.to_string().into(),
            Self::Unix(_) => "unix".into(),
        }
    }

    /// Ties the socket to the current thread, and gives TLS this long to shake hands.
    pub async fn open(self, patience: Duration) -> io::Result<Box<dyn Socket>> {
        let (socket, peer, tls) = match self {
            Self::Tcp(socket, peer, tls) => (socket, peer, tls),
            Self::Unix(socket) => return Ok(Box::new(UnixStream::from_std(socket)?)),
        };
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
        // Loopback has nothing to congest, and where BBR is the default its pacing sets a timer for
        // every reply. Failing to avoid that costs only speed.
        if peer.ip().to_canonical().is_loopback() {
            #[cfg(target_os = "linux")]
            let _ = SockRef::from(&socket).set_tcp_congestion(b"reno");
        }
        let socket = TcpStream::from_std(socket)?;
        let Some(tls) = tls else { return Ok(Box::new(socket)) };
        let limit = |tls: &mut ServerConnection| tls.set_buffer_limit(Some(TLS_BUFFERS));
        let handshake = Box::pin(TlsAcceptor::from(tls).accept_with(socket, limit));
        Ok(Box::new(tokio::time::timeout(patience, handshake).await??))
    }
}
