//! Watching what arrives in a queue. In a cluster every replica has a tap, because any may come to
//! own the queue, and the viewer's replica keeps asking the others for what theirs have.

use std::borrow::Cow;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::broker::Broker;
use crate::cluster::Link;
use crate::cluster::wire::{Answer, Call, TailRequest};
use crate::model::{Filter, Name, Refusal, TailFilter};
use crate::runtime::taps::{Tap, memory_size_of};

const POLL_PAUSE: Duration = Duration::from_millis(100);

/// A peer's tap ends when nobody has asked for this long. That outlasts a stall of a third replica.
const TAP_LIFE: Duration = Duration::from_secs(15);

/// Roughly the most bytes in one answer.
const ANSWER_SIZE: usize = 1 << 20;

/// Dropping this ends it.
pub struct Tail {
    pub tap: Arc<Tap>,
    _polling: Option<AbortOnDropHandle<()>>,
}

/// The taps of viewers on other replicas, each with when it was last asked for.
pub type PeerTaps = Arc<Mutex<HashMap<u64, (Arc<Tap>, Instant)>>>;

/// Completes once every replica copies what matches `filter` and `condition`.
pub async fn open(
    broker: &Broker,
    queue: &Name,
    filter: TailFilter,
    condition: Option<Filter>,
) -> Result<Tail, Refusal> {
    let written = condition.as_ref().map(Filter::to_string);
    let selection = condition.map(|condition| broker.runtime.selection(condition));
    let tap = broker.runtime.taps.open(queue, filter.clone(), selection)?;
    let Some(member) = broker.member()? else { return Ok(Tail { tap, _polling: None }) };
    let link = Arc::clone(&member.link);
    let own = Arc::clone(&tap);
    let request = TailRequest { id: rand::random(), queue: queue.clone(), filter };
    poll_peers(&link, &request, written.as_deref(), &tap).await?;
    let polling = actix::spawn(async move {
        loop {
            if poll_peers(&link, &request, written.as_deref(), &own).await != Ok(true) {
                sleep(POLL_PAUSE).await;
            }
        }
    });
    Ok(Tail { tap, _polling: Some(AbortOnDropHandle::new(polling)) })
}

pub fn answer_peer(
    broker: &Broker,
    TailRequest { id, queue, filter }: TailRequest,
    condition: Option<&str>,
) -> Answer<'static> {
    let tap = match broker.peer_taps.lock().entry(id) {
        Entry::Occupied(mut known) => {
            known.get_mut().1 = Instant::now();
            Arc::clone(&known.get().0)
        }
        Entry::Vacant(place) => {
            let Ok(condition) = condition.map(str::parse).transpose() else {
                return Answer::Declined;
            };
            let selection = condition.map(|condition| broker.runtime.selection(condition));
            let Ok(tap) = broker.runtime.taps.open(&queue, filter, selection) else {
                return Answer::Done;
            };
            actix::spawn(expire(Arc::clone(&broker.peer_taps), id));
            Arc::clone(&place.insert((tap, Instant::now())).0)
        }
    };
    let mut size = 0;
    let next =
        || (size < ANSWER_SIZE).then(|| tap.next())?.inspect(|it| size += memory_size_of(it));
    Answer::Sighted(std::iter::from_fn(next).collect())
}

/// Returns whether any had something. It fails if one has no place for another tap, or is of a release
/// that cannot read `condition`.
async fn poll_peers(
    link: &Link,
    request: &TailRequest,
    condition: Option<&str>,
    tap: &Tap,
) -> Result<bool, Refusal> {
    let call = || match condition {
        Some(condition) => Call::TailWhere(Cow::Borrowed(request), condition.into()),
        None => Call::Tail(Cow::Borrowed(request)),
    };
    let mut result = Ok(false);
    for response in link.call_all(call).await.into_iter().flatten() {
        match response.answer {
            Answer::Sighted(sightings) => {
                result = result.map(|had_some| had_some || !sightings.is_empty());
                sightings.into_iter().for_each(|sighting| tap.add(sighting));
            }
            Answer::Declined if condition.is_some() => result = Err(Refusal::Unavailable),
            _ => result = Err(Refusal::TooManyConnections),
        }
    }
    result
}

async fn expire(taps: PeerTaps, id: u64) {
    while taps.lock().get(&id).is_some_and(|(_, asked)| asked.elapsed() < TAP_LIFE) {
        sleep(TAP_LIFE / 10).await;
    }
    taps.lock().remove(&id);
}
