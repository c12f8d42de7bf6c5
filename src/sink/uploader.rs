//! The main loop of an S3 sink. It reads its stream by ranges of offsets, and holds no message
//! meanwhile. Its queue keeps only the position.
//!
//! The end of a range is stored before its object is written. So a repeat, after a crash or by a
//! replica that has just been replaced, writes the same messages under the same key.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::delivery::Equipment;
use super::encoder::Payload;
use super::objects::Object;
use super::transport::Transport;
use super::verdict::{Failure, Verdict};
use super::worker::GRACE;
use crate::actors::queue::{Advance, Place};
use crate::broker::streams::{Collector, Scan, readers};
use crate::broker::take::checkouts;
use crate::model::{Backoff, FrontEnd, Name, Refusal};
use crate::runtime::memory::{Pool, Reservation};
use crate::runtime::pools::PACKERS;
use crate::telemetry::sinks::{Ending, FailureKind, SinkReporter, SinkState};

/// How often it looks whether an object is due.
const LOOK_PAUSE: Duration = Duration::from_millis(250);

const RETRIES: Backoff = Backoff::of_millis(250, 30_000);

/// A sink's usual share of memory is for three copies of a batch, and an object is there only once.
const COPIES: usize = 3;

struct Uploader {
    equipment: Equipment,
    queue: Name,
    transport: Transport,
    reporter: SinkReporter,
    finish: CancellationToken,
    /// It has said that its queue holds messages, from a send or from a sink of another type.
    has_warned: Cell<bool>,
}

/// An object that is ready, and where it brings the reader.
struct ReadyObject {
    payload: Option<Payload>,
    advance: Advance,
    _memory: Reservation,
}

pub async fn run(equipment: Equipment, finish: CancellationToken) {
    let Equipment { broker, settings, stream, .. } = &equipment;
    let Ok(queue) = settings.from.prefix().parse::<Name>() else { return };
    let uploader = Uploader {
        transport: Transport::new(settings, stream.clone()),
        reporter: broker.runtime.metrics.sinks.add(
            &settings.name,
            queue.to_string(),
            settings.linger,
        ),
        finish: finish.clone(),
        has_warned: Cell::new(false),
        equipment,
        queue,
    };
    let out_of_time = async {
        finish.cancelled().await;
        sleep(GRACE).await;
    };
    tokio::select! {
        () = uploader.work() => {}
        () = out_of_time => {}
    }
}

impl Uploader {
    async fn work(&self) {
        while !self.finish.is_cancelled() {
            if !self.step(false).await {
                self.finish.run_until_cancelled(sleep(LOOK_PAUSE)).await;
            }
        }
        // A broker that stops without a journal has this last chance for its messages.
        let broker = &self.equipment.broker;
        if broker.runtime.is_stopping() && !broker.is_durable() {
            // Asking for its counts makes the reader look up the end of its stream.
            broker.counts(&self.queue).await;
            while self.step(true).await {}
        }
    }

    /// Writes an object if one is due. Returns whether another may be due at once.
    async fn step(&self, is_last_chance: bool) -> bool {
        let broker = &self.equipment.broker;
        let is_here = checkouts::runs_here(broker, &self.queue).await;
        if is_here && let Err(failure) = self.transport.prepare().await {
            self.report(&failure);
            return false;
        }
        let place = if is_here { readers::locate(broker, &self.queue).await } else { None };
        if let Some(Place { held: held @ 1.., .. }) = place
            && !self.has_warned.replace(true)
        {
            let queue = &*self.queue;
            tracing::warn!(queue, held, "an S3 sink delivers only its stream; move these messages");
        }
        let policy = broker.runtime.access.read().rules().policy(&self.queue);
        let place = place.filter(|_| !policy.is_some_and(|policy| policy.is_paused));
        let Some(place) =
            place.filter(|place| place.unread > 0 && (is_last_chance || self.is_due(place)))
        else {
            self.reporter.set_state(SinkState::Idle, None);
            return false;
        };
        self.reporter.set_busy(true);
        let delivered = self.deliver(place).await;
        if let Err(refusal) = &delivered {
            let cause = format!("cannot read the stream of {:?}: {refusal}", self.queue);
            self.report(&Failure::outage(FailureKind::Queue, cause));
        }
        delivered.unwrap_or(false)
    }

