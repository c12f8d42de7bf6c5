//! A client's requests to queues.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use enum_map::EnumMap;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::{Response, Session};
use crate::actors::queue::{Executed, Halt, Replies};
use crate::broker::take::tails::Tail;
use crate::broker::take::{moves, tails};
use crate::broker::{Waited, listing, overview};
use crate::model::access::Right;
use crate::model::{
    Command, Counts, Destination, Feedback, Fetch, Filter, Kind, Listed, Listing, Move, MoveReport,
    Name, Op, Outcome, OverviewOptions, Refusal, SendMode, TailFilter,
};
use crate::runtime::slices::Slicer;

/// Tells whether a client that waits is still there.
pub trait Presence {
    fn has_hung_up(&self) -> bool;

    /// Completes once it has.
    async fn hung_up(&self);
}

impl Session {
    /// Fetches up to `max` messages. If none is ready, it waits for the first, and then takes the others
    /// that have come with that.
    pub async fn receive(
        &self,
        name: &Name,
        fetch: Fetch,
        max: usize,
        wait: Duration,
        client: &impl Presence,
    ) -> Result<Vec<Replies>, Refusal> {
        let ready = self.run_one(name, Op::Gather(fetch, max)).await?;
        if !ready.outcomes().is_empty() || wait.is_zero() {
            return Ok(vec![ready]);
        }
        let waiting = Command::Wait { names: vec![name.clone()], fetch, wait };
        let first = self.run_while_connected(waiting, client).await?;
        if max == 1 || first.deliveries().all(|first| first.entry.message.history().suspect) {
            return Ok(vec![first]);
        }
        Ok(vec![first, self.run_one(name, Op::GatherMore(fetch, max - 1)).await?])
    }

    pub async fn run_one(&self, name: &Name, op: Op) -> Result<Replies, Refusal> {
        self.run(Command::Queue { name: name.clone(), ops: [op].into() }).await.accepted()
    }

    pub async fn counts(&self, name: &Name) -> Result<Counts, Refusal> {
        Ok(match self.run_one(name, Op::Count).await?.outcomes() {
            [Outcome::Counts(counts)] => *counts,
            _ => Counts::default(),
        })
    }

    /// Runs a command that waits, and ends the wait if the client closes.
    pub async fn run_while_connected(
        &self,
        command: Command,
        client: &impl Presence,
    ) -> Result<Replies, Refusal> {
        let mut running = std::pin::pin!(self.run(command));
        let response = tokio::select! {
            biased;
            response = &mut running => response,
            () = client.hung_up() => {
                self.close_write_side();
                running.await
            }
        };
        if response.waited && client.has_hung_up() {
            Ok(Replies::default())
        } else {
            response.accepted()
        }
    }

    /// The fast path. It applies only where rights, hooks, traces and routes would change nothing.
    #[inline]
    pub(super) fn try_run_on_queue(
        &self,
        name: Name,
        ops: VecDeque<Op>,
    ) -> Result<Response, Command> {
        if self.runtime().is_draining() || self.is_watched() || !self.may_use_freely(&name) {
            return Err(Command::Queue { name, ops });
        }
        match self.broker.try_execute(&name, ops.into(), Some(self.front_end())) {
            Ok(executed) => Ok(respond(name, executed)),
            Err(batch) => Err(Command::Queue { name, ops: batch.ops }),
        }
    }

    /// Runs the first of `ops`, and as many more as can go with it. The others come back in the response.
    pub(super) async fn run_on_queue(&self, name: Name, mut ops: VecDeque<Op>) -> Response {
        let mut later = match self.authorize(&name, &mut ops) {
            Ok(later) => later,
            Err(refusal) => {
                return respond(name, Executed::answered(vec![Outcome::Refused(refusal)], ops));
            }
        };
        // While the broker stops, a whole batch from a sender that cannot be told gets past a full queue at once.
        let is_plain = self.is_plain(Kind::Queue, &name)
            && (self.feedback != Feedback::None || !self.runtime().is_stopping());
        let mut executed = match ops.front() {
            Some(&Op::Send(_, mode)) if !is_plain => {
                let sends = std::iter::from_fn(|| match ops.pop_front_if(|op| op.is_send())? {
                    Op::Send(message, _) => Some(message),
                    _ => None,
                });
                let sending =
                    self.send_each(Destination::queue(name.clone()), sends.collect(), mode);
                Executed { replies: Box::pin(sending).await, rest: ops, ..Executed::default() }
            }
            _ => {
                if let Some(first_send) = ops.iter().position(|op| !is_plain && op.is_send()) {
                    let mut sends = ops.split_off(first_send);
                    sends.append(&mut later);
                    later = sends;
                }
                self.timed(self.broker.execute(&name, ops.into(), Some(self.front_end()))).await
            }
        };
        executed.rest.append(&mut later);
        respond(name, executed)
    }

    pub(super) async fn run_whole(&self, name: Name, mut ops: VecDeque<Op>) -> Replies {
        let mut earlier = Vec::new();
        loop {
            let Response { mut replies, mut rest, .. } = self.run_on_queue(name.clone(), ops).await;
            let Some(Command::Queue { ops: left, .. }) =
                rest.pop().filter(|_| replies.refusal().is_none())
            else {
                replies.interleave(earlier.into_iter().enumerate().collect());
                return if replies.outcomes().is_empty() { Outcome::Empty.into() } else { replies };
            };
            earlier.extend_from_slice(replies.outcomes());
            ops = left;
        }
    }

