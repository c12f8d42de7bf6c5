//! One listening socket.

use std::fs::Permissions;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::ServerConfig;
use socket2::{Domain, SockAddr, SockRef, Type};
use tokio::net::{TcpListener, UnixListener};

use super::incoming::Incoming;
use crate::config::{Address, Listener, Service};
use crate::telemetry::Readiness;

const BACKLOG: i32 = 4096;

/// Capacity for a burst of datagrams. The system may allow less.
pub(super) const DATAGRAM_BUFFER: usize = 8 << 20;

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
            if let (Some(SocketFile(path)), Some(mode)) = (&file, listener.mode) {
                std::fs::set_permissions(path, Permissions::from_mode(mode))?;
            }
            if kind == Type::STREAM {
                socket.listen(BACKLOG)
            } else {
                socket.set_recv_buffer_size(DATAGRAM_BUFFER)
            }?;
            socket.set_nonblocking(true)?;
            let certificates = listener.tls.clone().map(|tls| Arc::new(Mutex::new(tls.server)));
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
                Some(peer) => self.incoming(socket.into(), peer),
                None => Incoming::Unix(OwnedFd::from(socket).into()),
            })
        };
        std::iter::from_fn(accept).take(BACKLOG as usize).collect()
    }

    fn incoming(&self, socket: std::net::TcpStream, peer: SocketAddr) -> Incoming {
        let tls = self.certificates.as_ref().map(|tls| tls.lock().clone());
        Incoming::Tcp {
            socket,
            peer: canonical(peer),
            tls,
            is_proxied: self.listener.proxy_protocol,
        }
    }

    async fn try_accept(&self) -> io::Result<Incoming> {
        match &self.socket {
            Acceptor::Tcp(listener) => {
                let (socket, peer) = listener.accept().await?;
                Ok(self.incoming(socket.into_std()?, peer))
            }
            Acceptor::Unix(listener) => Ok(Incoming::Unix(listener.accept().await?.0.into_std()?)),
        }
    }
}

/// An IPv4 client of a socket for both families shows up with an IPv6 address. This undoes that.
pub(super) fn canonical(mut peer: SocketAddr) -> SocketAddr {
    peer.set_ip(peer.ip().to_canonical());
    peer
}

fn bind_inet(host: &str, port: u16, kind: Type) -> io::Result<(Raw, Address)> {
    if host.is_empty() {
        return bind_everywhere(port, kind, || Raw::new(Domain::IPV6, kind, None));
    }
    // Clients of these protocols mostly dial IPv4, so it wins where a name has both.
    let address = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or(io::ErrorKind::AddrNotAvailable)?;
    bind_to(Raw::new(Domain::for_address(address), kind, None)?, address, kind)
}

/// Binds both families, or IPv4 alone on a machine without IPv6.
fn bind_everywhere(
    port: u16,
    kind: Type,
    open_ipv6: impl FnOnce() -> io::Result<Raw>,
) -> io::Result<(Raw, Address)> {
    let both = open_ipv6().and_then(|socket| {
        socket.set_only_v6(false)?;
        bind_to(socket, (Ipv6Addr::UNSPECIFIED, port).into(), kind)
    });
    match both {
        Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
            bind_to(Raw::new(Domain::IPV4, kind, None)?, (Ipv4Addr::UNSPECIFIED, port).into(), kind)
        }
        both => both,
    }
}

fn bind_to(socket: Raw, address: SocketAddr, kind: Type) -> io::Result<(Raw, Address)> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_machine_without_ipv6_listens_on_ipv4() {
        let no_ipv6 = || Err(rustix::io::Errno::AFNOSUPPORT.into());
        let (_, address) = bind_everywhere(0, Type::STREAM, no_ipv6).unwrap();
        assert!(matches!(address, Address::Inet(host, 1..) if host == "0.0.0.0"));
    }
}
