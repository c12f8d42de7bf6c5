//! When a queue lets messages go cold, and when it loads them again.
//!
//! Runs may overlap each other and the messages in memory, whether by priority, age or deadline. So the
//! queue delivers or drops a message only if no run could hold an earlier one. Otherwise the request
//! waits for that run to load. Sends never wait. Where possible a run holds a single priority, so a
//! consumer reads little more than it takes.
//!
//! A message is first stored as it came, and is compressed later. That costs a second write, but
//! confirmations never wait for compression.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::model::queue::{Freezing, Need, Queue};
use crate::model::{Backoff, DropReason, Entry, Refusal, Run, Spender, Time};
use crate::runtime::memory::{Memory, Pressure, Reservation, Window};
use crate::storage::{Done, Journal, Receipt};

/// With little memory, a run is at most this share of it.
const RUN_SHARE: usize = 32;
/// Sizes in full runs: `REQUEST` is frozen at a time, `UNDER_WAY` may wait to be packed, and
/// `WINDOW` stays in memory for an active consumer.
const REQUEST: usize = 4;
const UNDER_WAY: usize = 32;
const WINDOW: usize = 8;
/// On a small disk the window is still this large, so that a take can get a full batch.
const LEAST_WINDOW: usize = 1 << 20;
/// A smaller window than this many runs has no space to load one ahead.
const READ_AHEAD_WINDOW: usize = 2;
/// The front of a queue stays in memory for `ACTIVE` after a take, and for `NEW` after the queue
/// starts.
const ACTIVE: Duration = Duration::from_secs(5);
const NEW: Duration = Duration::from_secs(1);
/// The pauses between looks at a queue that is not growing.
const LOOKS: Backoff = Backoff::of_millis(250, 60_000);
/// The pause while too much waits to be packed.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
/// How long a load waits for other queues to make space: at least, and while they are still at it.
const SHORTEST_SPACE_WAIT: Duration = Duration::from_millis(10);
const LONGEST_SPACE_WAIT: Duration = Duration::from_secs(1);
/// The pause after runs could not be loaded.
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Sends that arrive within `SEND_GROUP` share one token, which keeps the list of tokens short. A
/// send that is unconfirmed after `SLOWEST_SEND` no longer keeps messages from going cold.
const SEND_GROUP: Duration = Duration::from_millis(10);
const SLOWEST_SEND: Duration = Duration::from_secs(10);

pub struct Paging {
    run_size: usize,
    largest_window: usize,
    /// Present while the queue has enough in memory to make a run.
    window: Option<Window>,
    /// The first arrival of each group of sends that may yet be withdrawn, for as long as its token lives.
    unconfirmed: VecDeque<(Time, Weak<()>)>,
    /// The freezes that are under way, each with the memory and the weight of its entries.
    pub freezes: VecDeque<(Receipt, [Reservation; 2], usize)>,
    pub thaw: Option<Box<Thaw>>,
    /// Runs that have been dropped and counted, and that `on_drop` has yet to see.
    pub dropped: VecDeque<(Arc<Run>, DropReason)>,
    /// Present while `on_drop` is busy with one of them.
    pub on_drop: Option<oneshot::Receiver<()>>,
    /// Requests that are run again after the next thaw.
    waiting: Vec<Done>,
    /// One of them needs more of the front than is loaded.
    wants_front: bool,
    /// The least weight in memory since the last look for messages to freeze.
    least_weight: usize,
    next_look: Time,
    pause: Duration,
    active_until: Time,
    /// The latest arrival that was loaded for `drop-oldest`, and the time until which messages up
    /// to it are kept from going cold again.
    next_to_drop: (Time, Time),
    no_thaw_before: Time,
    /// While it lives, a search is waiting to remove messages from a run that is being loaded.
    hold: Weak<()>,
    /// Present while a load waits for memory: since when, and when it looks again.
    space_wait: Option<(Time, Time)>,
    /// Memory was full at some point while the journal's messages were restored.
    pub was_restored_full: bool,
}

