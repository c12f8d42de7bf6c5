//! This replica's part in the cluster, from joining until it leaves or loses touch.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use actix::{Arbiter, ArbiterHandle};
use async_nats::Subscriber;
use futures_util::StreamExt;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout, timeout_at};
use tokio_util::task::TaskTracker;

use super::link::Link;
use super::liveness::HEARTBEAT;
use super::presence::Rounds;
use super::rights::SharedRights;
use super::slots::Slots;
use super::wire::{Call, Heartbeat, Note};
use super::{Cluster, Incoming, PeerHandler, balance, upgrade, wire};
use crate::allocator;
use crate::config::Prefix;
use crate::model::{ReplicaId, Time};
use crate::runtime::Runtime;
use crate::runtime::connections::Notice;
use crate::runtime::memory::Memory;
use crate::storage::nats::{Connection, Error, FORMAT, IfMissing, ROLLING_FORMAT, Streams, packer};

/// How often a replica that joins or leaves checks whether the others have heard it.
const POLL_PAUSE: Duration = Duration::from_millis(5);

/// How long each step of leaving may take.
const PARTING: Duration = Duration::from_secs(3);

/// A goodbye is not sent on to a peer that has acknowledged nothing for this long.
const GOODBYE_TIMEOUT: Duration = Duration::from_millis(1500);

pub struct Member {
    pub link: Arc<Link>,
    pub(super) runtime: Arc<Runtime>,
    pub(super) cluster: Arc<Cluster>,
    handler: Arc<dyn PeerHandler>,
    pub(super) connection: Arc<Connection>,
    pub(super) streams: Streams,
    /// The streams are marked with this release's format, which keeps older replicas out.
    pub(super) has_current_format: AtomicBool,
    pub(super) slots: Slots,
    pub(super) rights: SharedRights,
    pub(super) rounds: Rounds,
    /// Held while a slot is loaded, if memory is short.
    pub(super) loading: tokio::sync::Mutex<()>,
    /// How many bytes JetStream lets the journal hold, once that is known.
    pub(super) allowance: watch::Sender<Option<u64>>,
    /// The thread that runs the member's own tasks.
    pub(super) thread: ArbiterHandle,
    /// The calls of peers that are being carried out. Once it is closed, no more are.
    serving: TaskTracker,
    prefix: Prefix,
    /// Signalled when one of its own heartbeats comes back.
    echo: Notify,
}

impl Member {
    /// Joins, and serves until that fails.
    pub(super) async fn serve(cluster: Arc<Cluster>, handler: Arc<dyn PeerHandler>) -> Error {
        let Err(error) = Self::join(cluster, handler).await;
        error
    }

    async fn join(
        cluster: Arc<Cluster>,
        handler: Arc<dyn PeerHandler>,
    ) -> Result<Infallible, Error> {
        let Cluster { settings, metrics, runtime, .. } = &*cluster;
        let connection = Connection::open(settings, metrics.clone()).await?;
        let client = connection.client.clone();
        let subscribe = async |subject| client.subscribe(subject).await.map_err(Error::passing);
        let streams = Streams::open(&connection, settings, IfMissing::Create).await?;
        let can_roll = streams.format() >= ROLLING_FORMAT;
        if !can_roll {
            let mut heartbeats = subscribe(heartbeat_subject(&settings.prefix)).await?;
            upgrade::migrate(&streams, &mut heartbeats).await?;
        }
        let link = Link::new(connection.part_size(), Arc::clone(&runtime.memory), metrics.clone());
        cluster.former_ids.lock().iter().for_each(|&former| link.declare_gone(former));
        let member = Arc::new(Self {
            has_current_format: (!can_roll || streams.format() == FORMAT).into(),
            slots: Slots::new(),
            rights: SharedRights::new(streams.rights()),
            rounds: Rounds::new(),
            loading: Default::default(),
            allowance: watch::Sender::new(None),
            thread: Arbiter::current(),
            serving: TaskTracker::new(),
            prefix: settings.prefix.clone(),
            echo: Notify::new(),
            link,
            runtime: Arc::clone(runtime),
            cluster: Arc::clone(&cluster),
            handler,
            connection,
            streams,
        });
        let frames = subscribe(member.subject_of(member.link.me)).await?;
        let heartbeats = subscribe(heartbeat_subject(&member.prefix)).await?;
        let error = tokio::select! {
            error = member.beat() => error,
            error = member.send() => error,
            error = member.heed(heartbeats) => error,
            error = member.receive(frames) => error,
            error = member.keep_present() => error,
            error = member.keep_watch() => error,
            error = member.follow_allowance() => error,
            error = member.take_part() => error,
        };
        member.link.end();
        error
    }

    /// Takes clients once it knows the rights, the limit and the other replicas.
    async fn take_part(self: &Arc<Self>) -> Result<Infallible, Error> {
        self.echo.notified().await;
        let _ = self.allowance.subscribe().wait_for(Option::is_some).await;
        while !self.link.is_introduced() {
            sleep(POLL_PAUSE).await;
        }
        self.survey().await?;
        // A replica that was told to leave meanwhile must not come back.
        if !self.slots.is_leaving() {
            self.link.set_ready(true);
            self.rounds.hasten();
            self.cluster.admit(self);
        }
        tokio::select! {
            error = self.keep_surveying() => error,
            error = balance::run(self) => error,
            error = return_garbage(&self.runtime.memory) => error,
        }
    }

