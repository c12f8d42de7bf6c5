//! Looking through a queue for chosen messages.
//!
//! It goes a slice at a time, and reads cold runs without loading them into the queue. Messages go cold
//! and come back meanwhile. So it lists the runs both before and after it looks at memory, and goes
//! round again if something was not where it had been seen.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::actors::queue::{QueueActor, Slice, Survey, TakeStock};
use crate::actors::{Handle, Purpose};
use crate::broker::Broker;
use crate::model::queue::Shelf;
use crate::model::{
    Aim, Custody, Delivery, Entry, Found, MessageId, MessageState, Outcome, Position, Refusal, Run,
    RunId, Search, Selection, Spender, Time,
};
use crate::runtime::memory::{Pool, Reservation};
use crate::storage::{self, Request};

/// The hidden shelves come twice, since a message may be leased while the backlog is being read.
const SHELVES: [Shelf; 8] = [
    Shelf::Leased,
    Shelf::Delayed,
    Shelf::Exhausted,
    Shelf::Parked,
    Shelf::Backlog,
    Shelf::Parked,
    Shelf::Leased,
    Shelf::Delayed,
];

/// The messages of a page take about this much at most.
const PAGE_SIZE: usize = 4 << 20;

const ROUND_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    /// As in [`Found`].
    place: Position,
    state: MessageState,
    pub entry: &'a Entry,
}

/// What is done with the chosen messages. It may be shown one more than once.
pub trait Visitor {
    /// They were seen in `run`, or else in memory. Returns false if some were not there any more.
    async fn visit(
        &mut self,
        finder: &Finder<'_>,
        chosen: &[Sighting<'_>],
        run: Option<&Arc<Run>>,
    ) -> Result<bool, Refusal>;

    /// It needs nothing from this place on.
    fn bound(&self) -> Option<Position> {
        None
    }

    /// How many of a shelf's next messages it could use, if all were chosen.
    fn appetite(&self) -> usize {
        usize::MAX
    }
}

pub struct Finder<'a> {
    pub broker: &'a Broker,
    pub search: &'a Search,
    cancel: &'a CancellationToken,
    selection: Option<Selection>,
    /// Messages that arrived after this are left alone.
    cutoff: Time,
    pass: Pass,
}

/// The state of one [visit](Finder::visit).
#[derive(Default)]
struct Pass {
    after: Position,
    /// Those that have yet to be found. `None` if it does not go by ids.
    ids: Option<HashSet<MessageId>>,
    seen: HashSet<RunId>,
    /// Something has moved away from under it in this round.
    has_missed: bool,
    has_found: bool,
}

impl<'a> Finder<'a> {
    pub fn new(
        broker: &'a Broker,
        search: &'a Search,
        cancel: &'a CancellationToken,
    ) -> Result<Self, Refusal> {
        let filter = search.choice.filter.as_ref().map(|text| text.parse()).transpose();
        let filter = filter.map_err(|_| Refusal::Malformed("the filter is not valid"))?;
        let selection = filter.map(|filter| broker.runtime.selection(filter));
        Ok(Self { broker, search, cancel, selection, cutoff: Time::NEVER, pass: Pass::default() })
    }

    /// The first `most` chosen messages behind a place.
    pub async fn page(&mut self, after: Position, most: usize) -> Result<Page, Refusal> {
        let memory = &self.broker.runtime.memory;
        let largest = PAGE_SIZE.min(memory.available(Spender::Consumer).min(memory.limit() / 4));
        let memory = memory.reserve(Pool::Replies, 0);
        let mut page = Page { found: BTreeMap::new(), most, largest, memory, bound: None };
        self.visit(after, &mut page).await.map(|()| page)
    }

    /// Shows `visitor` the chosen messages behind a place, in no order.
    pub async fn visit(
        &mut self,
        after: Position,
        visitor: &mut impl Visitor,
    ) -> Result<(), Refusal> {
        let ids = HashSet::from_iter(self.search.choice.ids.iter().copied());
        self.pass = Pass { after, ids: Some(ids).filter(|ids| !ids.is_empty()), ..Pass::default() };
        loop {
            let mut runs = self.list_runs(visitor).await?;
            for shelf in SHELVES.into_iter().filter(|it| self.search.states.contains(&it.state())) {
                self.look_at_shelf(shelf, visitor).await?;
            }
            runs.extend(self.list_runs(visitor).await?);
            while !runs.is_empty() && !self.is_over()? {
                runs.sort_by_cached_key(|run| self.rank(run));
                for run in &runs {
                    self.look_at_run(run, visitor).await?;
                }
                runs = self.list_runs(visitor).await?;
            }
            if !std::mem::take(&mut self.pass.has_missed) || self.is_over()? {
                return Ok(());
            }
            sleep(ROUND_PAUSE).await;
        }
    }

