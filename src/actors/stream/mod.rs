//! The actor for one stream: it appends blocks, hands them out, and trims them.
//!
//! It never looks into a block. Senders pack them and readers expand them, on other threads.

mod appends;
mod merging;
mod pending;
mod state;
mod trimming;

use std::task::Poll;

use actix::{Actor, Context, Handler};
pub use state::Fetched;
use state::State;
use tokio::sync::oneshot;

use super::handle::{ActorMessage, Handle};
use super::lifecycle::{Lifecycle, NamedActor, Role};
use super::queue::{Evict, Execute};
use crate::model::stream::{Block, Extent, Read};
use crate::model::{Refusal, RunId};
use crate::runtime::timer::{Driven, start_driving};
use crate::storage::{Receipt, Value};

pub struct StreamActor(Box<State>);

impl StreamActor {
    pub(super) fn new(handle: &Handle<Self>, lifecycle: Lifecycle<Self>) -> Self {
        Self(Box::new(State::new(handle, lifecycle)))
    }
}

impl NamedActor for StreamActor {
    const ROLE: Role = Role::Stream;
}

impl Actor for StreamActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        start_driving(ctx);
    }
}

impl Driven for StreamActor {
    fn drive(&mut self, cx: &mut std::task::Context<'_>) -> Poll<()> {
        self.0.poll(cx)
    }
}

/// Declares what the stream's state does with each actor message.
macro_rules! handlers {
    ($($message:ident($($field:pat),*) => |$state:ident| $handle:expr;)+) => {$(
        impl Handler<ActorMessage<Self, $message>> for StreamActor {
            type Result = ();

            fn handle(&mut self, message: ActorMessage<Self, $message>, _: &mut Context<Self>) {
                let $message($($field),*) = message.content;
                let $state = &mut *self.0;
                $state.catch_up();
                $handle;
            }
        }
    )+};
}

pub struct Fetch(pub Read, pub oneshot::Sender<Result<Fetched, Refusal>>);

/// It is answered, or dropped, once the stream may have another extent.
pub struct Watch(pub Extent, pub oneshot::Sender<()>);

/// Has the stream heed a reload, and bring its figures up to date.
pub struct Refresh(pub oneshot::Sender<Result<(), Refusal>>);

/// Deletes what lies before this offset. The answer has the number of messages.
pub struct Delete(pub u64, pub oneshot::Sender<Result<(u64, Receipt), Refusal>>);

/// Asks for this many bytes of the oldest history. The answer has how many have gone.
pub struct GiveWay(pub u64, pub Yielding, pub oneshot::Sender<(u64, Receipt)>);

/// Tells of a block that could not be read. The answer is false if that is because it has gone.
pub struct ReportDamage(pub Block, pub oneshot::Sender<bool>);

pub struct RestoreHistory(pub Vec<(RunId, Value)>, pub oneshot::Sender<()>);

/// Which history gives way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Yielding {
    /// What every reader has finished with.
    Spare,
    /// Also what a reader still needs, if the stream drops its oldest.
    ByPolicy,
}

handlers! {
    Execute(batch, done) => |state| _ = done.send(state.run(batch));
    Fetch(read, done) => |state| _ = done.send(state.fetch(&read));
    Watch(extent, done) => |state| state.watch(extent, done);
    Refresh(done) => |state| _ = done.send(state.check_serving().map(|()| state.publish_changes()));
    Delete(offset, done) => |state| _ = done.send(state.delete(offset));
    GiveWay(bytes, yielding, done) => |state| _ = done.send(state.give_way(bytes, yielding));
    ReportDamage(block, done) => |state| _ = done.send(state.report_damage(&block));
    RestoreHistory(items, done) => |state| { state.restore(items); _ = done.send(()) };
    Evict() => |state| state.evict();
}