pub struct Thaw {
    pub runs: Vec<Arc<Run>>,
    pub receipt: Receipt<Vec<Vec<Entry>>>,
    pub _memory: Reservation,
    /// Purges that are stored only once it is known what became of these runs.
    pub purges: Vec<Done>,
}

/// What a queue does next about its runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Freeze,
    Thaw(Need),
    OnDrop,
    /// Nothing is left to load for the requests that wait.
    Resume,
}

/// Who needs the front or the oldest end of a queue, besides the requests that wait.
#[derive(Clone, Copy)]
pub struct Demands {
    pub has_waiters: bool,
    pub overflows: bool,
    /// Expired messages are waiting for their dead-letter queue, so more of them had better stay cold.
    pub is_backed_up: bool,
}

impl Paging {
    pub fn new(journal: &dyn Journal, memory: &Memory, now: Time) -> Self {
        let run_size =
            Run::FULL_WEIGHT.min(memory.limit() / RUN_SHARE).min(journal.largest_run()).max(1024);
        Self {
            run_size,
            window: None,
            hold: Weak::new(),
            largest_window: (WINDOW * run_size).max(LEAST_WINDOW.min(memory.limit() / 4)),
            unconfirmed: VecDeque::new(),
            freezes: VecDeque::new(),
            thaw: None,
            dropped: VecDeque::new(),
            on_drop: None,
            waiting: Vec::new(),
            wants_front: false,
            least_weight: 0,
            next_look: Time(0),
            pause: LOOKS.first,
            active_until: now + NEW,
            next_to_drop: Default::default(),
            no_thaw_before: Time(0),
            space_wait: None,
            was_restored_full: false,
        }
    }

    pub fn run_size(&self) -> usize {
        self.run_size
    }

    pub fn is_idle(&self) -> bool {
        self.freezes.is_empty()
            && self.thaw.is_none()
            && self.dropped.is_empty()
            && self.waiting.is_empty()
    }

    pub fn memory_size(&self) -> usize {
        self.dropped.len() * Run::MEMORY_SIZE
    }

    /// Nothing that arrives from `first` on goes cold until the token is dropped.
    pub fn hold_back(&mut self, first: Time) -> Arc<()> {
        self.forget_confirmed(first);
        let recent = self.unconfirmed.back().filter(|&&(start, _)| first < start + SEND_GROUP);
        recent.and_then(|(_, token)| token.upgrade()).unwrap_or_else(|| {
            let token = Arc::new(());
            self.unconfirmed.pop_back_if(|(_, token)| token.strong_count() == 0);
            self.unconfirmed.push_back((first, Arc::downgrade(&token)));
            token
        })
    }

    fn forget_confirmed(&mut self, now: Time) {
        let is_over = |(start, token): &mut (Time, Weak<()>)| {
            token.strong_count() == 0 || *start + SLOWEST_SEND < now
        };
        while self.unconfirmed.pop_front_if(is_over).is_some() {}
    }

    /// Nothing goes cold while the token lives.
    pub fn hold_freezing(&mut self) -> Arc<()> {
        let token = self.hold.upgrade().unwrap_or_default();
        self.hold = Arc::downgrade(&token);
        token
    }

    /// Keeps the front in memory for a while.
    #[inline]
    pub fn note_consumer(&mut self, now: Time) {
        self.active_until = now + ACTIVE;
        self.window.iter_mut().for_each(|window| window.set_active(true));
    }

    /// Lets the queue be told when memory is short, and acts on that.
    pub fn heed_alarms(&mut self, queue: &Queue, memory: &Memory, waker: &Waker, now: Time) {
        if self.may_freeze(queue) {
            let window = self.window.get_or_insert_with(|| memory.open_window(waker));
            window.set_active(now < self.active_until);
            if window.take_alarm() {
                self.next_look = now;
                self.least_weight = queue.hot_weight();
            }
        }
    }

    fn may_freeze(&self, queue: &Queue) -> bool {
        queue.hot_weight() >= Freezing::small_run(self.run_size) && queue.hashing().is_none()
    }