    /// Hold it only for one step, or it keeps its slot from being handed over.
    pub async fn queue(&self) -> Result<Handle<QueueActor>, Refusal> {
        yield_now().await;
        self.broker.directory.queue(&self.search.queue, Purpose::Look).await
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancel.is_cancelled()
    }

    /// Purges and moves may be what empties a full broker, and ask nobody. A peek that has found something
    /// goes before a new one, or many at once would all be refused half-way.
    fn spender(&self) -> Option<Spender> {
        let spender = if self.pass.has_found { Spender::LastResort } else { Spender::Consumer };
        matches!(self.search.aim, Aim::Show { .. }).then_some(spender)
    }

    fn is_over(&self) -> Result<bool, Refusal> {
        if self.broker.runtime.is_stopping() {
            return Err(Refusal::Draining);
        }
        Ok(self.pass.ids.as_ref().is_some_and(HashSet::is_empty) || self.is_cancelled())
    }

    async fn look_at_shelf(
        &mut self,
        shelf: Shelf,
        visitor: &mut impl Visitor,
    ) -> Result<(), Refusal> {
        let is_choosy = self.selection.is_some() || self.pass.ids.is_some();
        let most = if is_choosy { usize::MAX } else { visitor.appetite() };
        let mut after = self.pass.after;
        while !self.is_over()? && visitor.bound().is_none_or(|bound| after < bound) {
            let asking =
                self.queue().await?.ask(|done| Survey(shelf, after, most, self.spender(), done));
            let Slice { places, mut copies } = asking.await??;
            copies.confirm().await;
            let mut refusals = copies.outcomes().iter().filter_map(Outcome::refusal);
            refusals.find(|it| **it != Refusal::Damaged).cloned().map_or(Ok(()), Err)?;
            let Some(&last) = places.last() else { break };
            let sightings = places.iter().zip(copies.outcomes()).filter_map(|(&place, copy)| {
                Some(Sighting { place, state: shelf.state(), entry: &copy.delivery()?.entry })
            });
            self.consider(sightings.collect(), None, visitor).await?;
            // Senders could otherwise keep it going for ever.
            let is_all_new = places.iter().all(|&(_, arrived)| arrived > self.cutoff);
            let ends_level = is_all_new && shelf == Shelf::Backlog;
            after = if ends_level { (last.0, Time::NEVER) } else { last };
        }
        Ok(())
    }

    /// The runs that it has yet to look at.
    async fn list_runs(&mut self, visitor: &impl Visitor) -> Result<Vec<Arc<Run>>, Refusal> {
        let asking = self.queue().await?.ask(TakeStock);
        let mut inventory = asking.await??;
        self.cutoff = self.cutoff.min(inventory.latest);
        inventory.runs.retain(|run| self.may_match(run, visitor.bound()));
        Ok(inventory.runs)
    }

    /// Whether it is new, and its summary leaves it open that it has something before `bound`.
    fn may_match(&self, run: &Run, bound: Option<Position>) -> bool {
        let now = self.broker.runtime.clock.now();
        let could_have = |state: &MessageState| {
            let (first, last) = match state {
                MessageState::Ready if run.delays.first <= now => {
                    let priority = if run.is_mixed { u64::MAX } else { run.front.0 };
                    (run.front, (priority, run.arrivals.last))
                }
                MessageState::Delayed if run.delays.last > now => {
                    ((run.delays.first.0, Time(0)), (run.delays.last.0, Time::NEVER))
                }
                _ => return false,
            };
            last > self.pass.after && bound.is_none_or(|bound| first < bound)
        };
        !self.pass.seen.contains(&run.id)
            && run.arrivals.first <= self.cutoff
            && self.search.states.iter().any(could_have)
            && self.pass.ids.as_ref().is_none_or(|ids| ids.iter().any(|&id| run.may_have(id)))
    }

    /// The runs that are likeliest to end the search come first.
    fn rank(&self, run: &Run) -> Position {
        match self.search.choice.ids.first() {
            // A message arrives about when it gets its id, unless it has been moved.
            Some(id) => {
                let nearest = id.time.clamp(run.arrivals.first, run.arrivals.last);
                (id.time.0.abs_diff(nearest.0), Time(0))
            }
            None if self.search.states == [MessageState::Delayed] => (run.delays.first.0, Time(0)),
            None => run.front,
        }
    }

