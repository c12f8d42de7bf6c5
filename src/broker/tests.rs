//! The broker and its actors, without sockets, on a journal that the test controls.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use actix::{Arbiter, System};
use clap::Parser;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::send::{self, SendPolicy, group};
use super::{Broker, Waited};
use crate::actors::queue::{Commit, Replies};
use crate::actors::room::{Parcel, Subscriber};
use crate::config::Settings;
use crate::model::{
    Destination, DropReason, Fetch, FrontEnd, Group, Message, Nack, Name, Op, Outcome, Refusal,
    Settlement, name,
};
use crate::runtime::Runtime;
use crate::runtime::workers::Workers;
use crate::storage::{Gate, Journal, Recovered, Request};
use crate::telemetry::Metrics;

const POLICY: SendPolicy = SendPolicy {
    sender: Some(FrontEnd::Http),
    deduplicates: false,
    backpressure: None,
    stops_at_refusal: false,
    exemption: None,
    transaction: None,
    reach: None,
};
const HOUR: Duration = Duration::from_secs(3600);

/// Runs `test` on a broker with this configuration file.
fn with_broker(config: &str, test: impl AsyncFnOnce(&Broker)) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    let settings = Settings::parse_from(["quintet", "--config", file.path().to_str().unwrap()]);
    let (config, rules) = settings.resolve(&Default::default()).unwrap();
    System::new().block_on(async {
        let workers = Workers::start(NonZeroUsize::MIN).unwrap();
        let runtime = Runtime::start(&config, rules, Metrics::new(0).unwrap(), None, workers);
        let broker = Broker::start(runtime, None, &Arbiter::current());
        tokio::time::timeout(Duration::from_secs(20), test(&broker)).await.unwrap();
    });
}

/// Keeps each group of requests that must share a commit, and answers none by itself.
#[derive(Default)]
struct Recorder {
    gate: Gate,
    groups: Mutex<Vec<Vec<Request>>>,
}

impl Recorder {
    async fn attach(broker: &Broker) -> Arc<Self> {
        let journal = Arc::new(Self::default());
        broker.attach_journal(Arc::clone(&journal) as _, &mut Recovered::default()).await;
        journal
    }

    /// Answers the writes so far. Returns how many messages each group of them added.
    fn commit(&self, result: &Result<(), Refusal>) -> Vec<usize> {
        let answer = |request| {
            let Request::Write { changes, done, .. } = request else { panic!("not a write") };
            done.into_iter().for_each(|done| _ = done.send(result.clone()));
            changes.added.len()
        };
        self.groups.lock().drain(..).map(|group| group.into_iter().map(answer).sum()).collect()
    }
}

impl Journal for Recorder {
    fn available(&self, _: crate::model::Spender) -> Result<usize, Refusal> {
        Ok(usize::MAX)
    }

    fn shortfall(&self, _: usize) -> usize {
        0
    }

    fn space_left(&self) -> u64 {
        u64::MAX
    }

    fn capacity(&self) -> usize {
        usize::MAX
    }

    fn new_item_id(&self) -> crate::model::RunId {
        crate::model::RunId::random()
    }

    fn reserve_bytes(&self, _: usize) {}

    fn gate(&self) -> &Gate {
        &self.gate
    }

    fn append(&self, requests: Vec<Request>) {
        self.groups.lock().push(requests);
    }
}

/// Reads words such as `jobs=a`, each a queue and a body.
fn sends(words: &str) -> Vec<Group> {
    let pairs = words.split(' ').map(|word| word.split_once('=').unwrap());
    group(
        pairs.map(|(queue, body)| (Destination::queue(name(queue)), Message::new(body.as_bytes()))),
    )
}

fn bodies(replies: &Replies) -> String {
    replies
        .deliveries()
        .map(|delivery| String::from_utf8_lossy(&delivery.entry.message.body))
        .collect()
}

async fn run(broker: &Broker, queue: &str, op: Op) -> Replies {
    broker.execute_one(&name(queue), op).await.replies
}

async fn await_contents(broker: &Broker, queue: &str, expected: &str) {
    while bodies(&run(broker, queue, Op::Peek(100)).await) != expected {
        tokio::task::yield_now().await;
    }
}

#[test]
fn copies_keep_their_order_and_a_full_target_refuses_only_its_own_sends() {
    let config = "queue = [{ match = 'small', max_length = 1 }]
        route = [{ from = 'queue:*', to = ['queue:all'] }]";
    with_broker(config, async |broker| {
        let replies = send::each(broker, sends("a=1 small=2 b=3 small=4 a=5"), POLICY).await;
        let refusals = Vec::from_iter(replies.outcomes().iter().map(Outcome::refusal));
        assert_eq!(refusals, [None, None, None, Some(&Refusal::QueueFull), None]);
        await_contents(broker, "all", "1235").await;
        assert_eq!(broker.runtime.metrics.received[FrontEnd::Http].get(), 4);

        let refused = send::attempt(broker, sends("a=6 small=7"), POLICY).await;
        assert_eq!(refused.err().map(|unsent| unsent.refusal), Some(Refusal::QueueFull));
        await_contents(broker, "all", "1235").await;
    });
}

#[test]
fn a_send_and_its_copies_reach_the_journal_as_one() {
    with_broker("route = [{ from = 'queue:q', to = ['queue:a', 'queue:b'] }]", async |broker| {
        let journal = Recorder::attach(broker).await;
        for deduplicates in [false, true] {
            let mut replies = send::each(
                broker,
                sends(&format!("q={deduplicates}")),
                SendPolicy { deduplicates, ..POLICY },
            )
            .await;
            assert_eq!(journal.commit(&Ok(())), [3]);
            replies.confirm().await;
            assert_eq!(replies.outcomes(), [Outcome::Done]);
        }
    });
}

