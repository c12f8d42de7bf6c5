//! The task that reads a stream for one reader, and tells the stream what that still needs.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Fuse, FusedFuture, FutureExt};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::scan::{Collector, Scan};
use crate::actors::WeakHandle;
use crate::actors::queue::{
    BookmarkStored, Errand, Fill, FinishErrand, ForgetBookmark, NextErrand, QueueActor,
    StoreBookmark, Urgency,
};
use crate::broker::Broker;
use crate::model::{Envelope, Headers, Message, MessageId, Refusal, Space, Stamper};
use crate::storage;
use crate::storage::block::Record;

/// How long a bookmark may go unconfirmed. Until it is confirmed, the stream keeps what lies before it.
const STORING_DELAY: Duration = Duration::from_millis(100);

/// How often the counts of a reader with no waiting consumer follow its stream.
const IDLE_PAUSE: Duration = Duration::from_millis(250);

const FAILURE_PAUSE: Duration = Duration::from_millis(50);

/// How long requests wait for the stream's owner to be found. The window may serve them meanwhile.
const LOCATING_TIMEOUT: Duration = Duration::from_secs(1);

/// It holds the queue only while it asks, so that it keeps no slot from being handed over.
type Reader = WeakHandle<QueueActor>;

pub async fn follow(broker: &Arc<Broker>, reader: &Reader, bell: &Notify) -> Option<()> {
    let mut reloads = broker.runtime.watch_reloads();
    let mut storing = std::pin::pin!(Fuse::terminated());
    loop {
        let asking = reader.upgrade()?.ask(NextErrand);
        let mut errand = asking.await.ok()??;
        let Some(source) = errand.source.clone() else {
            drop(errand);
            // A mistake in a reload that is soon mended does not cost the position.
            tokio::select! {
                () = bell.notified() => {}
                _ = reloads.changed() => {}
                () = sleep(broker.runtime.limits.retire_after) => {
                    let asking = reader.upgrade()?.ask(ForgetBookmark);
                    if asking.await.ok()? {
                        return None;
                    }
                }
            }
            continue;
        };
        let is_unstored = |errand: &Errand| errand.hold != errand.place.map(|place| place.offset);
        if errand.must_store
            && is_unstored(&errand)
            && store(reader, Urgency::AtOnce).await.is_some()
        {
            errand.hold = errand.place.map(|place| place.offset);
        }
        let stats = Arc::clone(reader.upgrade()?.stats());
        let mut scan = Scan::of_reader(broker, &source, errand.place.map(|place| place.offset));
        scan.timeout = LOCATING_TIMEOUT;
        scan.hold = errand.hold.map(|offset| (stats.name.clone(), offset));
        scan.awaits_appends = !errand.waiting.is_empty();
        let fill = read(&mut scan, errand.capacity).await;
        let has_failed = fill.is_err();
        if !has_failed && storing.is_terminated() && errand.hold != scan.progress.cursor {
            storing.set(store(reader, Urgency::WithItsFills).fuse());
        }
        reader.upgrade()?.tell(FinishErrand(errand, fill));
        if has_failed {
            sleep(FAILURE_PAUSE).await;
        }
        let is_behind = !scan.progress.is_at_end();
        let news = async {
            // A window that could not be filled may have space by then.
            let has_waiters = || stats.consumers.get() > 0;
            let must_poll = has_failed || (is_behind && has_waiters());
            if must_poll || scan.await_change().await.is_err() || !has_waiters() {
                sleep(IDLE_PAUSE).await;
            }
        };
        tokio::select! {
            () = bell.notified() => {}
            _ = reloads.changed() => {}
            _ = &mut storing, if !storing.is_terminated() => {}
            () = news => {}
        }
    }
}

/// `None` if it has failed.
async fn store(reader: &Reader, urgency: Urgency) -> Option<()> {
    if urgency != Urgency::AtOnce {
        sleep(STORING_DELAY).await;
    }
    let asking = reader.upgrade()?.ask(|done| StoreBookmark(urgency, done));
    if let Some((place, receipt)) = asking.await.ok()? {
        storage::answer(receipt).await.ok()?;
        reader.upgrade()?.tell(BookmarkStored(place));
    }
    Some(())
}

async fn read(scan: &mut Scan, capacity: Space) -> Result<Fill, Refusal> {
    let builder = FillBuilder { capacity, ..FillBuilder::default() };
    let FillBuilder { messages, offsets, .. } = scan.run(builder, || true).await?;
    let progress = &scan.progress;
    Ok(Fill {
        extent: progress.extent,
        backlog: progress.backlog,
        advance: scan.advance(),
        messages,
        offsets,
    })
}

/// The messages for a reader's window.
#[derive(Default)]
struct FillBuilder {
    capacity: Space,
    used: Space,
    messages: Vec<Message>,
    offsets: Vec<u64>,
    /// Neighbours from one send share their envelope. This has the id and the headers of the next.
    run: Option<(Stamper, MessageId, Option<Headers>)>,
}

impl Collector for FillBuilder {
    fn add(&mut self, offset: u64, Record { id, headers, body, trace }: Record<'_>) {
        let previous = self.run.as_ref().and_then(|(.., headers)| headers.as_ref());
        let headers_size = headers.map_or(0, |headers| headers.memory_size_beyond(previous));
        self.run.take_if(|(_, next, shared)| *next != id || shared.as_ref() != headers);
        let (stamper, next, _) = self.run.get_or_insert_with(|| {
            (Stamper::new(Envelope { id, headers: headers.cloned() }, 1), id, headers.cloned())
        });
        let mut message = Message::new(body);
        stamper.stamp(&mut message);
        *next = next.after(1);
        trace.into_iter().for_each(|trace| message.set_trace(trace));
        self.used = self.used + Space::of_one(&message);
        self.used.memory_size += headers_size;
        self.messages.push(message);
        self.offsets.push(offset);
    }

    fn is_full(&self) -> bool {
        let Self { capacity, used, .. } = self;
        used.messages >= capacity.messages
            || (used.messages > 0
                && (used.bytes >= capacity.bytes || used.memory_size >= capacity.memory_size))
    }

    /// It asks for less than it could take, so that a fill seldom ends within a block.
    fn appetite(&self) -> usize {
        (self.capacity.memory_size / 4).max(1).saturating_sub(self.used.bytes)
    }
}