    async fn look_at_run(
        &mut self,
        run: &Arc<Run>,
        visitor: &mut impl Visitor,
    ) -> Result<(), Refusal> {
        if self.is_over()? || !self.may_match(run, visitor.bound()) {
            return Ok(());
        }
        self.pass.seen.insert(run.id);
        let memory = &self.broker.runtime.memory;
        if self.spender().is_some_and(|spender| memory.available(spender) == 0) {
            return Err(Refusal::Memory);
        }
        let _memory = memory.reserve(Pool::Replies, run.weight());
        let queue = self.queue().await?;
        let Some(journal) = queue.journal() else { return Ok(()) };
        let inspect = |done| Request::Inspect { queue: queue.name().clone(), run: run.id, done };
        // A journal that has closed has been handed over.
        let entries =
            storage::ask(&**journal, inspect).await.map_err(|_| Refusal::Unavailable)??;
        let now = queue.now();
        drop(queue);
        let Some(entries) = entries else {
            self.pass.has_missed = true;
            return Ok(());
        };
        run.note_ids(&entries);
        let sightings = entries.iter().filter(|entry| entry.deadline() > now).map(|entry| {
            let history = entry.message.history();
            let (place, state) = match history.not_before {
                until if history.is_leased() => ((until.0, entry.arrived), MessageState::Leased),
                until if until > now => ((until.0, entry.arrived), MessageState::Delayed),
                _ => (entry.position(), MessageState::Ready),
            };
            Sighting { place, state, entry }
        });
        self.consider(sightings.collect(), Some(run), visitor).await
    }

    fn is_chosen(
        &self,
        &Sighting { place, state, entry }: &Sighting,
        bound: Option<Position>,
    ) -> bool {
        let message = &entry.message;
        entry.arrived <= self.cutoff
            && place > self.pass.after
            && bound.is_none_or(|bound| place < bound)
            && self.search.states.contains(&state)
            && self.pass.ids.as_ref().is_none_or(|ids| ids.contains(&entry.id(&self.search.queue)))
            && self.selection.as_ref().is_none_or(|it| it.has(message.headers(), &message.body))
    }

    async fn consider(
        &mut self,
        mut sightings: Vec<Sighting<'_>>,
        run: Option<&Arc<Run>>,
        visitor: &mut impl Visitor,
    ) -> Result<(), Refusal> {
        sightings.retain(|sighting| self.is_chosen(sighting, visitor.bound()));
        self.pass.has_found |= !sightings.is_empty();
        if !(sightings.is_empty() || visitor.visit(self, &sightings, run).await?) {
            self.pass.has_missed = true;
        } else if let Some(ids) = &mut self.pass.ids {
            sightings.iter().for_each(|it| _ = ids.remove(&it.entry.id(&self.search.queue)));
        }
        Ok(())
    }
}

/// Copies of the first chosen messages, each with the run in which it was seen.
pub struct Page {
    found: BTreeMap<Position, (Found, Option<Arc<Run>>)>,
    most: usize,
    largest: usize,
    memory: Reservation,
    /// The place of the first message for which it had no space.
    bound: Option<Position>,
}

impl Page {
    pub fn has_more(&self) -> bool {
        self.bound.is_some()
    }

    pub fn into_found(self) -> impl Iterator<Item = (Found, Option<Arc<Run>>)> {
        self.found.into_values()
    }
}

impl Visitor for Page {
    async fn visit(
        &mut self,
        finder: &Finder<'_>,
        chosen: &[Sighting<'_>],
        run: Option<&Arc<Run>>,
    ) -> Result<bool, Refusal> {
        let size_of = |found: &Found| found.copy.entry.message.loaded_size();
        let mut size = self.memory.bytes();
        for &Sighting { place, state, entry } in chosen {
            if self.bound.is_some_and(|bound| place >= bound) {
                continue;
            }
            let entry =
                Entry { arrived: entry.arrived, message: entry.to_message(&finder.search.queue) };
            let found = Found { place, state, copy: Delivery { entry, custody: Custody::Peeked } };
            size += size_of(&found);
            size -=
                self.found.insert(place, (found, run.cloned())).map_or(0, |(old, _)| size_of(&old));
            while (self.found.len() > self.most || (size > self.largest && self.found.len() > 1))
                && let Some((place, (last, _))) = self.found.pop_last()
            {
                size -= size_of(&last);
                self.bound = Some(place);
            }
        }
        self.memory.set(size);
        Ok(true)
    }

    fn bound(&self) -> Option<Position> {
        self.bound
    }

    fn appetite(&self) -> usize {
        self.most + 1
    }
}
