//! One listening socket, TCP or Unix.

use std::fs::Permissions;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use socket2::{Domain, SockAddr, SockRef, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use crate::actors::Socket;
use crate::config::{Address, Listener, Service};
use crate::model::FrontEnd;
use crate::telemetry::Readiness;

const BACKLOG: i32 = 4096;

/// Finds clients that vanished without a word while they were waiting or subscribed.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));

/// The pause after a failure that retrying at once would only repeat, such as having no descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen for {} on {}: {source}", listener.service.name(), listener.address)]
pub struct BindError {
    listener: Listener,
    source: io::Error,
}

/// A socket that is listening. Dropping it removes its socket file.
pub struct Bound {
    socket: Acceptor,
    /// As configured, but with the port that the system picked.
    pub listener: Listener,
}

enum Acceptor {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Acceptor {
    async fn accept(&self) -> io::Result<Incoming> {
        match self {
            Self::Tcp(listener) => {
                let (socket, peer) = listener.accept().await?;
                Ok(Incoming::Tcp(socket.into_std()?, peer))
            }
            Self::Unix(listener) => Ok(Incoming::Unix(listener.accept().await?.0.into_std()?)),
        }
    }
}

impl Bound {
    pub fn bind(listener: &Listener) -> Result<Self, BindError> {
        let bind = || {
            let (socket, address) = match &listener.address {
                Address::Inet(host, port) => bind_tcp(host, *port)?,
                Address::Unix(path) => {
                    (bind_unix(path, listener.service)?, listener.address.clone())
                }
            };
            socket.listen(BACKLOG)?;
            socket.set_nonblocking(true)?;
            let socket = match address {
                Address::Inet(..) => Acceptor::Tcp(TcpListener::from_std(socket.into())?),
                Address::Unix(_) => {
                    Acceptor::Unix(UnixListener::from_std(OwnedFd::from(socket).into())?)
                }
            };
            Ok(Self { socket, listener: Listener { address, ..listener.clone() } })
        };
        bind().map_err(|source| BindError { listener: listener.clone(), source })
    }

    /// The next client. Failures are logged and retried, and make the broker unready meanwhile.
    pub async fn accept(&self, readiness: &Readiness) -> Incoming {
        let mut unready = None;
        loop {
            match self.socket.accept().await {
                Ok(incoming) => return incoming,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::error!(listener = self.listener.service.name(), %error, "cannot accept a connection");
                    let reason = || {
                        format!(
                            "the {} listener cannot accept: {error}",
                            self.listener.service.name()
                        )
                    };
                    unready.get_or_insert_with(|| readiness.withhold(reason()));
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl Drop for Bound {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.listener.address {
            let _ = std::fs::remove_file(path);
        }
    }
}

fn bind_tcp(host: &str, port: u16) -> io::Result<(socket2::Socket, Address)> {
    let found: Vec<_> = (host, port).to_socket_addrs()?.collect();
    // Clients of these protocols mostly dial IPv4, so it wins where a name has both.
    let address = *found
        .iter()
        .min_by_key(|address| address.is_ipv6())
        .ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    let bound = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok((socket, Address::Inet(bound.ip().to_string(), bound.port())))
}

fn bind_unix(path: &Path, service: Service) -> io::Result<socket2::Socket> {
    let is_socket = std::fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(is_refused) {
        std::fs::remove_file(path)?;
    }
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if service == Service::Clients(FrontEnd::Msglite) {
        std::fs::set_permissions(path, Permissions::from_mode(0o666))?;
    }
    Ok(socket)
}

/// An accepted socket that belongs to no thread yet.
pub enum Incoming {
    Tcp(std::net::TcpStream, SocketAddr),
    Unix(std::os::unix::net::UnixStream),
}

impl Incoming {
    pub fn peer(&self) -> Box<str> {
        match self {
            Self::Tcp(_, peer) => peer.to_string().into(),
            Self::Unix(_) => "unix".into(),
        }
    }

    /// Ties the socket to the current thread.
    pub fn open(self) -> io::Result<Box<dyn Socket>> {
        match self {
            Self::Tcp(socket, peer) => {
                socket.set_nodelay(true)?;
                SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
                // Loopback has nothing to congest, and where BBR is the default its pacing sets a
                // timer for every reply. Failing to avoid that costs only speed.
                #[cfg(target_os = "linux")]
                if peer.ip().to_canonical().is_loopback() {
                    let _ = SockRef::from(&socket).set_tcp_congestion(b"reno");
                }
                Ok(Box::new(TcpStream::from_std(socket)?))
            }
            Self::Unix(socket) => Ok(Box::new(UnixStream::from_std(socket)?)),
        }
    }
}
