//! Accepting the clients of a wire protocol.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;

use super::listener::{Bound, Incoming};
use crate::actors::{Client, Connection, Core, Seat, Workers};
use crate::model::{FrontEnd, Outcome, Refusal};
use crate::protocol::{self, Protocol, Reply};

/// How many clients past the limit are being told so at one time. Any more are just closed.
static REFUSALS: Semaphore = Semaphore::const_new(32);

const REFUSAL_LINGER: Duration = Duration::from_secs(1);

/// Accepts clients for as long as the future lives.
pub async fn serve_clients(front_end: FrontEnd, bound: Bound, core: Arc<Core>, workers: Workers) {
    match front_end {
        FrontEnd::TinyMq => serve::<protocol::TinyMq>(bound, core, workers).await,
        FrontEnd::Queued => serve::<protocol::Queued>(bound, core, workers).await,
        FrontEnd::Lineup => serve::<protocol::Lineup>(bound, core, workers).await,
        FrontEnd::Msglite => serve::<protocol::Msglite>(bound, core, workers).await,
        FrontEnd::MiniMonkey => serve::<protocol::MiniMonkey>(bound, core, workers).await,
    }
}

async fn serve<P: Protocol>(bound: Bound, core: Arc<Core>, workers: Workers) {
    let idle_timeout = bound.listener.idle_timeout;
    loop {
        let incoming = bound.accept(&core.readiness).await;
        let seat = match Seat::take(&core, P::FRONT_END) {
            Ok(seat) => seat,
            Err(refusal) => {
                refuse::<P>(incoming, refusal, &core);
                continue;
            }
        };
        let core = Arc::clone(&core);
        workers.next().spawn_fn(move || {
            let peer = incoming.peer();
            match incoming.open() {
                Ok(socket) => {
                    Connection::<P>::start(Client { socket, seat, peer, idle_timeout }, core)
                }
                Err(error) => tracing::debug!(peer, %error, "lost a connection as it opened"),
            }
        });
    }
}

fn refuse<P: Protocol>(incoming: Incoming, refusal: Refusal, core: &Core) {
    core.metrics.refuse(P::FRONT_END, &refusal);
    tracing::warn!(peer = incoming.peer(), reason = %refusal, "refused a connection");
    let Ok(permit) = REFUSALS.try_acquire() else { return };
    let mut words = Vec::new();
    P::default().encode(Reply::Outcome(&Outcome::Refused(refusal), ""), &mut words);
    actix::spawn(tokio::time::timeout(REFUSAL_LINGER, async move {
        let _permit = permit;
        let mut socket = incoming.open()?;
        socket.write_all(&words).await?;
        socket.shutdown().await?;
        // Unread input would turn the close into a reset.
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    }));
}
