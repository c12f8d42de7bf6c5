//! The actor for one client's connection.
//!
//! It reads, decodes all that the read brought, runs the resulting steps one after another, and
//! writes their replies together. `pump.rs` is that cycle, and `ending.rs` is how it stops.

mod buffer;
mod deadlines;
mod ending;
mod output;
mod pump;
mod socket;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use futures_util::future::LocalBoxFuture;

use buffer::Buffer;
use deadlines::Deadlines;
use output::Output;
pub use socket::{PEER_CHECK, Peer, Socket};

use super::alarm::{Alarm, start_driving};
use super::core::Core;
use super::replies::Replies;
use super::room::Parcel;
use super::roster::{Notice, Seat};
use super::session::{Progress, Session};
use crate::model::access::Principal;
use crate::model::{DropReason, Name, Time};
use crate::protocol::{Agenda, Protocol};
use crate::telemetry::Disconnect;

/// A client that has been let in.
pub struct Client {
    pub socket: Box<dyn Socket>,
    pub seat: Seat,
    /// Its address, for the log and for scripts.
    pub peer: Box<str>,
    /// Whom it acts as until it logs in.
    pub user: Name,
    pub idle_timeout: Option<Duration>,
}

pub struct Connection<P> {
    core: Arc<Core>,
    client: Client,
    session: Rc<Session>,
    protocol: P,
    phase: Phase,
    /// The broker is stopping.
    winding_down: bool,

    input: Buffer,
    /// The client has sent all that it will.
    input_ended: bool,
    agenda: Agenda,
    /// Roughly the memory in the agenda and in the step that is running.
    agenda_weight: usize,
    step: Stage,
    /// That step brings messages whose sender gets no confirmation, and so may be held back.
    step_sends: bool,
    /// It waits, and has got no message. A pipeline of those holds its buffers as a stalled client does.
    step_idles: bool,
    output: Output,

    /// Is ready when the buffers of all connections are back within their limit.
    paused: Option<LocalBoxFuture<'static, ()>>,
    holding_since: Option<Time>,
    deadlines: Deadlines,
    alarm: Alarm,
}

/// Where the current step is.
enum Stage {
    Idle,
    Running {
        progress: LocalBoxFuture<'static, Progress>,
        may_block: bool,
    },
    /// Its replies await room in the output.
    Finished(Replies),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    /// No more steps run. The last replies go out, and input is read only to be thrown away:
    /// closing a socket with unread input resets it, which can destroy those replies.
    Closing {
        discard_as: DropReason,
        write_shut: bool,
    },
    Closed,
}

impl<P: Protocol> Connection<P> {
    /// Serves `client` on the current thread.
    pub fn start(mut client: Client, protocol: P, core: Arc<Core>) {
        Self::create(|ctx| {
            client.seat.listen(ctx.address().recipient());
            let (peer, who) =
                (std::mem::take(&mut client.peer), Principal::user(client.user.clone()));
            let session = Session::new(
                Arc::clone(&core),
                P::FRONT_END,
                client.seat.id,
                peer,
                who,
                Some(ctx.address().recipient()),
            );
            Self {
                core,
                client,
                session: Rc::new(session),
                protocol,
                phase: Phase::Open,
                winding_down: false,
                input: Buffer::default(),
                input_ended: false,
                agenda: Agenda::default(),
                agenda_weight: 0,
                step: Stage::Idle,
                step_sends: false,
                step_idles: false,
                output: Output::default(),
                paused: None,
                holding_since: None,
                deadlines: Deadlines::default(),
                alarm: Alarm::default(),
            }
        });
    }
}

impl<P: Protocol> Actor for Connection<P> {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let protocol: &str = P::FRONT_END.into();
        tracing::debug!(
            connection = self.client.seat.id,
            protocol,
            peer = self.session.peer(),
            "connected"
        );
        if let Err(refusal) = self.session.open() {
            self.turn_away(refusal);
        }
        start_driving(ctx);
    }

    fn stopped(&mut self, _: &mut Context<Self>) {
        tracing::debug!(connection = self.client.seat.id, "disconnected");
    }
}

impl<P: Protocol> Handler<Parcel> for Connection<P> {
    type Result = ();

    fn handle(&mut self, parcel: Parcel, _: &mut Context<Self>) {
        let listening = self.phase == Phase::Open && !self.output.is_broken();
        if listening && !self.output.feed.push(parcel, self.core.limits.max_subscriber_buffer) {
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
            Notice::CutOff if self.session.is_subscriber() => self.dismiss(Disconnect::Cluster),
            Notice::Revoked(_) | Notice::CutOff => {}
            Notice::Shutdown => self.wind_down(),
        }
    }
}
