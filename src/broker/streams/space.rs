//! Taking disk space from streams when a send needs it.
//!
//! History that every reader has finished with may fill the disk, because it goes before any send is
//! refused. That is decided here, before the send reaches its queue or stream.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::requests::list_elsewhere;
use crate::actors::Purpose;
use crate::actors::queue::{Batch, QueueHost};
use crate::actors::stream::{GiveWay, Yielding};
use crate::broker::Broker;
use crate::cluster::PeerAnswer;
use crate::cluster::wire::{Answer, Call};
use crate::model::queue::{Demand, MESSAGE_OVERHEAD};
use crate::model::{Name, Op, Space};
use crate::storage::{Journal, Transaction};

/// This much more is kept free, for keys, rights and the sends that run at the same time. In a small
/// journal it is only `capacity / HEADROOM_SHARE`.
const HEADROOM: usize = 1 << 20;
const HEADROOM_SHARE: usize = 16;

/// Besides what is needed, this share of the spare history goes, so that not every send has to wait.
const EXTRA_SHARE: u64 = 32;
const MOST_EXTRA: u64 = 32 << 20;

/// How long a cluster's journal may take to show what has been freed.
const FREEING_TIME: Duration = Duration::from_secs(3);
const FREEING_PAUSE: Duration = Duration::from_millis(10);

/// How long the other replicas are left alone once they have had nothing to give.
const RESPITE: Duration = Duration::from_millis(100);

/// How often a replica asks how much spare history the others have.
const SURVEY_PERIOD: Duration = Duration::from_secs(5);

/// Held by the one sender that asks for space. It has the time until which no replica is asked again.
#[derive(Default)]
pub struct Reclaiming(Mutex<Option<Instant>>);

/// Returns once the journal has space for `batch`, or once no history can give way.
pub async fn make_for(broker: &Broker, name: &Name, batch: &Batch) {
    // An open transaction must not wait for the journal, and its space has been reserved.
    if batch.transaction.as_ref().is_some_and(Transaction::has_begun) {
        return;
    }
    let bytes = batch.ops.iter().map(stored_size).sum::<usize>();
    let journal = (bytes > 0).then(|| broker.journal_of(name).ok().flatten()).flatten();
    if let Some(journal) = journal.filter(|journal| bytes <= journal.capacity()) {
        let wanted = bytes + HEADROOM.min(journal.capacity() / HEADROOM_SHARE);
        if journal.shortfall(wanted) > 0 {
            Box::pin(reclaim(broker, name, &journal, wanted)).await;
        }
    }
}

/// Keeps a replica's measure of the journal's free space up with the streams on the others.
pub async fn keep_surveying(broker: Arc<Broker>) {
    while broker.cluster().is_some() {
        let has_streams = broker.runtime.has_streams();
        let streams = if has_streams { list_elsewhere(&broker).await } else { Ok(Vec::new()) };
        if let Ok(streams) = streams {
            let spare = streams.iter().map(|(_, status)| status.spare).sum();
            broker.runtime.metrics.capacities.set_spare_elsewhere(spare);
        }
        sleep(SURVEY_PERIOD).await;
    }
}

/// What an operation would add to the journal, unless that has been reserved.
fn stored_size(op: &Op) -> usize {
    let Space { messages, bytes, headers_size, .. } = match op {
        Op::Send(message, _) => Demand::of(std::slice::from_ref(message)).total,
        Op::SendAll(messages, _, None) => Demand::of(messages).total,
        Op::Reserve(_, demand, _) => demand.total,
        _ => return 0,
    };
    bytes + headers_size + messages * MESSAGE_OVERHEAD
}

async fn reclaim(broker: &Broker, name: &Name, journal: &Arc<dyn Journal>, wanted: usize) {
    let mut respite = broker.reclaiming.0.lock().await;
    while let shortfall @ 1.. = journal.shortfall(wanted) as u64 {
        let mut freed = free_here(broker, shortfall).await;
        if freed < shortfall && respite.is_none_or(|until| until <= Instant::now()) {
            let more = free_elsewhere(broker, shortfall - freed).await;
            *respite = (more == 0).then(|| Instant::now() + RESPITE);
            freed += more;
        }
        if freed == 0 && name.is_stream() {
            freed = drop_oldest(broker, name, shortfall).await;
        }
        if freed == 0 {
            return;
        }
        let give_up = Instant::now() + FREEING_TIME;
        while broker.cluster().is_some()
            && journal.shortfall(wanted) as u64 > shortfall.saturating_sub(freed / 2)
            && Instant::now() < give_up
        {
            sleep(FREEING_PAUSE).await;
        }
        // A journal that frees nothing would take the whole history, and still refuse.
        if journal.shortfall(wanted) as u64 >= shortfall {
            return;
        }
    }
}

/// Has the streams in this process give up spare history, each by how much it has. Returns how many
/// bytes have gone.
pub async fn free_here(broker: &Broker, bytes: u64) -> u64 {
    let streams = broker.directory.streams().await;
    let spares = Vec::from_iter(streams.iter().map(|it| it.stats().stream_status().spare));
    let all = spares.iter().sum::<u64>();
    let wanted = bytes + (all / EXTRA_SHARE).min(MOST_EXTRA);
    let mut answers = Vec::new();
    for (stream, spare) in streams.iter().zip(spares).filter(|&(_, spare)| spare > 0) {
        let share = (u128::from(wanted) * u128::from(spare)).div_ceil(all.into()) as u64;
        answers.extend(stream.ask(|done| GiveWay(share, Yielding::Spare, done)).await);
    }
    let mut freed = 0;
    for (bytes, deleted) in answers {
        let _ = deleted.await;
        freed += bytes;
    }
    freed
}

async fn free_elsewhere(broker: &Broker, bytes: u64) -> u64 {
    let Some(member) = broker.member().ok().flatten().filter(|it| it.is_upgraded()) else {
        return 0;
    };
    let mut freed = 0;
    for peer in member.link.peers() {
        if freed < bytes
            && let Ok(PeerAnswer { answer: Answer::Freed(more), .. }) =
                member.link.call(peer, Call::GiveWay(bytes - freed)).await
        {
            freed += more;
        }
    }
    freed
}

/// A stream that drops its oldest does so for its own appends, even if a reader still needs it.
async fn drop_oldest(broker: &Broker, name: &Name, bytes: u64) -> u64 {
    let Ok(stream) = broker.directory.stream(name, Purpose::Look).await else { return 0 };
    let bytes = bytes + (stream.stats().stream_status().size / EXTRA_SHARE).min(MOST_EXTRA);
    let asking = stream.ask(|done| GiveWay(bytes, Yielding::ByPolicy, done));
    let Ok((freed, deleted)) = asking.await else { return 0 };
    let _ = deleted.await;
    freed
}
