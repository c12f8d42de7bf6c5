//! Carrying one batch to the destination, and settling its messages with their queue.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::encoder::{self, Payload};
use super::retry::{Fate, Limits, Part, Retries, Round, Step};
use super::transport::{OpenStream, Transport};
use super::verdict::{Blame, Failure, Verdict};
use crate::actors::queue::{Disposal, Replies};
use crate::broker::Broker;
use crate::broker::take::{checkouts, dead_letters};
use crate::config::sinks::Sink;
use crate::model::access::Principal;
use crate::model::queue::Checkout;
use crate::model::{DropReason, FrontEnd, Name, Time};
use crate::runtime::memory::Pool;
use crate::runtime::workers::unblock;
use crate::session::{Session, mark_delivered};
use crate::telemetry::sinks::{Ending, FailureKind, SinkReporter, SinkState};

/// For how many queues the size of their messages is remembered.
const REMEMBERED_QUEUES: usize = 1024;

/// Limits the batches that are being encoded to one for each CPU. More would be no faster, and each
/// thread keeps memory of its own.
static ENCODERS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));

/// What a sink is started with.
pub struct Equipment {
    pub broker: Arc<Broker>,
    pub settings: Sink,
    pub stream: OpenStream,
    /// How many batches all sinks together may have in flight.
    pub all_batches: Arc<AtomicUsize>,
}

/// What the deliveries of one sink share.
pub struct Courier {
    broker: Arc<Broker>,
    pub settings: Arc<Sink>,
    pub reporter: SinkReporter,
    /// Ends the requests in flight. Their messages go back.
    pub out_of_time: CancellationToken,
    transport: Transport,
    session: Rc<Session>,
    retries: RefCell<Retries>,
    /// For each queue, about how many messages fit into `batch_bytes`, by its latest batch.
    fitting: RefCell<HashMap<Name, usize>>,
    in_flight: Cell<usize>,
    all_batches: Arc<AtomicUsize>,
}

impl Courier {
    pub fn new(Equipment { broker, settings, stream, all_batches }: Equipment) -> Self {
        let endpoint = settings.endpoint();
        let limits = Limits {
            batch: settings.batch,
            concurrency: settings.concurrency,
            timeout: endpoint.map_or(Duration::MAX, |endpoint| endpoint.timeout),
        };
        let keeps_partial = endpoint.is_some_and(|endpoint| endpoint.keeps_partial);
        let who = Principal::user(settings.name.clone());
        let peer = (*settings.name).into();
        Self {
            session: Session::new(Arc::clone(&broker), FrontEnd::Sink, 0, peer, who, None).into(),
            reporter: broker.runtime.metrics.sinks.add(
                &settings.name,
                settings.from.to_string(),
                settings.linger,
            ),
            out_of_time: CancellationToken::new(),
            transport: Transport::new(&settings, stream),
            retries: Retries::new(limits, keeps_partial, rand::random()).into(),
            fitting: RefCell::default(),
            in_flight: Cell::new(0),
            all_batches,
            settings: settings.into(),
            broker,
        }
    }

    pub fn concurrency(&self) -> usize {
        self.retries.borrow().pace.concurrency()
    }

    pub fn paused_until(&self) -> Option<Instant> {
        let until = self.retries.borrow().pace.paused_until();
        (until > self.now()).then(|| self.broker.runtime.clock.instant(until).into())
    }

    /// Ends a failure whose messages have all left their queues.
    pub fn start_afresh(&self) {
        self.retries.borrow_mut().refusals.forget_repeats();
        self.reporter.set_state(SinkState::Idle, None);
    }

    fn note_size(&self, queue: &Name, payload: &Payload) {
        let count =
            self.settings.batch_bytes.saturating_mul(payload.count) / payload.plain_size.max(1);
        let mut fitting = self.fitting.borrow_mut();
        if fitting.len() > REMEMBERED_QUEUES {
            fitting.clear();
        }
        // A little more, so that the next batch is full even if its messages are smaller.
        fitting.insert(queue.clone(), count.saturating_add(count / 64).max(1));
    }

    pub fn next_batch(&self, queue: &Name) -> Checkout {
        let fitting = self.fitting.borrow().get(queue).copied().unwrap_or(usize::MAX);
        let messages = self.retries.borrow().pace.batch().min(fitting);
        let memory = self.broker.runtime.memory.batch_share(self.all_batches.load(Relaxed));
        Checkout { messages, memory, bytes: self.settings.batch_bytes, kind: None }
    }