    pub(super) async fn run_on_each(&self, names: Vec<Name>, op: Op) -> Result<Replies, Refusal> {
        names.iter().try_for_each(|name| self.check(op.right(), Kind::Queue, name))?;
        let mut replies = Replies::default();
        let mut slicer = Slicer::default();
        for name in names {
            replies.append(self.run_whole(name, [op.clone()].into()).await);
            slicer.count(16).await;
        }
        Ok(replies)
    }

    pub(super) async fn name_queues(
        &self,
        after: String,
        prefix: String,
        limit: usize,
    ) -> Result<Replies, Refusal> {
        let queues = self.list_queues(after, prefix, limit).await?;
        let next = queues.last().filter(|_| queues.len() == limit).map_or("", |(name, _)| name);
        let shown =
            queues.iter().filter(|(_, counts)| counts.is_some_and(|counts| counts.depth > 0));
        let texts = std::iter::once(next).chain(shown.map(|(name, _)| &**name));
        Ok(Vec::from_iter(texts.map(|text| Outcome::Text(text.into()))).into())
    }

    pub(super) async fn wait(
        &self,
        names: &[Name],
        fetch: Fetch,
        wait: Duration,
    ) -> Result<Response, Refusal> {
        names.iter().try_for_each(|name| self.check(Right::Receive, Kind::Queue, name))?;
        let started = self.is_in_cluster().then(Instant::now);
        let (replies, waited) = match self.broker.wait(names, fetch, wait, &self.hung_up).await? {
            Waited::NotAtAll(replies) => (replies, false),
            Waited::AWhile(replies) => (replies, true),
        };
        if let Some(name) = replies.address() {
            self.note_hold_up(started.filter(|_| !waited));
            // A reload may have taken the right away meanwhile.
            self.check(Right::Receive, Kind::Queue, name)?;
        }
        Ok(Response { replies, waited, ..Response::default() })
    }

    pub async fn move_messages(
        &self,
        from: Name,
        to: Option<Name>,
        most: usize,
        cancel: &CancellationToken,
    ) -> Result<MoveReport, Refusal> {
        self.check(Right::Receive, Kind::Queue, &from)?;
        to.iter().try_for_each(|to| self.check(Right::Send, Kind::Queue, to))?;
        Ok(moves::run(&self.broker, &Move { who: self.who(), from, to, most }, cancel).await)
    }

    /// The client needs at least one right, on any queue or room.
    pub async fn overview(&self, options: OverviewOptions) -> Result<Value, Refusal> {
        if !self.runtime().access.read().allows_anything(&self.who()) {
            return Err(Refusal::Permission);
        }
        overview::gather(&self.broker, Some(self.who()), options).await
    }

    pub async fn tail(
        &self,
        queue: &Name,
        filter: TailFilter,
        condition: Option<Filter>,
    ) -> Result<Tail, Refusal> {
        self.check(Right::Receive, Kind::Queue, queue)?;
        tails::open(&self.broker, queue, filter, condition).await
    }

    /// The first `limit` queues, by name, that the client has some right on.
    pub async fn list_queues(
        &self,
        after: String,
        prefix: String,
        limit: usize,
    ) -> Result<Vec<Listed>, Refusal> {
        listing::all(&self.broker, &Listing { who: self.who(), after, prefix, limit }).await
    }

    /// Whether the client may both send and receive, and no route applies.
    fn may_use_freely(&self, queue: &Name) -> bool {
        let access = self.runtime().access.read();
        let who = self.who.borrow();
        let may = |right| access.allows(&who, right, Kind::Queue, queue);
        may(Right::Send) && may(Right::Receive) && !access.is_routed(Kind::Queue, queue)
    }

    /// Cuts `ops` before the first that the client may not run, and returns the part that was cut off.
    /// If that is the very first, it is removed and refused.
    fn authorize(&self, name: &Name, ops: &mut VecDeque<Op>) -> Result<VecDeque<Op>, Refusal> {
        let rights = EnumMap::from_fn(|right| self.check(right, Kind::Queue, name));
        let draining = self.runtime().is_draining() && !name.is_reply_address();
        let refusal = |op: &Op| match op {
            Op::Send(_, SendMode::Plain | SendMode::Unique | SendMode::Counted) if draining => {
                Some(Refusal::Draining)
            }
            _ => rights[op.right()].clone().err(),
        };
        match ops.iter().enumerate().find_map(|(at, op)| Some((at, refusal(op)?))) {
            Some((0, refusal)) => {
                ops.pop_front();
                Err(refusal)
            }
            Some((at, _)) => Ok(ops.split_off(at)),
            None => Ok(VecDeque::new()),
        }
    }
}

/// An operation that must wait becomes a command of its own.
#[inline]
fn respond(name: Name, Executed { replies, mut rest, halt, .. }: Executed) -> Response {
    let mut response = Response::from(replies);
    if let Some(Halt::Blocked) = halt {
        response.rest.extend(rest.pop_front().and_then(|op| match op {
            Op::Fetch(fetch, wait) => {
                Some(Command::Wait { names: vec![name.clone()], fetch, wait })
            }
            Op::Send(message, _) => Some(Command::Hold { name: name.clone(), message }),
            _ => None,
        }));
    }
    if !rest.is_empty() {
        response.rest.push(Command::Queue { name, ops: rest });
    }
    response
}
