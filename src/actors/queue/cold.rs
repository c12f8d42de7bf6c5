//! Moving a queue's runs to and from the journal, one step at a time.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::paging::{Demands, Paging, Step, Thaw};
use super::state::State;
use crate::hooks::Hook;
use crate::model::queue::Need;
use crate::model::{DropReason, Entry, Name, Refusal, Run, RunId, Spender, Time};
use crate::runtime::memory::{Pool, Pressure};
use crate::storage::{self, Freeze, Journal, Ownership, Receipt, Request};

/// The journal loads all the messages of a request at once, and a tiny one then takes several times
/// its weight. So a request has about this many at most.
const REQUEST_LENGTH: usize = 20_000;

/// Returns the receipt of the last request.
fn submit(journal: &dyn Journal, queue: &Name, runs: Vec<Freeze>) -> Receipt {
    let ask =
        |runs| storage::ask(journal, |done| Request::Freeze { queue: queue.clone(), runs, done });
    let mut request = Vec::new();
    let mut length = 0;
    for freeze in runs {
        if length > 0 && length + freeze.run.len() > REQUEST_LENGTH {
            drop(ask(std::mem::take(&mut request)));
            length = 0;
        }
        length += freeze.run.len();
        request.push(freeze);
    }
    ask(request)
}

impl State {
    /// When [`State::page`] has a step to take, and which.
    #[inline]
    pub(super) fn next_step(&mut self, now: Time) -> (Time, Step) {
        let demands = Demands {
            has_waiters: self.waiters.len() > 0,
            overflows: self.overflowing.is_some(),
            is_backed_up: self.queue.exhausted() > 0 && self.keeps_expired(),
        };
        let next = self
            .paging
            .as_mut()
            .map(|paging| paging.next_step(&self.queue, demands, &self.runtime.memory, now));
        next.unwrap_or((Time::NEVER, Step::Resume))
    }

    /// Takes in the journal's answers, or else takes a step if one is due. Returns whether it did anything.
    pub(super) fn page(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(paging) = &mut self.paging else { return false };
        while paging
            .freezes
            .pop_front_if(|(receipt, ..)| Pin::new(receipt).poll(cx).is_ready())
            .is_some()
        {}
        paging.on_drop.take_if(|done| Pin::new(done).poll(cx).is_ready());
        let now = self.runtime.clock.now();
        paging.heed_alarms(&self.queue, &self.runtime.memory, cx.waker(), now);
        if let Some(Poll::Ready(answer)) =
            paging.thaw.as_mut().map(|thaw| Pin::new(&mut thaw.receipt).poll(cx))
            && let Some(mut thaw) = paging.thaw.take()
        {
            let purges = std::mem::take(&mut thaw.purges);
            let result = answer
                .unwrap_or(Err(Refusal::Unavailable))
                .map(|entries| self.finish_thaw(*thaw, entries, now));
            self.paging.iter_mut().for_each(|paging| paging.resume(&result, now));
            purges.into_iter().for_each(|done| self.submit_changes_for(done));
            return true;
        }
        let (due, step) = self.next_step(now);
        if due > now {
            return false;
        }
        if self.journal.as_ref().is_some_and(|journal| journal.ownership() == Ownership::Fenced) {
            self.forget_messages();
        } else if let Some(mut paging) = self.paging.take() {
            // The journal must hear of the messages, and of what became of them, first.
            self.submit_changes();
            match step {
                Step::Freeze => self.freeze(&mut paging, now),
                Step::Thaw(need) => self.thaw(&mut paging, Some(need), now),
                Step::OnDrop => self.thaw(&mut paging, None, now),
                Step::Resume => paging.resume(&Ok(()), now),
            }
            self.paging = Some(paging);
        }
        true
    }

    fn freeze(&mut self, paging: &mut Paging, now: Time) {
        let Some(journal) =
            self.journal.as_deref().filter(|journal| journal.available(Spender::Sender).is_ok())
        else {
            return paging.look_later(&self.queue, now);
        };
        let before = self.queue.memory_size();
        let runs = paging.take_runs(&mut self.queue, &self.runtime.memory, journal, now);
        if runs.is_empty() {
            return;
        }
        let freed = before - self.queue.memory_size();
        let lists = runs.iter().map(Vec::capacity).sum::<usize>() * size_of::<Entry>();
        let runs = Vec::from_iter(
            runs.into_iter()
                .map(|entries| Freeze { run: Run::of(RunId::random(), &entries).into(), entries }),
        );
        runs.iter().for_each(|freeze| self.queue.insert_run(Arc::clone(&freeze.run)));
        let weight = runs.iter().map(|freeze| freeze.run.weight()).sum();
        let receipt = submit(journal, &self.stats.name, runs);
        self.update_reservation();
        let memory = [(Pool::Messages, freed), (Pool::Freezing, lists)]
            .map(|(pool, size)| self.runtime.memory.reserve(pool, size));
        paging.freezes.push_back((receipt, memory, weight));
    }