    /// How much of the front stays in memory for a consumer.
    fn window_size(&self, memory: &Memory) -> usize {
        let is_short = memory.pressure() >= Pressure::Medium;
        let least = if is_short { 1 } else { READ_AHEAD_WINDOW * self.run_size };
        memory.window_share().max(least).min(self.largest_window)
    }

    /// Whether a load should let other queues make space first. If so, it is tried again shortly.
    pub fn must_wait_for_space(&mut self, memory: &Memory, now: Time) -> bool {
        let earlier = self.space_wait.take();
        if memory.pressure() < Pressure::High {
            return false;
        }
        let since = earlier.map_or(now, |(since, _)| since);
        let longest = if memory.is_freezing() { LONGEST_SPACE_WAIT } else { SHORTEST_SPACE_WAIT };
        if earlier.is_none() {
            memory.ask_for_space();
        }
        self.space_wait = (now < since + longest).then_some((since, now + BUSY_PAUSE));
        self.space_wait.is_some()
    }

    /// A queue that was restored is not new, and loads nothing until somebody asks.
    pub fn note_restored(&mut self) {
        self.active_until = Time(0);
    }

    /// Keeps the oldest messages in memory for a while, with those of `runs`, because sends push them out.
    pub fn note_overflow(&mut self, runs: &[Arc<Run>], now: Time) {
        let last = runs.iter().map(|run| run.arrivals.last).max();
        self.next_to_drop = (last.unwrap_or(self.next_to_drop.0), now + ACTIVE);
    }

    /// Succeeds once more runs are loaded, or none need be.
    pub fn await_thaw(&mut self, wants_front: bool, now: Time) -> Receipt {
        let (done, receipt) = oneshot::channel();
        self.waiting.retain(|done| !done.is_closed());
        self.waiting.push(done);
        if wants_front {
            self.wants_front = true;
            self.note_consumer(now);
        }
        receipt
    }

    pub fn resume(&mut self, result: &Result<(), Refusal>, now: Time) {
        self.wants_front = false;
        self.space_wait = None;
        self.no_thaw_before = if result.is_err() { now + RETRY_PAUSE } else { Time(0) };
        self.waiting.drain(..).for_each(|done| _ = done.send(result.clone()));
    }

    /// How much of the front a take may wait for. `None` if it should make do with what is loaded.
    pub fn read_ahead(&self, memory: &Memory, now: Time) -> Option<usize> {
        (self.no_thaw_before <= now && self.has_memory(memory))
            .then(|| self.window_size(memory) / 2)
    }

    /// Whether a run that nobody waits for may be loaded.
    pub fn has_memory(&self, memory: &Memory) -> bool {
        memory.available(Spender::Consumer) >= 2 * self.run_size
    }

    /// The next step and when to take it.
    #[inline]
    pub fn next_step(
        &mut self,
        queue: &Queue,
        demands: Demands,
        memory: &Memory,
        now: Time,
    ) -> (Time, Step) {
        let freeze = (self.next_freeze(queue), Step::Freeze);
        if self.thaw.is_some()
            || !(queue.has_runs() || !self.dropped.is_empty() || !self.waiting.is_empty())
        {
            return freeze;
        }
        let thaw = match self.next_thaw(queue, demands, memory, now) {
            Some(step) if self.waiting.is_empty() => (self.no_thaw_before, step),
            Some(step @ Step::Thaw(Need::All | Need::Oldest | Need::Front)) => (Time(0), step),
            _ if !self.waiting.is_empty() => (Time(0), Step::Resume),
            _ => return freeze,
        };
        let thaw = (self.space_wait.map_or(thaw.0, |(_, next)| next.max(thaw.0)), thaw.1);
        // Freezing goes first, because it frees the memory that a thaw needs.
        if freeze.0 <= thaw.0.max(now) { freeze } else { thaw }
    }

