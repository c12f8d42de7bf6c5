//! This replica's part in the cluster, from joining until it leaves or loses touch.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Arbiter, ArbiterHandle};
use async_nats::{Client, ConnectErrorKind, Event, Subscriber};
use futures_util::StreamExt;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use super::link::{Link, Outgoing};
use super::liveness::{HEARTBEAT, LIVENESS};
use super::rights::SharedRights;
use super::slots::Slots;
use super::wire::{Call, Heartbeat, Note};
use super::{Cluster, Incoming, PeerHandler, upgrade};
use crate::cluster::wire;
use crate::config;
use crate::config::Prefix;
use crate::model::{ReplicaId, Time};
use crate::runtime::Runtime;
use crate::runtime::connections::Notice;
use crate::storage::nats::{ELECTION_PATIENCE, Error, FORMAT, Streams, part_size};

/// How long the others get to introduce themselves before this replica takes clients.
const INTRODUCTIONS: Duration = Duration::from_millis(200);

/// How often JetStream is asked for the journal's size and for slots that need an owner.
const SURVEY_PERIOD: Duration = Duration::from_secs(1);

/// How long each step of leaving may take.
const PARTING: Duration = Duration::from_secs(3);

pub struct Member {
    pub link: Arc<Link>,
    pub(super) runtime: Arc<Runtime>,
    pub(super) cluster: Arc<Cluster>,
    handler: Arc<dyn PeerHandler>,
    pub(super) streams: Streams,
    pub(super) slots: Slots,
    pub(super) rights: SharedRights,
    /// The thread that runs the member's own tasks.
    pub(super) thread: ArbiterHandle,
    /// The calls of peers that are being carried out.
    pub(super) serving: TaskTracker,
    client: Client,
    prefix: Prefix,
    /// Signalled when one of its own heartbeats comes back.
    echo: Notify,
    farewell: watch::Sender<Farewell>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Farewell {
    Staying,
    /// It takes no more calls.
    Closing,
    /// Its goodbye is the last thing in the outbox.
    Said,
    Sent,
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
        let client = connect(settings).await?;
        let streams = Streams::open(&client, settings, metrics).await?;
        if streams.format() < FORMAT {
            let subscribing = client.subscribe(heartbeat_subject(&settings.prefix));
            upgrade::migrate(&streams, &mut subscribing.await.map_err(Error::passing)?).await?;
        }
        let (link, outgoing) =
            Link::new(part_size(&client), Arc::clone(&runtime.memory), metrics.clone());
        let member = Arc::new(Self {
            slots: Slots::new(settings.max_disk),
            rights: SharedRights::new(streams.rights()),
            thread: Arbiter::current(),
            serving: TaskTracker::new(),
            prefix: settings.prefix.clone(),
            echo: Notify::new(),
            farewell: watch::Sender::new(Farewell::Staying),
            link,
            runtime: Arc::clone(runtime),
            cluster: Arc::clone(&cluster),
            handler,
            streams,
            client,
        });
        let subscribe =
            async |subject| member.client.subscribe(subject).await.map_err(Error::passing);
        let frames = subscribe(member.subject_of(member.link.me)).await?;
        let heartbeats = subscribe(heartbeat_subject(&member.prefix)).await?;
        let admission = async {
            member.echo.notified().await;
            let introductions = sleep(INTRODUCTIONS);
            member.load_rights().await?;
            member.survey().await?;
            introductions.await;
            cluster.admit(&member);
            member.keep_surveying().await
        };
        let error = tokio::select! {
            error = member.beat() => error,
            error = member.send(outgoing) => error,
            error = member.heed(heartbeats) => error,
            error = member.receive(frames) => error,
            error = admission => error,
            error = member.follow_rights() => error,
        };
        member.link.end();
        error
    }

    fn subject_of(&self, replica: ReplicaId) -> String {
        format!("{}.replica.{replica}", self.prefix)
    }

    async fn beat(&self) -> Result<Infallible, Error> {
        let Link { me, liveness, .. } = &*self.link;
        while liveness.holds() {
            if *self.farewell.borrow() == Farewell::Staying {
                let sent = Time::default() + liveness.started.elapsed();
                let heartbeat = wire::encode(&Heartbeat {
                    from: *me,
                    sent,
                    slots: self.slots.owned(),
                    format: FORMAT,
                });
                // A failure needs no handling: the heartbeat does not come back, and liveness ends.
                let _ = timeout(
                    HEARTBEAT,
                    self.client.publish(heartbeat_subject(&self.prefix), heartbeat.into()),
                )
                .await;
                self.link.tell_all(&Note::Ping);
            }
            sleep(HEARTBEAT).await;
        }
        Err(Error::Passing(format!("no heartbeat has come back for {} s", LIVENESS.as_secs())))
    }

