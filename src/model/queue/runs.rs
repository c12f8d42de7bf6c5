//! What a queue can tell and do about its cold runs without their messages.

use std::sync::Arc;

use super::cold::Cold;
use super::{HiddenSets, Queue};
use crate::model::{Entry, Position, Run, Space, Time};

/// Why runs are needed in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// A consumer is about to reach them.
    Front,
    /// The oldest messages are to be dropped.
    Oldest,
    /// Some of their deadlines or delays have passed, or some messages have had their last attempt.
    Due,
    /// Every body is to be hashed.
    All,
}

impl Queue {
    #[inline(always)]
    pub(super) fn cold(&self) -> Option<&Cold> {
        self.hidden_sets.as_ref()?.cold.as_deref()
    }

    #[inline(always)]
    pub fn has_runs(&self) -> bool {
        self.cold().is_some()
    }

    #[inline(always)]
    pub fn cold_space(&self) -> Space {
        self.cold().map_or_else(Space::default, Cold::space)
    }

    /// No ready message in a run comes before this.
    #[inline(always)]
    pub(super) fn cold_front(&self) -> Option<Position> {
        self.cold()?.in_order().next().map(|run| run.front)
    }

    pub(super) fn cold_oldest(&self) -> Time {
        self.cold()
            .and_then(|cold| cold.by_age().next())
            .map_or(Time::NEVER, |run| run.arrivals.first)
    }

    /// The [weight](Entry::weight) of the ready and the delayed entries in memory. The headers of
    /// the others count too.
    #[inline]
    pub fn hot_weight(&self) -> usize {
        let (count, others) = self.hidden_sets.as_ref().map_or((0, 0), |hidden_sets| {
            let HiddenSets { leased, delayed, exhausted, parked, .. } = &**hidden_sets;
            (delayed.len(), leased.bytes() + exhausted.bytes() + parked.bytes())
        });
        self.tally.bytes - others
            + self.tally.headers_weight
            + (self.backlog.len() + count) * Entry::BASE_WEIGHT
    }

    pub fn insert_run(&mut self, run: Arc<Run>) {
        self.tick_past(run.arrivals.last);
        self.hidden_sets().cold.get_or_insert_default().insert(run);
    }

    /// The same for a run that must be loaded soon.
    pub fn insert_due_run(&mut self, run: Arc<Run>) {
        self.insert_run(Arc::clone(&run));
        self.change_runs(|cold| cold.set_due(run));
    }

    /// Returns whether the queue held the run.
    pub fn remove_run(&mut self, run: &Run) -> bool {
        self.change_runs(|cold| cold.remove(run))
    }

    /// Removes a run in any state.
    pub fn pop_run(&mut self) -> Option<Arc<Run>> {
        let run = Arc::clone(self.cold()?.all().next()?);
        self.remove_run(&run).then_some(run)
    }

    /// Has a run loaded soon. Returns false if the queue does not hold it.
    pub fn want_run(&mut self, run: &Arc<Run>) -> bool {
        let is_here = self.cold().is_some_and(|cold| cold.contains(run));
        if is_here {
            self.change_runs(|cold| cold.set_due(Arc::clone(run)));
        }
        is_here
    }

    /// Passes the time for up to `most` runs. Removes and returns those that have expired whole, unless
    /// it `keeps` expired messages. Such runs are then due to be loaded.
    pub fn expire_runs(&mut self, now: Time, most: usize, keeps: bool) -> Vec<Arc<Run>> {
        self.change_runs(|cold| cold.pass_time(now, most, keeps))
    }

    fn change_runs<R: Default>(&mut self, change: impl FnOnce(&mut Cold) -> R) -> R {
        let Some(hidden_sets) = &mut self.hidden_sets else { return R::default() };
        let result = hidden_sets.cold.as_deref_mut().map(change).unwrap_or_default();
        hidden_sets.cold.take_if(|cold| cold.space().messages == 0);
        result
    }

    /// The runs that meet a need, the most urgent first.
    pub fn runs_for(&self, need: Need) -> impl Iterator<Item = &Arc<Run>> {
        let only = |wanted| self.cold().filter(|_| need == wanted).into_iter();
        only(Need::Front)
            .flat_map(Cold::in_order)
            .chain(only(Need::Oldest).flat_map(Cold::by_age))
            .chain(only(Need::Due).flat_map(Cold::due))
            .chain(only(Need::All).flat_map(Cold::all))
    }

    /// Whether the next message to deliver is in a run.
    #[inline(always)]
    pub fn is_front_cold(&self) -> bool {
        self.cold_front().is_some() && self.front().is_none()
    }

    /// Whether a consumer is close enough to the first run that it should be loaded.
    pub fn nears_run(&self) -> bool {
        let first = self.runs_for(Need::Front).next();
        first.is_some_and(|run| {
            !self.backlog.has_before(run.front, run.len() / 2)
                && !self.backlog.weighs_before(run.front, run.body_weight() / 2)
        })
    }

    /// Whether the first `most` ready messages are in memory, or as many as come to `size` when loaded.
    pub fn is_hot_for(&mut self, most: usize, size: usize) -> bool {
        let mut loaded = 0;
        let cold = self.cold_front();
        let hot = self.backlog.in_order().take_while(|entry| Some(entry.position()) < cold);
        cold.is_none()
            || most == 0
            || hot.zip(1..).any(|(entry, count)| {
                loaded += entry.message.loaded_size();
                count >= most || loaded >= size
            })
    }
}