    fn next_thaw(
        &self,
        queue: &Queue,
        demands: Demands,
        memory: &Memory,
        now: Time,
    ) -> Option<Step> {
        let is_needed = |&need: &Need| {
            queue.runs_for(need).next().is_some()
                && match need {
                    Need::All => queue.hashing().is_some(),
                    Need::Oldest => demands.overflows,
                    Need::Front => {
                        self.wants_front
                            || (demands.has_waiters && queue.is_front_cold())
                            || (self.may_read_ahead(memory, now) && queue.nears_run())
                    }
                    Need::Due => !demands.is_backed_up || self.hold.strong_count() > 0,
                }
        };
        let need = [Need::All, Need::Oldest, Need::Front, Need::Due].into_iter().find(is_needed);
        need.map(Step::Thaw)
            .or((!self.dropped.is_empty() && self.on_drop.is_none()).then_some(Step::OnDrop))
    }

    fn may_read_ahead(&self, memory: &Memory, now: Time) -> bool {
        now < self.active_until
            && memory.pressure() < Pressure::High
            && self.window_size(memory) >= READ_AHEAD_WINDOW * self.run_size
    }

    #[inline]
    fn next_freeze(&mut self, queue: &Queue) -> Time {
        let weight = queue.hot_weight();
        self.least_weight = self.least_weight.min(weight);
        if !self.may_freeze(queue) {
            self.window = None;
            Time::NEVER
        } else if self.is_saturated() {
            Time::NEVER
        } else if self.has_grown(weight) {
            Time(0)
        } else {
            self.next_look
        }
    }

    fn is_saturated(&self) -> bool {
        self.freezes.iter().map(|&(.., weight)| weight).sum::<usize>() >= UNDER_WAY * self.run_size
    }

    /// A look takes time in proportion to the weight, so the steps between looks grow with it.
    fn has_grown(&self, weight: usize) -> bool {
        weight >= self.least_weight + Freezing::small_run(self.run_size).max(self.least_weight / 4)
    }

    /// Removes the entries that should go cold now, as runs.
    pub fn take_runs(
        &mut self,
        queue: &mut Queue,
        memory: &Memory,
        journal: &dyn Journal,
        now: Time,
    ) -> Vec<Vec<Entry>> {
        if !memory.may_freeze() || self.hold.strong_count() > 0 {
            self.least_weight = queue.hot_weight();
            self.next_look = now + BUSY_PAUSE;
            return Vec::new();
        }
        self.forget_confirmed(now);
        let has_grown = self.has_grown(queue.hot_weight());
        let most = REQUEST * self.run_size;
        // A small run costs more memory for good, so a growing queue waits for full ones while it can.
        let pressed_from = if has_grown { Pressure::Critical } else { Pressure::Medium };
        let lacks_disk = |spender, bytes| journal.available(spender).is_ok_and(|left| left < bytes);
        let window = if now < self.active_until { self.window_size(memory) } else { 0 };
        let uncompressed_window = match lacks_disk(Spender::Sender, self.run_size) {
            true => window.min(self.run_size),
            false => window,
        };
        let freezing = Freezing {
            now,
            run_size: self.run_size,
            most,
            window,
            uncompressed_window,
            confirmed_before: self.unconfirmed.front().map_or(Time::NEVER, |&(first, _)| first),
            kept_through: if now < self.next_to_drop.1 { self.next_to_drop.0 } else { Time(0) },
            is_pressed: memory.pressure() >= pressed_from
                || (!has_grown && lacks_disk(Spender::Mover, self.run_size)),
        };
        let runs = freezing.take_from(queue);
        self.look_later(queue, now);
        if !runs.is_empty() {
            self.next_look = now;
            self.pause = LOOKS.first;
        }
        runs
    }

    pub fn look_later(&mut self, queue: &Queue, now: Time) {
        if self.has_grown(queue.hot_weight()) {
            self.pause = LOOKS.first;
        }
        self.least_weight = queue.hot_weight();
        self.next_look = now + self.pause;
        self.pause = LOOKS.next(self.pause);
        if now < self.active_until {
            self.next_look = self.next_look.min(self.active_until);
        }
    }
}