    /// Returns whether the destination is ready.
    pub async fn prepare(&self) -> bool {
        let prepared = self.out_of_time.run_until_cancelled(self.transport.prepare()).await;
        match &prepared {
            Some(Ok(())) => self.reporter.set_state(SinkState::Idle, None),
            Some(Err(failure)) => self.report_outage(failure),
            None => {}
        }
        matches!(prepared, Some(Ok(())))
    }

    pub fn report_outage(&self, failure: &Failure) {
        self.reporter.failures[failure.kind].inc();
        self.reporter.set_state(SinkState::Retrying, Some(&failure.cause));
    }

    pub async fn deliver(self: Rc<Self>, batch: Replies) {
        let Some(queue) = batch.address().cloned() else { return };
        self.in_flight.update(|count| count + 1);
        self.reporter.set_busy(true);
        Delivery { courier: &self, queue, last_failure: None }.run(batch).await;
        self.in_flight.update(|count| count - 1);
        self.reporter.set_busy(self.in_flight.get() > 0);
    }

    fn now(&self) -> Time {
        self.broker.runtime.clock.now()
    }
}

struct Delivery<'a> {
    courier: &'a Courier,
    queue: Name,
    /// Present if the latest request has failed.
    last_failure: Option<Failure>,
}

impl Delivery<'_> {
    async fn run(&mut self, batch: Replies) {
        let courier = self.courier;
        let Some((batch, payload)) = self.encode(batch).await else { return };
        courier.note_size(&self.queue, &payload);

        let policy = courier.broker.runtime.access.read().rules().policy(&self.queue);
        let mut whole = Some(payload);
        let mut round = Round::new(
            batch,
            policy.unwrap_or_default(),
            &mut courier.retries.borrow_mut(),
            courier.now(),
        );
        loop {
            let step = round.next(&mut courier.retries.borrow_mut(), courier.now());
            match step {
                Some(Step::Send(part)) => {
                    let ready = whole.take().filter(|payload| payload.count == part.len());
                    self.send(part, ready, &mut round).await;
                }
                Some(Step::Settle(part, fate)) => self.settle(part, fate).await,
                None => break,
            }
        }
        let retries = courier.retries.borrow();
        let Some(refusal) = &self.last_failure else { return };
        if !matches!(refusal.blame, Blame::Refusal(_)) {
            return;
        }
        if round.has_proof(&retries) {
            courier.reporter.set_state(SinkState::Delivering, None);
        } else {
            // One bad record at the end of a queue is no reason to wake anybody.
            let is_down = refusal.kind != FailureKind::Content || !retries.refusals.is_lone();
            courier.reporter.set_state(SinkState::Refused, is_down.then_some(&refusal.cause));
        }
    }

    /// Returns the messages that the payload has. The others go back.
    async fn encode(&self, part: Replies) -> Option<(Replies, Payload)> {
        let settings = Arc::clone(&self.courier.settings);
        let queue = self.queue.clone();
        let permit = ENCODERS.acquire().await;
        let encoding = unblock(move || {
            let payload = encoder::encode(&settings, &queue, &Vec::from_iter(part.deliveries()))?;
            io::Result::Ok((part, payload))
        });
        // If it fails, dropping the messages has put them back.
        let (mut part, payload) = encoding.await.ok()?;
        drop(permit);
        if payload.count < part.len() {
            self.dispose(part.split_off(payload.count), Disposal::Return).await;
        }
        Some((part, payload))
    }

    /// `payload` is that of `part`, if it is at hand.
    async fn send(&mut self, part: Replies, payload: Option<Payload>, round: &mut Round<Replies>) {
        let courier = self.courier;
        let encoded = match payload {
            Some(payload) => Some((part, payload)),
            None if self.is_still_wanted(&part).await => self.encode(part).await,
            None => return self.dispose(part, Disposal::Return).await,
        };
        let Some((part, payload)) = encoded else { return };
        let memory = courier.broker.runtime.memory.reserve(Pool::Replies, payload.bytes.len());
        let sent = courier.now();
        let Some(verdict) = self.transmit(&part, payload).await else {
            return self.dispose(part, Disposal::Return).await;
        };
        drop(memory);
        courier.reporter.request_times.observe(courier.now().since(sent).as_secs_f64());
        let rejected = match verdict {
            Verdict::Accepted => 0,
            Verdict::AcceptedWithRemark { rejected, remark } => {
                courier.reporter.note_refusal(&self.queue, &remark);
                rejected
            }
            Verdict::Failed(failure) => return self.fail(part, failure, round).await,
        };
        round.accepted(part.len(), &mut courier.retries.borrow_mut(), courier.now());
        self.last_failure = None;
        if courier.retries.borrow().pace.is_news(sent) {
            courier.reporter.set_state(SinkState::Delivering, None);
        }
        self.acknowledge(part, rejected).await;
    }

    /// `None` if the sink has run out of time, or if the messages were purged while a write stalled.
    async fn transmit(&self, part: &Replies, payload: Payload) -> Option<Verdict> {
        let stalled = Notify::new();
        let on_stall = |failure: &Failure| {
            self.courier.report_outage(failure);
            stalled.notify_one();
        };
        let purged = async {
            stalled.notified().await;
            while self.is_still_wanted(part).await {
                stalled.notified().await;
            }
        };
        tokio::select! {
            biased;
            () = self.courier.out_of_time.cancelled() => None,
            () = purged => None,
            verdict = self.courier.transport.send(payload, on_stall) => Some(verdict),
        }
    }

    /// False if a purge has removed some of the messages.
    async fn is_still_wanted(&self, part: &Replies) -> bool {
        let answers = checkouts::check_in(part, Disposal::Keep).await;
        answers.iter().map(|answer| answer.found).sum::<usize>() == part.len()
    }

    async fn fail(&mut self, part: Replies, failure: Failure, round: &mut Round<Replies>) {
        let courier = self.courier;
        if let Some(detail) = &failure.detail {
            courier.reporter.note_refusal(&self.queue, detail);
        }
        let settled =
            round.failed(part, failure.blame, &mut courier.retries.borrow_mut(), courier.now());
        if let Blame::Refusal(_) = failure.blame {
            courier.reporter.failures[failure.kind].inc();
        } else {
            courier.report_outage(&failure);
        }
        self.last_failure = Some(failure);
        if let Some((part, fate)) = settled {
            self.settle(part, fate).await;
        }
    }

    /// Returns once the removal is stored, so that a crash repeats only what is in flight.
    async fn acknowledge(&self, mut part: Replies, rejected: usize) {
        let Courier { broker, session, reporter, .. } = self.courier;
        let answers = checkouts::check_in(&part, Disposal::Delivered).await;
        // The destination does not say which it rejected, so they can only be counted.
        let accepted = part.len() - rejected;
        if rejected > 0 {
            part.split_off(accepted).discard();
            broker.runtime.metrics.drop_messages(DropReason::Rejected, rejected);
            reporter.count(Ending::Rejected, rejected);
            reporter.log_rejection("it took only a part of a batch");
        }
        mark_delivered(session, part, accepted);
        reporter.count(Ending::Delivered, accepted);
        for mut answer in answers {
            // A journal that is failing must not keep its queues from being emptied.
            answer.replies.confirm().await;
        }
    }

    async fn settle(&self, part: Replies, fate: Fate) {
        match fate {
            Fate::Return => self.dispose(part, Disposal::Return).await,
            Fate::SetAside(how) => self.dispose(part, Disposal::SetAside(how)).await,
            Fate::GiveUp { reason, refused_since } => {
                self.give_up(part, reason, refused_since).await
            }
        }
    }

    async fn dispose(&self, part: Replies, disposal: Disposal) {
        checkouts::check_in(&part, disposal).await;
        part.discard();
    }

    async fn give_up(&self, part: Replies, reason: DropReason, refused_since: Time) {
        let Courier { broker, reporter, .. } = self.courier;
        let Some(refusal) = &self.last_failure else { return };
        let error = refusal.detail.as_ref().unwrap_or(&refusal.cause);
        let ending = if reason == DropReason::PartlyStored {
            Ending::PartlyStored
        } else {
            Ending::Rejected
        };
        reporter.log_rejection(&refusal.cause);
        for answer in checkouts::check_in(&part, Disposal::GiveUp { refused_since }).await {
            reporter
                .count(ending, dead_letters::reject(broker, answer.replies, reason, error).await);
        }
        part.discard();
    }
}

impl Part for Replies {
    fn len(&self) -> usize {
        self.outcomes().len()
    }

    fn split_off(&mut self, at: usize) -> Self {
        Replies::split_off(self, at)
    }

    fn take_one(&mut self, at: usize) -> Self {
        let mut places = 0..;
        self.extract(|| places.next() == Some(at))
    }

    fn attempts(&self) -> u32 {
        self.deliveries().next().map_or(0, |first| first.entry.message.history().attempts)
    }

    fn refused_since(&self) -> Option<Time> {
        self.deliveries().filter_map(|it| it.entry.message.history().refused_since()).max()
    }
}
