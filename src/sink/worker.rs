//! A sink's main loop, which starts a delivery whenever there is a batch and space for it.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::delivery::{Courier, Equipment};
use super::source::{NoBatch, Source};
use super::verdict::Failure;
use crate::broker::Broker;
use crate::broker::take::checkouts;
use crate::telemetry::sinks::{FailureKind, SinkState};

/// How long a sink that is told to finish may go on. Then its messages go back to their queue.
pub const GRACE: Duration = Duration::from_secs(3);

/// How long that may take, if the journal does not answer.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// How often a sink looks again at a destination that it could not even prepare.
const PREPARE_PAUSE: Duration = Duration::from_millis(250);

pub struct SinkWorker {
    broker: Arc<Broker>,
    courier: Rc<Courier>,
    source: Source,
    deliveries: JoinSet<()>,
    finish: CancellationToken,
    is_prepared: bool,
    /// The failure that the sink shows is its queue's.
    is_unreadable: bool,
}

impl SinkWorker {
    pub fn new(equipment: Equipment, finish: CancellationToken) -> Self {
        let broker = Arc::clone(&equipment.broker);
        Self {
            source: Source::new(Arc::clone(&broker), equipment.settings.from.clone()),
            courier: Courier::new(equipment).into(),
            deliveries: JoinSet::new(),
            is_prepared: false,
            is_unreadable: false,
            broker,
            finish,
        }
    }

    /// When it returns, every message is delivered or back in its place, so a sink that replaces this
    /// one keeps the order.
    pub async fn run(mut self) {
        let finish = self.finish.clone();
        let out_of_time = self.courier.out_of_time.clone();
        let timer = async {
            finish.cancelled().await;
            sleep(GRACE).await;
            out_of_time.cancel();
            sleep(SETTLING_TIME).await;
        };
        let work = async {
            while self.may_go_on() && self.step().await {}
            while self.deliveries.join_next().await.is_some() {}
        };
        tokio::select! {
            () = work => {}
            () = timer => {}
        }
    }

    /// A broker that stops without a journal has this last chance for its messages.
    fn may_go_on(&self) -> bool {
        let is_last_chance = self.broker.runtime.is_stopping() && !self.broker.is_durable();
        !self.courier.out_of_time.is_cancelled() && (is_last_chance || !self.finish.is_cancelled())
    }

    /// Starts a delivery, or waits for what keeps it from that. Returns false if the sink is finishing
    /// and has nothing left to try.
    async fn step(&mut self) -> bool {
        while self.deliveries.try_join_next().is_some() {}
        let is_finishing = self.finish.is_cancelled();
        if self.deliveries.len() >= self.courier.concurrency() {
            self.deliveries.join_next().await;
            return true;
        }
        if let Some(until) = self.courier.paused_until() {
            if is_finishing && self.source.is_drained().await {
                return false;
            }
            let end = if is_finishing { &self.courier.out_of_time } else { &self.finish };
            end.run_until_cancelled(sleep_until(until)).await;
            return true;
        }
        if !self.is_prepared {
            self.prepare().await;
            return self.is_prepared || !is_finishing;
        }
        let linger = if is_finishing { Duration::ZERO } else { self.courier.settings.linger };
        let next = self.source.next(|queue| self.courier.next_batch(queue), linger).await;
        self.report_source(next.as_ref().err());
        match next {
            Ok(batch) => _ = self.deliveries.spawn_local(Rc::clone(&self.courier).deliver(batch)),
            // A delivery may give back what did not fit into its request.
            Err(_) if is_finishing => return self.deliveries.join_next().await.is_some(),
            Err(why) => self.wait(&why).await,
        }
        true
    }

    /// A purge or a consumer may take away what the sink failed on, and no answer would then tell.
    async fn wait(&self, why: &NoBatch) {
        let is_failing = self.courier.reporter.is_failing();
        if is_failing && matches!(why, NoBatch::Empty) && self.source.is_drained().await {
            self.courier.start_afresh();
        }
        // A delivery may yet fail.
        self.source.wait(why, is_failing || !self.deliveries.is_empty(), &self.finish).await;
    }

    /// A replica that does not own the queue leaves the destination alone.
    async fn prepare(&mut self) {
        let from = &self.courier.settings.from;
        let is_elsewhere = match from.prefix().parse() {
            Ok(queue) if !from.has_star() => !checkouts::runs_here(&self.broker, &queue).await,
            _ => false,
        };
        if is_elsewhere {
            self.courier.reporter.set_state(SinkState::Idle, None);
        } else {
            self.is_prepared = self.courier.prepare().await;
        }
        if !self.is_prepared {
            self.finish.run_until_cancelled(sleep(PREPARE_PAUSE)).await;
        }
    }

    fn report_source(&mut self, why_none: Option<&NoBatch>) {
        let was_unreadable = std::mem::take(&mut self.is_unreadable);
        match why_none {
            Some(NoBatch::Unreadable(queue, refusal)) => {
                self.is_unreadable = true;
                let cause = format!("cannot read the queue {queue:?}: {refusal}");
                self.courier.report_outage(&Failure::outage(FailureKind::Queue, cause));
            }
            Some(NoBatch::Elsewhere) => self.courier.reporter.set_state(SinkState::Idle, None),
            _ if was_unreadable => self.courier.reporter.set_state(SinkState::Idle, None),
            _ => {}
        }
    }
}
