//! Accepting clients, and handing each to a worker.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;

use super::listener::{Bound, Incoming};
use crate::actors::{Client, Connection, Core, Seat, Workers};
use crate::model::{FrontEnd, Outcome, Refusal};
use crate::protocol::{Protocol, Reply};
use crate::telemetry::Disconnect;

/// How many clients past the limit are being told so at one time. Any more are just closed.
static REFUSALS: Semaphore = Semaphore::const_new(32);

const REFUSAL_LINGER: Duration = Duration::from_secs(1);

/// What serves a listener's clients.
pub trait Server: Clone + Send + 'static {
    const FRONT_END: FrontEnd;

    /// Roughly what an idle connection takes in memory, beyond what any does.
    const EXTRA_WEIGHT: usize = 0;

    /// Serves `client` on the current thread.
    fn start(self, client: Client, core: Arc<Core>);

    /// What a client is told that is not let in.
    fn refusal(&self, refusal: Refusal) -> Vec<u8>;
}

impl<P: Protocol> Server for P {
    const FRONT_END: FrontEnd = P::FRONT_END;

    fn start(self, client: Client, core: Arc<Core>) {
        Connection::start(client, self, core);
    }

    fn refusal(&self, refusal: Refusal) -> Vec<u8> {
        let mut words = Vec::new();
        self.clone().encode(Reply::Outcome(&Outcome::Refused(refusal), ""), &mut words);
        words
    }
}

/// Accepts clients for as long as the future lives.
pub async fn serve_clients<S: Server>(server: S, bound: Bound, core: Arc<Core>, workers: Workers) {
    loop {
        let incoming = bound.accept(&core.readiness).await;
        let has_tls = bound.listener.tls.is_some();
        let mut seat = match Seat::take(&core, S::FRONT_END, has_tls, S::EXTRA_WEIGHT) {
            Ok(seat) => seat,
            Err(refusal) => {
                core.metrics.refuse(S::FRONT_END, &refusal);
                tracing::warn!(peer = incoming.peer(), reason = %refusal, "refused a connection");
                refuse(incoming, server.refusal(refusal));
                continue;
            }
        };
        let (server, core) = (server.clone(), Arc::clone(&core));
        let (user, idle_timeout) = (bound.listener.user.clone(), bound.listener.idle_timeout);
        workers.next().spawn_fn(move || {
            actix::spawn(async move {
                let peer = incoming.peer();
                match seat.await_opening(incoming.open(core.limits.stall_timeout)).await {
                    Some(Ok(socket)) => {
                        server.start(Client { socket, seat, peer, user, idle_timeout }, core)
                    }
                    None => core.metrics.disconnect(S::FRONT_END, &peer, Disconnect::Buffers),
                    Some(Err(error)) => {
                        core.metrics.protocol_errors[S::FRONT_END].inc();
                        tracing::warn!(peer, %error, "lost a connection as it opened");
                    }
                }
            });
        });
    }
}

fn refuse(incoming: Incoming, words: Vec<u8>) {
    let Ok(permit) = REFUSALS.try_acquire() else { return };
    actix::spawn(tokio::time::timeout(REFUSAL_LINGER, async move {
        let _permit = permit;
        let mut socket = incoming.open(REFUSAL_LINGER).await?;
        socket.write_all(&words).await?;
        socket.shutdown().await?;
        // Unread input would turn the close into a reset.
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    }));
}
