//! Syslog over datagrams (RFC 5426): each one is a record.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tokio::net::{UdpSocket, UnixDatagram};

use super::listener::{Bound, DATAGRAM_BUFFER, Raw};
use super::overflow::Overflow;
use crate::broker::Broker;
use crate::config::Listener;
use crate::model::access::Principal;
use crate::model::{Body, DropReason, FrontEnd, Message, Refusal};
use crate::protocol::Syslog;
use crate::runtime::connections::FAREWELL;
use crate::session::Session;

/// No datagram over IP is larger.
const MAX_DATAGRAM: usize = 65_535;

/// The most records, and roughly the most bytes, that are read at a time.
const BATCH: usize = 256;
const BATCH_BYTES: usize = 256 * 1024;

/// The least that the kernel charges a socket's buffer for a datagram, besides its bytes.
const DATAGRAM_OVERHEAD: usize = 256;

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
            Self::Udp(socket) => socket
                .try_recv_from(buffer)
                .map(|(length, peer)| (length, Some(super::listener::canonical(peer)))),
            Self::Unix(socket) => socket.try_recv(buffer).map(|length| (length, None)),
        }
    }
}

/// Receives records on a worker until the broker stops.
pub fn serve_datagrams(
    bound: Bound<Raw>,
    broker: Arc<Broker>,
) -> io::Result<impl Future<Output = Option<io::Result<()>>> + use<>> {
    // The descriptor is opened here, so that a broker that says it is ready has all that it needs.
    let socket = bound.socket.try_clone()?;
    Ok(broker.runtime.workers.clone().run(move || serve(socket, bound, broker)))
}

async fn serve(socket: Raw, bound: Bound<Raw>, broker: Arc<Broker>) -> io::Result<()> {
    let receiver = if socket.local_addr()?.is_unix() {
        Receiver::Unix(UnixDatagram::from_std(std::os::fd::OwnedFd::from(socket).into())?)
    } else {
        Receiver::Udp(UdpSocket::from_std(socket.into())?)
    };
    let overflow = Overflow::of(&bound.socket)?;
    let result = tokio::select! {
        result = receive(&receiver, &bound.listener, &broker, &overflow) => result,
        never = overflow.watch(&broker.runtime.metrics) => match never {},
    };
    overflow.count(&broker.runtime.metrics).await;
    result
}

async fn receive(
    receiver: &Receiver,
    listener: &Listener,
    broker: &Arc<Broker>,
    overflow: &Overflow,
) -> io::Result<()> {
    let metrics = &broker.runtime.metrics;
    // The extra byte shows when a record was cut short.
    let mut buffer = vec![0; MAX_DATAGRAM + 1];
    let mut stopped_at = None;
    let mut read_late = 0;
    loop {
        match broker.runtime.stopping.run_until_cancelled(receiver.readable()).await {
            Some(readable) => readable?,
            None => _ = stopped_at.get_or_insert_with(Instant::now),
        }
        // This lets the runtime notice the latest datagrams, too.
        tokio::task::yield_now().await;
        overflow.suspect();
        let mut records = Vec::new();
        let mut bytes = 0;
        let mut is_drained = false;
        for _ in 0..BATCH {
            let Ok((length, peer)) = receiver.try_receive(&mut buffer) else {
                is_drained = true;
                break;
            };
            bytes += length;
            let record = Syslog::without_trailer(&buffer[..length]);
            if length > MAX_DATAGRAM || record.len() > broker.runtime.limits.max_message {
                metrics.discard(FrontEnd::Syslog, DropReason::of(&Refusal::TooLarge), 1);
            } else if Syslog::is_message_pack(record) == Some(true) {
                let refusal = Refusal::Malformed("the datagram is MessagePack, and not syslog");
                let peer = peer.map_or_else(|| "unix".to_owned(), |peer| peer.to_string());
                metrics.refusal_log.write(
                    FrontEnd::Syslog,
                    &peer,
                    (&refusal).into(),
                    &refusal.to_string(),
                );
                metrics.discard(FrontEnd::Syslog, DropReason::of(&refusal), 1);
            } else if !record.is_empty() {
                records.push((peer, Body::from(record)));
            }
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        metrics.bytes_in[FrontEnd::Syslog].inc_by(bytes as u64);
        // All are queued before any commit is awaited, so that they share a sync.
        let mut commits = Vec::new();
        for run in records.chunk_by(|a, b| a.0 == b.0) {
            let peer = run[0].0.map_or_else(|| "unix".into(), |peer| peer.to_string().into());
            let session = Session::new(
                Arc::clone(broker),
                FrontEnd::Syslog,
                0,
                peer,
                Principal::user(listener.user.clone()),
                None,
            )
            .recording_source(listener.record_source);
            let messages = run.iter().map(|(_, body)| Message::new(body.clone())).collect();
            commits.push(session.send_or_drop(listener.to.clone(), messages).await);
        }
        for commit in commits {
            commit.await;
        }
        // Past the time for new records, only as many are read as the socket may have held by then.
        if stopped_at.is_some_and(|at| at.elapsed() > FAREWELL) {
            read_late += bytes + BATCH * DATAGRAM_OVERHEAD;
        }
        if stopped_at.is_some() && (is_drained || read_late > 2 * DATAGRAM_BUFFER) {
            return Ok(());
        }
    }
}
