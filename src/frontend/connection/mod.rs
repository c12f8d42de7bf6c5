//! The actor for one client's connection.
//!
//! It reads, decodes all that the read brought, runs the requests in order, and writes their replies
//! together. `pump.rs` is that cycle, `ending.rs` is how it closes, and `stopping.rs` is its part in
//! the broker's stop.

mod buffer;
mod deadlines;
mod ending;
mod output;
mod pipeline;
mod pump;
mod reporting;
mod stopping;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use buffer::Buffer;
use deadlines::Deadlines;
use futures_util::future::LocalBoxFuture;
use output::Output;
use pipeline::Pipeline;

use super::socket::Socket;
use crate::broker::Broker;
use crate::model::access::Principal;
use crate::model::{DropReason, FrontEnd, Name, Time};
use crate::protocol::{PendingRequests, Protocol};
use crate::runtime::Runtime;
use crate::runtime::connections::{Notice, Permit};
use crate::runtime::timer::{Timer, start_driving};
use crate::session::{Published, Session, source};
use crate::telemetry::Disconnect;

/// The number of writes after which the kernel is told to acknowledge input at once; a change of
/// rights restarts the count. A short-lived client with Nagle's algorithm would otherwise hold a
/// frame back, and lose it by closing.
const QUICK_ACKS: u8 = 32;

/// Fluent Bit gives a connection up after 10 s.
const SILENCE: Duration = Duration::from_secs(5);

/// A client that has been let in.
pub struct Accepted {
    pub socket: Box<dyn Socket>,
    pub permit: Permit,
    /// Its address, for the log and for scripts.
    pub peer: Box<str>,
    /// Whom it acts as until it logs in.
    pub user: Name,
    pub record_source: bool,
    pub drop_oversized: bool,
    pub idle_timeout: Option<Duration>,
}

pub struct Connection<P> {
    runtime: Arc<Runtime>,
    client: Accepted,
    session: Rc<Session>,
    protocol: P,
    phase: Phase,
    stop: Stop,
    /// When it last read, ran or wrote something.
    active_at: Option<Time>,
    /// How many more writes are followed by a request for quick acknowledgements.
    quick_acks: u8,

    input: Buffer,
    /// The client has sent all that it will.
    input_ended: bool,
    requests: PendingRequests,
    /// Roughly the memory of the requests that are decoded and not yet answered.
    requests_size: usize,
    /// How many more frames may be decoded in this turn.
    frames_left: usize,
    pipeline: Pipeline,
    /// The latest command was a wait that got no message. A pipeline of those counts as a stall.
    is_idling: bool,
    output: Output,

    /// Completes when the buffers of all connections are back within their limit.
    paused: Option<LocalBoxFuture<'static, ()>>,
    holding_since: Option<Time>,
    deadlines: Deadlines,
    timer: Timer,
}

/// How far the broker has got with stopping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stop {
    NotYet,
    /// The client's sends are not confirmed, so what it goes on sending is stored.
    Listening,
    /// At most this many more bytes are read. They had arrived when the time ran out.
    Finishing(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    /// No more requests run. The last replies go out, and input is read and thrown away. Closing a
    /// socket with unread input would reset it, which can destroy those replies.
    Closing {
        discard_as: DropReason,
        write_shut: bool,
    },
    Closed,
}

impl<P: Protocol> Connection<P> {
    /// Serves `client` on the current thread.
    pub fn start(mut client: Accepted, mut protocol: P, broker: Arc<Broker>) {
        let runtime = Arc::clone(&broker.runtime);
        Self::create(|ctx| {
            client.permit.listen(ctx.address().recipient());
            let peer = std::mem::take(&mut client.peer);
            let who = Principal::user(client.user.clone());
            let session = Session::new(
                broker,
                P::FRONT_END,
                client.permit.id,
                peer,
                who,
                Some(ctx.address().recipient()),
            )
            .recording_source(client.record_source)
            .dropping_oversized(client.drop_oversized)
            .giving(P::FEEDBACK);
            protocol.begin(|| source::add_to(&session, None));
            Self {
                runtime,
                client,
                session: Rc::new(session),
                protocol,
                phase: Phase::Open,
                stop: Stop::NotYet,
                active_at: None,
                quick_acks: QUICK_ACKS,
                input: Buffer::default(),
                input_ended: false,
                requests: PendingRequests::default(),
                requests_size: 0,
                frames_left: 0,
                pipeline: Pipeline::default(),
                is_idling: false,
                output: Output::default(),
                paused: None,
                holding_since: None,
                deadlines: Deadlines::default(),
                timer: Timer::default(),
            }
        });
    }
}

impl<P: Protocol> Actor for Connection<P> {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let protocol: &str = P::FRONT_END.into();
        tracing::debug!(
            connection = self.client.permit.id,
            protocol,
            peer = self.session.peer(),
            "connected"
        );
        if let Err(refusal) = self.session.open() {
            self.turn_away(refusal);
        }
        if let Some(hint) = P::SILENCE_HINT {
            ctx.run_later(SILENCE, move |this, _| {
                if !this.requests.has_begun() {
                    let log = &this.runtime.metrics.refusal_log;
                    log.write(P::FRONT_END, this.session.peer(), "silent", hint);
                }
            });
        }
        start_driving(ctx);
    }

    fn stopped(&mut self, _: &mut Context<Self>) {
        tracing::debug!(connection = self.client.permit.id, "disconnected");
    }
}

impl<P: Protocol> Handler<Published> for Connection<P> {
    type Result = ();

    fn handle(&mut self, published: Published, _: &mut Context<Self>) {
        let listening =
            self.phase == Phase::Open && !self.output.is_broken() && !published.is_late();
        if listening && !self.output.feed.push(published, self.runtime.limits.max_subscriber_buffer)
        {
            self.cut_off(Disconnect::SlowSubscriber);
        }
    }
}

impl<P: Protocol> Handler<Notice> for Connection<P> {
    type Result = ();

    fn handle(&mut self, notice: Notice, _: &mut Context<Self>) {
        match notice {
            Notice::Evicted(why) => self.cut_off(why),
            Notice::Revoked(token) if self.session.who().token() == Some(token) => {
                self.dismiss(Disconnect::Revoked);
            }
            // In MiniMonkey, revoking one right leaves the connection open.
            Notice::RightRevoked if P::FRONT_END == FrontEnd::MiniMonkey => {
                _ = self.session.end_revoked_subscriptions()
            }
            Notice::Reloaded | Notice::RightRevoked if self.session.end_revoked_subscriptions() => {
                self.dismiss(Disconnect::Revoked)
            }
            Notice::CutOff if self.session.is_subscriber() => self.dismiss(Disconnect::Cluster),
            Notice::Revoked(_) | Notice::Reloaded | Notice::RightRevoked | Notice::CutOff => {}
            Notice::Displaced if self.client.permit.is_displaceable() => self.give_up_place(),
            Notice::Displaced => {}
            Notice::Shutdown => self.wind_down(),
            Notice::LastCall => self.finish_reading(),
        }
    }
}