    /// It never lingers so long that the stream would refuse or drop messages for its sake.
    fn is_due(&self, place: &Place) -> bool {
        let Equipment { broker, settings, .. } = &self.equipment;
        place.claimed.is_some()
            || place.unread >= settings.batch as u64
            || place.backlog.weight >= settings.batch_bytes as u64
            || place.backlog.is_pressing
            || broker.runtime.clock.now().since(place.backlog.since) >= settings.linger
    }

    /// Returns false if somebody has moved the reader meanwhile, or the sink is finishing.
    async fn deliver(&self, place: Place) -> Result<bool, Refusal> {
        let broker = &self.equipment.broker;
        let Some(range) = self.read(place).await? else { return Ok(false) };
        let count = range.payload.as_ref().map_or(0, |payload| payload.count);
        if let Some(payload) = range.payload {
            let stay = Advance { offset: place.offset, ..Advance::default() };
            let claimed = Some(range.advance.offset);
            if !readers::move_on(broker, &self.queue, place, stay, claimed).await?
                || !self.upload(payload, place).await
            {
                return Ok(false);
            }
        }
        let metrics = &broker.runtime.metrics;
        metrics.delivered[FrontEnd::Sink].inc_by(count as u64);
        metrics.consumed.inc_by(count as u64);
        readers::count_delivered(broker, &self.queue, count as u64).await;
        let has_moved_on = readers::move_on(broker, &self.queue, place, range.advance, None).await;
        self.reporter.count(Ending::Delivered, count);
        has_moved_on
    }

    /// `None` if the queue has ceased to be a reader.
    async fn read(&self, place: Place) -> Result<Option<ReadyObject>, Refusal> {
        let Equipment { broker, settings, all_batches, .. } = &self.equipment;
        let source = broker.runtime.access.read().rules().readers.get(&self.queue).cloned();
        let Some(source) = source else { return Ok(None) };
        let mut scan = Scan::of_reader(broker, &source, Some(place.offset));
        scan.progress.bound = place.claimed.unwrap_or(place.offset + place.unread);

        let memory = &broker.runtime.memory;
        let share = COPIES * memory.batch_share(all_batches.load(Relaxed));
        let mut reservation = memory.reserve(Pool::Replies, share.min(settings.batch_bytes));
        let mut object = Object::new(settings, place.claimed.is_none().then_some(share));
        while !object.is_full() && !scan.progress.is_at_end() {
            object = scan.run(object, || true).await?;
        }
        let mut advance = scan.advance();
        advance.offset = object.cut_at.unwrap_or(advance.offset);
        let payload = PACKERS.run(|| object.finish()).await?.map_err(|_| Refusal::Memory)?;
        reservation.set(payload.as_ref().map_or(0, |payload| payload.bytes.len()));
        Ok(Some(ReadyObject { payload, advance, _memory: reservation }))
    }

    /// Tries until the store has it. Returns false if it is no longer wanted.
    async fn upload(&self, payload: Payload, place: Place) -> bool {
        for attempts in 1.. {
            let started = Instant::now();
            let verdict = self.transport.send(payload.clone(), |_| {}).await;
            self.reporter.request_times.observe(started.elapsed().as_secs_f64());
            let Verdict::Failed(failure) = verdict else { break };
            self.report(&failure);
            let pause = sleep(RETRIES.after(attempts, rand::random()));
            let is_finishing = self.finish.run_until_cancelled(pause).await.is_none();
            let now = readers::locate(&self.equipment.broker, &self.queue).await;
            if is_finishing || now.is_none_or(|now| now.generation != place.generation) {
                return false;
            }
        }
        self.reporter.set_state(SinkState::Delivering, None);
        true
    }

    fn report(&self, failure: &Failure) {
        failure.detail.iter().for_each(|detail| self.reporter.note_refusal(&self.queue, detail));
        self.reporter.failures[failure.kind].inc();
        self.reporter.set_state(SinkState::Retrying, Some(&failure.cause));
    }
}