#[test]
fn a_send_takes_effect_before_its_commit_and_is_withdrawn_if_that_fails() {
    with_broker("", async |broker| {
        let journal = Recorder::attach(broker).await;
        let stored = send::attempt(broker, sends("q=1"), POLICY).await.ok().unwrap();
        journal.commit(&Ok(()));
        let mut lost = send::each(broker, sends("q=2 other=3"), POLICY).await;
        await_contents(broker, "q", "12").await;

        journal.commit(&Err(Refusal::Storage));
        lost.confirm().await;
        assert_eq!(Commit::confirm_all(stored).await, Ok(()));
        assert_eq!(lost.outcomes(), vec![Outcome::Refused(Refusal::Storage); 2]);
        await_contents(broker, "q", "1").await;
        await_contents(broker, "other", "").await;
        assert_eq!(broker.runtime.metrics.dropped[DropReason::Unstored].get(), 2);
    });
}

#[test]
fn messages_that_are_not_marked_as_delivered_return_to_their_places() {
    with_broker("", async |broker| {
        send::each(broker, sends("q=1 q=2 q=3 q=4"), POLICY).await;
        let taken = run(broker, "q", Op::Gather(Fetch::Take, 3)).await;
        await_contents(broker, "q", "4").await;
        taken.mark_delivered(1);
        await_contents(broker, "q", "234").await;
    });
}

#[test]
fn a_wait_on_two_queues_gets_one_message() {
    with_broker("", async |broker| {
        let names = [name("a"), name("b")];
        let cancel = CancellationToken::new();
        let sending = async {
            let waiters = async || {
                broker
                    .directory
                    .snapshot()
                    .await
                    .unwrap()
                    .queues
                    .iter()
                    .map(|queue| queue.consumers.get())
                    .sum::<u64>()
            };
            while waiters().await < 2 {}
            send::each(broker, sends("b=1"), POLICY).await;
            send::each(broker, sends("a=2"), POLICY).await;
        };
        let (waited, ()) = tokio::join!(broker.wait(&names, Fetch::Take, HOUR, &cancel), sending);
        let Ok(Waited::AWhile(replies) | Waited::NotAtAll(replies)) = waited else {
            panic!("refused")
        };
        assert_eq!(bodies(&replies), "1");
        await_contents(broker, "a", "2").await;
    });
}

#[test]
fn a_message_moves_to_its_dead_letter_queue_after_its_last_attempt() {
    with_broker(
        "queue = [{ match = 'q', max_attempts = 1, dead_letter = 'dead' }]",
        async |broker| {
            send::each(broker, sends("q=1"), POLICY).await;
            let leased = run(broker, "q", Op::Gather(Fetch::Lease(HOUR), 1)).await;
            let ids = leased
                .deliveries()
                .map(|delivery| delivery.entry.message.history().lease)
                .collect();
            leased.mark_delivered(1);
            run(
                broker,
                "q",
                Op::Settle(ids, Settlement::Nack(Nack { delay: Some(HOUR), error: None }.into())),
            )
            .await;
            await_contents(broker, "dead", "1").await;
            assert_eq!(broker.runtime.metrics.received[FrontEnd::Http].get(), 1);
        },
    );
}

#[test]
fn a_reply_address_is_awaited_until_it_is_answered() {
    with_broker("", async |broker| {
        let question = broker.open_question().unwrap();
        let address = question.address();
        assert_eq!(broker.is_awaited(&address).await, Ok(true));
        send::each(broker, sends(&format!("{address}=first {address}=second")), POLICY).await;
        assert_eq!(broker.is_awaited(&address).await, Ok(false));
        let reply = question.reply(HOUR, &CancellationToken::new()).await;
        assert_eq!(bodies(&reply), "first");
        reply.mark_delivered(1);
        assert_eq!(broker.runtime.metrics.dropped[DropReason::LateReply].get(), 1);
    });
}

/// Is active until it has had one parcel.
struct Once(Arc<Mutex<Vec<Parcel>>>);

impl Subscriber for Once {
    fn may_receive(&self, _: &Name) -> bool {
        self.0.lock().is_empty()
    }

    fn deliver(&self, parcel: Parcel) {
        self.0.lock().push(parcel);
    }
}

#[test]
fn a_room_forgets_an_inactive_subscriber_and_counts_what_nobody_gets() {
    with_broker("", async |broker| {
        let room = name("news");
        let parcels = Arc::default();
        let subscription = broker.subscribe(&room, 1).await.unwrap();
        subscription.deliver_to(Arc::new(Once(Arc::clone(&parcels)))).await.unwrap();
        for body in [b"1", b"2"] {
            broker.publish(&room, vec![body[..].into()], FrontEnd::Http).await.unwrap().unwrap();
        }
        assert_eq!(parcels.lock().drain(..).count(), 1);
        let dropped = [DropReason::NoSubscriber, DropReason::SubscriberGone]
            .map(|reason| broker.runtime.metrics.dropped[reason].get());
        assert_eq!(dropped, [1, 1]);
    });
}

#[test]
fn a_queue_retires_only_once_nothing_refers_to_it() {
    with_broker("retire_after = '1ms'", async |broker| {
        let queues = async || broker.directory.snapshot().await.unwrap().queues.len();
        send::each(broker, sends("held=1 emptied=2"), POLICY).await;
        let in_flight = run(broker, "held", Op::TAKE).await;
        run(broker, "emptied", Op::TAKE).await.mark_delivered(1);
        while queues().await != 1 {}
        drop(in_flight);
        await_contents(broker, "held", "1").await;
    });
}
