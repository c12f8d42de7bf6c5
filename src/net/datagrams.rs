//! Syslog over datagrams (RFC 5426): each one is a record.

use std::io;
use std::sync::Arc;

use tokio::net::{UdpSocket, UnixDatagram};

use super::listener::{Bound, Raw};
use super::overflow::Overflow;
use crate::actors::{Core, Session};
use crate::config::Listener;
use crate::model::access::Principal;
use crate::model::{Body, DropReason, FrontEnd, Message, Refusal};

/// No datagram over IP is larger.
const MAX_DATAGRAM: usize = 65_535;

/// Records that are sent on together, and the bytes after which no more are added.
const BATCH: usize = 256;
const BATCH_BYTES: usize = 256 * 1024;

enum Receiver {
    Udp(UdpSocket),
    Unix(UnixDatagram),
}

impl Receiver {
    async fn readable(&self) -> io::Result<()> {
        match self {
            Self::Udp(socket) => socket.readable().await,
            Self::Unix(socket) => socket.readable().await,
        }
    }

    /// The record's length, and its sender.
    fn try_receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Option<std::net::SocketAddr>)> {
        match self {
            Self::Udp(socket) => {
                socket.try_recv_from(buffer).map(|(length, peer)| (length, Some(peer)))
            }
            Self::Unix(socket) => socket.try_recv(buffer).map(|length| (length, None)),
        }
    }
}

/// Receives records on the current thread for as long as the future lives.
pub async fn serve_datagrams(bound: Bound<Raw>, core: Arc<Core>) -> io::Result<()> {
    let socket = bound.socket.try_clone()?;
    let receiver = if socket.local_addr()?.is_unix() {
        Receiver::Unix(UnixDatagram::from_std(std::os::fd::OwnedFd::from(socket).into())?)
    } else {
        Receiver::Udp(UdpSocket::from_std(socket.into())?)
    };
    let overflow = Overflow::of(&bound.socket)?;
    tokio::select! {
        result = receive(&receiver, &bound.listener, &core, &overflow) => result,
        never = overflow.count(&core.metrics) => match never {},
    }
}

async fn receive(
    receiver: &Receiver,
    listener: &Listener,
    core: &Arc<Core>,
    overflow: &Overflow,
) -> io::Result<()> {
    let metrics = &core.metrics;
    // One byte more than fits tells a record that was cut short.
    let mut buffer = vec![0; MAX_DATAGRAM + 1];
    loop {
        receiver.readable().await?;
        overflow.suspect();
        let (mut records, mut bytes) = (Vec::new(), 0);
        for _ in 0..BATCH {
            let Ok((length, peer)) = receiver.try_receive(&mut buffer) else { break };
            bytes += length;
            if length > MAX_DATAGRAM.min(core.limits.max_message) {
                metrics.discard(FrontEnd::Syslog, DropReason::of(&Refusal::TooLarge), 1);
            } else if length > 0 {
                records.push((peer, Body::from(&buffer[..length])));
            }
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        metrics.bytes_in[FrontEnd::Syslog].inc_by(bytes as u64);
        for run in records.chunk_by(|a, b| a.0 == b.0) {
            let peer = run[0].0.map_or_else(|| "unix".into(), |peer| peer.to_string().into());
            let session = Session::new(
                Arc::clone(core),
                FrontEnd::Syslog,
                0,
                peer,
                Principal::user(listener.user.clone()),
                None,
            );
            session
                .send_or_drop(
                    listener.to.clone(),
                    run.iter().map(|(_, body)| Message::new(body.clone())).collect(),
                )
                .await;
        }
        tokio::task::yield_now().await;
    }
}