    fn subject_of(&self, replica: ReplicaId) -> String {
        format!("{}.replica.{replica}", self.prefix)
    }

    async fn beat(&self) -> Result<Infallible, Error> {
        let Link { me, liveness, .. } = &*self.link;
        loop {
            liveness.check().map_err(Error::passing)?;
            let heartbeat = wire::encode(&Heartbeat {
                from: *me,
                sent: Time::default() + liveness.started.elapsed(),
                slots: self.slots.owned(),
                format: FORMAT,
                damaged: self.slots.damaged(),
            });
            let subject = heartbeat_subject(&self.prefix);
            // A failure needs no handling: the heartbeat does not come back, and liveness ends.
            let _ =
                timeout(HEARTBEAT, self.connection.client.publish(subject, heartbeat.into())).await;
            self.link.ping();
            sleep(HEARTBEAT).await;
        }
    }

    async fn heed(&self, mut heartbeats: Subscriber) -> Result<Infallible, Error> {
        let Link { me, liveness, .. } = &*self.link;
        while let Some(message) = heartbeats.next().await {
            match Heartbeat::decode(&message.payload) {
                Some(own) if own.from == *me => {
                    liveness.renew_by_echo(
                        liveness.started
                            + own.sent.since(Time::default()).min(liveness.started.elapsed()),
                    );
                    self.echo.notify_one();
                }
                Some(heartbeat) => {
                    upgrade::check_format(&heartbeat)?;
                    self.slots.contest(&heartbeat.slots);
                    self.link.heed_heartbeat(heartbeat);
                }
                None => self.link.metrics.errors.inc(),
            }
        }
        Err(Error::closed())
    }

    async fn send(&self) -> Result<Infallible, Error> {
        loop {
            self.link.liveness.check().map_err(Error::passing)?;
            match self.link.next_frames() {
                Ok(frames) => {
                    for (to, frame) in frames {
                        let publishing = self.connection.client.publish(self.subject_of(to), frame);
                        publishing.await.map_err(Error::passing)?;
                    }
                }
                Err(Some(due)) => _ = timeout_at(due.into(), self.link.has_frames.notified()).await,
                Err(None) => self.link.has_frames.notified().await,
            }
        }
    }

    async fn receive(self: &Arc<Self>, mut frames: Subscriber) -> Result<Infallible, Error> {
        while let Some(message) = frames.next().await {
            self.link.receive(&message.payload, |call| self.carry_out(call));
        }
        Err(Error::closed())
    }

    fn carry_out(self: &Arc<Self>, incoming: Incoming) {
        let member = Arc::clone(self);
        let running = self.serving.token();
        if self.serving.is_closed() {
            return;
        }
        // Catching up uses this member's NATS connection, which must not outlive its thread.
        let thread = match incoming.call {
            Call::CatchUp(_) => &self.thread,
            _ => self.runtime.workers.next(),
        };
        thread.spawn_fn(move || {
            let answering = Arc::clone(&member.handler).handle(member, incoming);
            actix::spawn(async move {
                answering.await;
                drop(running);
            });
        });
    }

    /// Hands over every slot, and tells the others.
    pub(super) async fn leave(&self) -> Result<(), String> {
        self.link.set_ready(false);
        self.rounds.hasten();
        let kept = timeout(2 * PARTING, self.release_all()).await.is_err();
        self.serving.close();
        // A goodbye promises that every call which was carried out has been answered.
        if timeout(PARTING, self.serving.wait()).await.is_ok() {
            self.link.tell_all(&Note::Goodbye);
        }
        let parting = async {
            while !self.link.is_drained(GOODBYE_TIMEOUT) {
                sleep(POLL_PAUSE).await;
            }
            // This is for those that the goodbye has not reached, and for those that start later.
            let since = Instant::now();
            self.link.declare_gone(self.link.me);
            self.rounds.hasten();
            self.rounds.succeeded(since).await;
        };
        let _ = timeout(PARTING, parting).await;
        if kept { Err("NATS did not take the handover in time".to_owned()) } else { Ok(()) }
    }

    /// Whether every replica can read all that this one could store or say.
    pub fn is_upgraded(&self) -> bool {
        self.has_current_format.load(Relaxed)
            && !self.link.has_peer(|format| format.is_some_and(|format| format < FORMAT))
    }

    /// Gives up its slots and subscribers. Its thread has already been stopped.
    pub(super) fn end(&self) {
        self.lose_all();
        self.streams.space.close();
        self.runtime.connections.tell_all(Notice::CutOff);
    }
}

fn heartbeat_subject(prefix: &Prefix) -> String {
    format!("{prefix}.heartbeat")
}

/// A thread can hand back only its own heap, and these two allocate all that is loaded from JetStream.
async fn return_garbage(memory: &Memory) -> Result<Infallible, Error> {
    loop {
        memory.overgrown.notified().await;
        packer::run(allocator::return_freed_memory).await?;
        allocator::return_freed_memory();
    }
}
