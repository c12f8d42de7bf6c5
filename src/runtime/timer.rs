//! One timer for each actor, and the hook that lets an actor poll it.

use std::pin::Pin;
use std::task::{Context, Poll};

use actix::{Actor, ActorContext, ActorFuture, AsyncContext};
use tokio::time::Sleep;

use super::clock::Clock;
use crate::model::Time;

/// A running timer is only ever moved to an earlier time. Deadlines mostly move later, and an early
/// wake-up costs less than resetting the timer for every batch.
#[derive(Debug, Default)]
pub struct Timer {
    set: Option<(Time, Pin<Box<Sleep>>)>,
}

impl Timer {
    pub fn fires_at(&self) -> Time {
        self.set.as_ref().map_or(Time::NEVER, |(at, _)| *at)
    }

    /// Is ready at `deadline`. May wake early.
    pub fn poll(&mut self, deadline: Time, clock: &Clock, cx: &mut Context<'_>) -> Poll<()> {
        let sleep = match &mut self.set {
            Some((at, sleep)) if *at <= deadline => sleep,
            None if deadline == Time::NEVER => return Poll::Pending,
            unset => {
                let sleep = Box::pin(tokio::time::sleep_until(clock.instant(deadline).into()));
                &mut unset.insert((deadline, sleep)).1
            }
        };
        std::task::ready!(sleep.as_mut().poll(cx));
        self.set = None;
        Poll::Ready(())
    }
}

/// An actor with work of its own besides its mailbox.
pub trait Driven: Actor<Context = actix::Context<Self>> {
    /// Runs after the mailbox each time the actor wakes. `Ready` stops the actor.
    fn drive(&mut self, cx: &mut Context<'_>) -> Poll<()>;
}

/// Makes `ctx` call [`Driven::drive`] from now on.
pub fn start_driving<A: Driven>(ctx: &mut actix::Context<A>) {
    ctx.spawn(Driver);
}

struct Driver;

impl<A: Driven> ActorFuture<A> for Driver {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        actor: &mut A,
        ctx: &mut A::Context,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        actor.drive(cx).map(|()| ctx.stop())
    }
}