    async fn heed(&self, mut heartbeats: Subscriber) -> Result<Infallible, Error> {
        let Link { me, liveness, .. } = &*self.link;
        while let Some(message) = heartbeats.next().await {
            match Heartbeat::decode(&message.payload) {
                Some(own) if own.from == *me => {
                    liveness.renew(
                        liveness.started
                            + own.sent.since(Time::default()).min(liveness.started.elapsed()),
                    );
                    self.link.forget_the_silent();
                    self.echo.notify_one();
                }
                Some(heartbeat) => {
                    upgrade::check_format(&heartbeat)?;
                    self.slots.contest(&heartbeat.slots);
                    self.link.hear(heartbeat);
                }
                None => self.link.metrics.errors.inc(),
            }
        }
        Err(Error::closed())
    }

    async fn send(&self, mut outgoing: UnboundedReceiver<Outgoing>) -> Result<Infallible, Error> {
        let mut farewell = self.farewell.subscribe();
        loop {
            let Outgoing { to, first_frame, note } = tokio::select! {
                biased;
                next = outgoing.recv() => next.ok_or_else(Error::closed)?,
                _ = async { farewell.wait_for(|&farewell| farewell == Farewell::Said).await.map(drop) } => {
                    self.client.flush().await.map_err(Error::passing)?;
                    self.farewell.send_replace(Farewell::Sent);
                    continue;
                }
            };
            // Once liveness has ended, a frame would make the others think that this replica is back.
            for frame in wire::frames(self.link.me, first_frame, &note, self.link.part_size)
                .take_while(|_| self.link.liveness.holds())
            {
                self.client
                    .publish(self.subject_of(to), frame.into())
                    .await
                    .map_err(Error::passing)?;
            }
        }
    }

    async fn receive(self: &Arc<Self>, mut frames: Subscriber) -> Result<Infallible, Error> {
        while let Some(message) = frames.next().await {
            if let Some(call) = self.link.receive(&message.payload)
                && *self.farewell.borrow() == Farewell::Staying
            {
                self.carry_out(call);
            }
        }
        Err(Error::closed())
    }

    fn carry_out(self: &Arc<Self>, incoming: Incoming) {
        let (member, running) = (Arc::clone(self), self.serving.token());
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

    async fn keep_surveying(self: &Arc<Self>) -> Result<Infallible, Error> {
        let mut answered = Instant::now();
        loop {
            sleep(SURVEY_PERIOD).await;
            match self.survey().await {
                Ok(()) => answered = Instant::now(),
                Err(error) if answered.elapsed() > ELECTION_PATIENCE => {
                    return Err(Error::Passing(format!("JetStream does not answer: {error}")));
                }
                Err(_) => self.link.metrics.errors.inc(),
            }
        }
    }

    /// Hands over every slot, and tells the others.
    pub(super) async fn leave(&self) -> Result<(), String> {
        let kept = timeout(2 * PARTING, self.release_all()).await.is_err();
        self.farewell.send_replace(Farewell::Closing);
        self.serving.close();
        // A goodbye promises that every call which was carried out has been answered.
        if timeout(PARTING, self.serving.wait()).await.is_ok() {
            self.link.tell_all(&Note::Goodbye);
        }
        self.farewell.send_replace(Farewell::Said);
        let _ = timeout(
            PARTING,
            self.farewell.subscribe().wait_for(|&farewell| farewell == Farewell::Sent),
        )
        .await;
        if kept { Err("NATS did not take the handover in time".to_owned()) } else { Ok(()) }
    }

    /// Gives up its slots and subscribers. Its thread has already been stopped.
    pub(super) fn end(&self) {
        self.lose_all();
        self.runtime.connections.tell_all(Notice::CutOff);
    }
}

fn heartbeat_subject(prefix: &Prefix) -> String {
    format!("{prefix}.heartbeat")
}

async fn connect(settings: &config::Cluster) -> Result<Client, Error> {
    let servers: Vec<_> = settings.servers.iter().map(|server| server.address.clone()).collect();
    let options =
        settings.connect_options().map_err(Error::Lasting)?.event_callback(|event| async move {
            // Among them is a missing permission, which would otherwise look like silence.
            if matches!(event, Event::Disconnected | Event::SlowConsumer(_) | Event::ServerError(_))
            {
                tracing::warn!(%event, "trouble on the connection to NATS");
            }
        });
    options.connect(servers).await.map_err(|error| match error.kind() {
        ConnectErrorKind::Io if is_tls_failure(&error) => Error::Lasting(error.to_string()),
        ConnectErrorKind::Dns | ConnectErrorKind::Io | ConnectErrorKind::TimedOut => {
            Error::passing(error)
        }
        _ => Error::Lasting(error.to_string()),
    })
}

/// async-nats reports a failed handshake as any other failure of the socket.
fn is_tls_failure(error: &dyn std::error::Error) -> bool {
    let cause =
        error.source().and_then(|source| source.downcast_ref::<std::io::Error>()?.get_ref());
    cause.is_some_and(|cause| cause.is::<rustls::Error>())
}