    /// Asks for the runs that meet `need`. Without one, it asks for the next run that `on_drop` must see.
    fn thaw(&mut self, paging: &mut Paging, need: Option<Need>, now: Time) {
        let Some(journal) = self.journal.as_deref() else { return };
        let memory = &self.runtime.memory;
        if need != Some(Need::All) && paging.must_wait_for_space(memory, now) {
            return;
        }
        let has_memory = match need {
            // That was set aside when the hashing began.
            Some(Need::All) => true,
            Some(Need::Due) | None => paging.has_memory(memory),
            Some(Need::Front | Need::Oldest) => memory.available(Spender::LastResort) > 0,
        };
        if !has_memory {
            return paging.resume(&Err(Refusal::Memory), now);
        }
        let dropped = paging.dropped.front().filter(|_| need.is_none());
        let mut runs = Vec::<Arc<Run>>::new();
        let mut weight = 0;
        for run in need
            .into_iter()
            .flat_map(|need| self.queue.runs_for(need))
            .chain(dropped.map(|(run, _)| run))
        {
            if weight >= paging.run_size() / 2 || runs.contains(run) {
                break;
            }
            weight += run.weight_among(paging.run_size());
            runs.push(Arc::clone(run));
        }
        let queue = self.stats.name.clone();
        let ids = runs.iter().map(|run| run.id).collect();
        if need == Some(Need::Oldest) {
            paging.note_overflow(&runs, now);
        }
        paging.thaw = Some(Box::new(Thaw {
            runs,
            receipt: storage::ask(journal, |done| Request::Thaw { queue, runs: ids, done }),
            _memory: memory.reserve(Pool::Messages, weight),
            purges: Vec::new(),
        }));
    }

    fn finish_thaw(
        &mut self,
        Thaw { runs, _memory, .. }: Thaw,
        entries: Vec<Vec<Entry>>,
        now: Time,
    ) {
        drop(_memory);

        let memory = &self.runtime.memory;
        // Loaded bodies stay in memory, since consumers will take them soon. They may be paged out
        // again if they were loaded only to be hashed, or if memory is short.
        let spares = self.queue.hashing().is_some() || memory.pressure() >= Pressure::High;
        for (run, mut entries) in runs.iter().zip(entries) {
            if !self.queue.remove_run(run) {
                self.finish_drop(run, entries);
                continue;
            }
            self.runtime
                .metrics
                .drop_messages(DropReason::Damaged, run.len().saturating_sub(entries.len()));
            for entry in &mut entries {
                let not_before = entry.message.history().not_before;
                if (Time(1)..=now).contains(&not_before) {
                    entry.message.history_mut().unhide(not_before);
                }
                if spares {
                    self.spare_memory(entry);
                }
            }
            self.retry(entries, None, now);
        }
        self.pass_time(now);
    }

    /// Handles the loaded entries of a run that has left the queue. They go to `on_drop` if it has
    /// yet to see them, and are otherwise removed one by one, since loading cancels a run that is
    /// not packed yet.
    fn finish_drop(&mut self, run: &Run, entries: Vec<Entry>) {
        let unseen = self.paging.as_mut().and_then(|paging| {
            paging
                .dropped
                .remove(paging.dropped.iter().position(|(dropped, _)| dropped.id == run.id)?)
        });
        let Some((_, reason)) = unseen else { return self.record_removal(&entries) };
        self.trace_drops(&entries, reason);
        let on_drop = self.run_on_drop(entries, reason);
        if let Some(paging) = &mut self.paging {
            paging.on_drop = on_drop;
        }
    }

    /// Gives up whole runs, which have left the queue.
    pub(super) fn drop_runs(&mut self, runs: Vec<Arc<Run>>, reason: DropReason) {
        if runs.is_empty() {
            return;
        }
        self.runtime.metrics.drop_messages(reason, runs.iter().map(|run| run.len()).sum());
        match self.paging.as_mut().filter(|_| self.runtime.hooks.has(Hook::Drop)) {
            Some(paging) => paging.dropped.extend(runs.into_iter().map(|run| (run, reason))),
            None => self.record_end(&runs),
        }
    }

    pub(super) fn record_end(&mut self, runs: &[Arc<Run>]) {
        self.changes()
            .into_iter()
            .for_each(|changes| changes.ended_runs.extend(runs.iter().map(|run| run.id)));
    }

    /// Takes in the summaries of runs that the journal held.
    pub fn restore_runs(&mut self, runs: Vec<Arc<Run>>) {
        if self.is_evicted() {
            return;
        }
        self.catch_up();
        // The policy may be stricter than when they went cold.
        let most = self.policy.as_ref().and_then(|policy| policy.max_attempts);
        for run in runs {
            if most.is_some_and(|most| run.attempts >= most) {
                self.queue.insert_due_run(run);
            } else {
                self.queue.insert_run(run);
            }
        }
        self.paging.iter_mut().for_each(|paging| paging.note_restored());
        self.refresh();
    }

    /// Whether a take of up to `most` messages, or `size` bytes of them, must wait for runs.
    #[inline(always)]
    pub(super) fn must_thaw(&mut self, most: usize, size: usize, now: Time) -> bool {
        self.queue.has_runs() && self.lacks_front(most, size, now)
    }

    fn lacks_front(&mut self, most: usize, size: usize, now: Time) -> bool {
        let ahead =
            self.paging.as_ref().and_then(|paging| paging.read_ahead(&self.runtime.memory, now));
        self.overflowing.is_some()
            || self.queue.is_front_cold()
            || (most > 1
                && ahead.is_some_and(|ahead| !self.queue.is_hot_for(most, size.min(ahead))))
    }

    /// Succeeds once a request that needs runs should be tried again.
    pub(super) fn await_thaw(&mut self, now: Time) -> Option<Receipt> {
        let wants_front = self.overflowing.is_none();
        self.paging.as_mut().map(|paging| paging.await_thaw(wants_front, now))
    }

    #[inline]
    pub(super) fn note_consumer(&mut self, now: Time) {
        self.paging.iter_mut().for_each(|paging| paging.note_consumer(now));
    }
}
