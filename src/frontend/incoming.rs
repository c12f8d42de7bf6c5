//! Opening an accepted socket: its PROXY header, and its TLS handshake.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::{ServerConfig, ServerConnection};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsAcceptor;

use super::socket::Socket;
use crate::protocol::proxy::Header;
use crate::protocol::{Foreign, proxy};
use crate::runtime::connections::TLS_BUFFERS;

/// Finds clients that vanished without a word while they were waiting or subscribed.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));

/// An accepted socket that belongs to no thread yet.
pub enum Incoming {
    Tcp {
        socket: std::net::TcpStream,
        peer: SocketAddr,
        tls: Option<Arc<ServerConfig>>,
        is_proxied: bool,
    },
    Unix(std::os::unix::net::UnixStream),
}

/// A socket, and its client's address.
pub type Opened = (Box<dyn Socket>, Box<str>);

impl Incoming {
    /// The address of the other end, which may be a load balancer.
    pub fn peer(&self) -> Box<str> {
        match self {
            Self::Tcp { peer, .. } => peer.to_string().into(),
            Self::Unix(_) => "unix".into(),
        }
    }

    /// Ties the socket to the current thread, and gives it this long for what comes before requests.
    pub async fn open(self, timeout: Duration) -> io::Result<Opened> {
        let name = self.peer();
        let (socket, peer, tls, is_proxied) = match self {
            Self::Tcp { socket, peer, tls, is_proxied } => (socket, peer, tls, is_proxied),
            Self::Unix(socket) => return Ok((Box::new(UnixStream::from_std(socket)?), name)),
        };
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
        // Loopback has nothing to congest, and where BBR is the default its pacing sets a timer for
        // every reply. Failing to avoid that costs only speed.
        if peer.ip().to_canonical().is_loopback() {
            #[cfg(target_os = "linux")]
            let _ = SockRef::from(&socket).set_tcp_congestion(b"reno");
        }
        let mut socket = TcpStream::from_std(socket)?;
        if tls.is_none() && !is_proxied {
            return Ok((Box::new(socket), name));
        }
        let opening = Box::pin(async move {
            let client = if is_proxied { read_proxy_header(&mut socket).await? } else { None };
            let name = client.map_or(name, |client| client.to_string().into());
            let Some(tls) = tls else { return Ok((Box::new(socket) as _, name)) };
            let mut start = [0; 16];
            let length = socket.peek(&mut start).await?;
            if proxy::starts_with_header(&start[..length]) == Some(true) {
                return Err(io::Error::other(Foreign::Proxy));
            }
            let limit = |tls: &mut ServerConnection| tls.set_buffer_limit(Some(TLS_BUFFERS));
            Ok((Box::new(TlsAcceptor::from(tls).accept_with(socket, limit).await?) as _, name))
        });
        tokio::time::timeout(timeout, opening).await?
    }
}

/// Reads no byte past the header. A probe that only connects and closes is no error.
async fn read_proxy_header(socket: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    let mut header = Vec::new();
    loop {
        let missing = match proxy::parse(&header) {
            Header::Whole(client) => return Ok(client),
            Header::Partial(missing) => missing,
            Header::Invalid => {
                return Err(io::Error::other("proxy_protocol is set, and no PROXY header came"));
            }
        };
        if (&mut *socket).take(missing as u64).read_to_end(&mut header).await? < missing {
            return if header.is_empty() {
                Ok(None)
            } else {
                Err(io::ErrorKind::UnexpectedEof.into())
            };
        }
    }
}
