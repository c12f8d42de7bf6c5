//! A client's requests for chosen messages of a queue.

use tokio_util::sync::CancellationToken;

use super::{Presence, Session};
use crate::broker::take::searches;
use crate::model::access::Right;
use crate::model::{Aim, Findings, Kind, Op, Refusal, Search};

/// It ends early if the client goes.
pub async fn run(
    session: &Session,
    search: &Search,
    client: &impl Presence,
) -> Result<Findings, Refusal> {
    let right = if search.aim == Aim::Purge { Right::Admin } else { Right::Receive };
    session.check(right, Kind::Queue, &search.queue)?;
    let is_reader = session.runtime().access.read().rules().readers.contains_key(&search.queue);
    match &search.aim {
        Aim::Move(request) => {
            request.to.iter().try_for_each(|to| session.check(Right::Send, Kind::Queue, to))?
        }
        // That fills the window, which is all that a search sees of a stream.
        &Aim::Show { most, .. } if is_reader => {
            _ = session.run_one(&search.queue, Op::Peek(most)).await?
        }
        _ => {}
    }
    let cancel = CancellationToken::new();
    while_connected(searches::run(&session.broker, search, &cancel), &cancel, client).await
}

/// Runs `work` to its end, but has `cancel` hurry that if the client goes.
pub async fn while_connected<T>(
    work: impl Future<Output = T>,
    cancel: &CancellationToken,
    client: &impl Presence,
) -> T {
    let mut work = std::pin::pin!(work);
    tokio::select! {
        biased;
        output = &mut work => output,
        () = client.hung_up() => {
            cancel.cancel();
            work.await
        }
    }
}
