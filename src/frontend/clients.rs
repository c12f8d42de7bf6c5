//! Accepting clients, and handing each to a worker.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::connection::{Accepted, Connection};
use super::incoming::Incoming;
use super::listener::Bound;
use crate::broker::Broker;
use crate::config::Listener;
use crate::model::{Feedback, FrontEnd, Outcome, Refusal};
use crate::protocol::{Protocol, Reply};
use crate::runtime::Runtime;
use crate::runtime::connections::{ClientKind, FAREWELL, Permit};
use crate::telemetry::Disconnect;

/// How many clients past the limit can be sent an error at one time. Any more are just closed.
static REFUSALS: Semaphore = Semaphore::const_new(32);

const REFUSAL_LINGER: Duration = Duration::from_secs(1);

const PLACE_RETRY: Duration = Duration::from_secs(1);

/// What serves a listener's clients.
pub trait Server: Clone + Send + 'static {
    const FRONT_END: FrontEnd;
    const CLIENTS: ClientKind;

    /// Roughly the memory of an idle connection, beyond what every connection takes.
    const EXTRA_SIZE: usize = 0;

    /// Whether a sender learns from a reply that its message went in.
    const CONFIRMS_SENDS: bool = true;

    /// Serves `client` on the current thread.
    fn start(self, client: Accepted, broker: Arc<Broker>);

    /// The bytes for a client that is not let in.
    fn refusal(&self, refusal: Refusal) -> Vec<u8>;
}

impl<P: Protocol> Server for P {
    const FRONT_END: FrontEnd = P::FRONT_END;
    const CLIENTS: ClientKind = match P::FEEDBACK {
        Feedback::None => ClientKind::Shipper,
        _ => ClientKind::Ordinary,
    };
    const CONFIRMS_SENDS: bool = P::CONFIRMS_SENDS;

    fn start(self, client: Accepted, broker: Arc<Broker>) {
        Connection::start(client, self, broker);
    }

    fn refusal(&self, refusal: Refusal) -> Vec<u8> {
        let mut words = BytesMut::new();
        let _ = self.clone().encode(Reply::Outcome(&Outcome::Refused(refusal), ""), &mut words);
        words.into()
    }
}

/// Accepts clients until the broker stops.
pub async fn serve_clients<S: Server>(server: S, bound: Bound, broker: Arc<Broker>) {
    let runtime = &broker.runtime;
    let listener = bound.listener.clone();
    let mut waiting = Vec::new();
    while let Some(incoming) =
        runtime.stopping.run_until_cancelled(bound.accept(&runtime.readiness)).await
    {
        let entrance = async {
            await_place(S::CLIENTS, runtime).await;
            let size = Permit::idle_size(listener.tls.is_some()) + S::EXTRA_SIZE;
            runtime.connections.make_space(size, &runtime.memory, &runtime.clock).await;
        };
        match runtime.stopping.run_until_cancelled(entrance).await {
            Some(()) => let_in(incoming, &server, &listener, &broker),
            None => waiting.push(incoming),
        }
    }
    if S::CONFIRMS_SENDS {
        return;
    }
    // These senders may have written their records and left. New ones must find the port closed.
    waiting.extend(bound.accept_waiting());
    drop(bound);
    for incoming in waiting {
        let _ = timeout(FAREWELL, await_place(S::CLIENTS, runtime)).await;
        let_in(incoming, &server, &listener, &broker);
    }
}

/// A refused syslog sender would not notice, so it waits for as long as it takes. Those behind it wait
/// in the kernel's backlog.
async fn await_place(kind: ClientKind, runtime: &Runtime) {
    let table = &runtime.connections;
    let most = runtime.limits.max_connections;
    for tries in 0u64.. {
        let vacancy = table.vacancy();
        table.make_place(kind, most, &runtime.clock).await;
        if kind != ClientKind::Shipper || table.has_place(kind, most) {
            return;
        }
        if tries == 0 {
            tracing::warn!("a syslog sender waits, because it would take too many connections");
        }
        // Others may fall idle without closing.
        let _ = timeout(PLACE_RETRY, vacancy).await;
    }
}

fn let_in<S: Server>(incoming: Incoming, server: &S, listener: &Listener, broker: &Arc<Broker>) {
    let has_tls = listener.tls.is_some();
    let mut permit =
        match Permit::take(&broker.runtime, S::FRONT_END, S::CLIENTS, has_tls, S::EXTRA_SIZE) {
            Ok(permit) => permit,
            Err(refusal) => {
                broker.runtime.metrics.refuse(S::FRONT_END, &refusal);
                tracing::warn!(peer = incoming.peer(), reason = %refusal, "refused a connection");
                return refuse(incoming, server.refusal(refusal));
            }
        };
    let thread = broker.runtime.workers.next();
    let server = server.clone();
    let broker = Arc::clone(broker);
    let user = listener.user.clone();
    let &Listener { record_source, drop_oversized, idle_timeout, .. } = listener;
    thread.spawn_fn(move || {
        actix::spawn(async move {
            let peer = incoming.peer();
            match permit.await_opening(incoming.open(broker.runtime.limits.stall_timeout)).await {
                Some(Ok((socket, peer))) => server.start(
                    Accepted {
                        socket,
                        permit,
                        peer,
                        user,
                        record_source,
                        drop_oversized,
                        idle_timeout,
                    },
                    broker,
                ),
                None => broker.runtime.metrics.disconnect(S::FRONT_END, &peer, Disconnect::Buffers),
                Some(Err(error)) => {
                    broker.runtime.metrics.protocol_errors[S::FRONT_END].inc();
                    tracing::warn!(peer, %error, "lost a connection as it opened");
                }
            }
        });
    });
}

fn refuse(incoming: Incoming, words: Vec<u8>) {
    let Ok(permit) = REFUSALS.try_acquire() else { return };
    actix::spawn(timeout(REFUSAL_LINGER, async move {
        let _permit = permit;
        let (mut socket, _) = incoming.open(REFUSAL_LINGER).await?;
        socket.write_all(&words).await?;
        socket.shutdown().await?;
        // Unread input would turn the close into a reset.
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    }));
}
