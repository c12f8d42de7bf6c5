//! Messages between their queue, which has let them go cold, and their packing.

use std::sync::Arc;

use tokio::sync::oneshot;

use crate::model::{Content, Entry, Name, Run, RunId, Time};
use crate::storage::{Changes, Done};

/// A run that has yet to be packed. Its messages are in the journal already, and leave their places
/// there for the run.
pub struct Freeze {
    pub run: Arc<Run>,
    pub entries: Vec<Entry>,
}

/// The runs of one request. They are packed together, so that each body is read once.
pub struct Unpacked {
    pub queue: Name,
    pub runs: Vec<Freeze>,
    pub done: Done,
}

impl Unpacked {
    pub fn weight(&self) -> usize {
        self.runs.iter().map(|freeze| freeze.run.weight()).sum()
    }

    /// One for each run, so that other requests wait less. Runs whose bodies must be read stay together.
    pub fn in_steps(mut self) -> Vec<Self> {
        let apart = if self.paged_out().is_empty() { self.runs.len().saturating_sub(1) } else { 0 };
        // The last step answers for all.
        let alone =
            |run| Self { queue: self.queue.clone(), runs: vec![run], done: oneshot::channel().0 };
        let mut steps = Vec::from_iter(self.runs.drain(..apart).map(alone));
        steps.push(self);
        steps
    }

    /// Gives a run's entries back, in order of arrival. They are still in their old places.
    pub fn cancel(&mut self, id: RunId) -> Option<Vec<Entry>> {
        let at = self.runs.iter().position(|freeze| freeze.run.id == id)?;
        let mut entries = self.runs.swap_remove(at).entries;
        entries.sort_unstable_by_key(|entry| entry.arrived);
        Some(entries)
    }

    /// The messages whose bodies must be read first, in order of arrival.
    pub fn paged_out(&self) -> Vec<Time> {
        let entries = self.runs.iter().flat_map(|freeze| &freeze.entries);
        let mut arrivals = Vec::from_iter(
            entries.filter(|entry| entry.message.body.is_stored()).map(|entry| entry.arrived),
        );
        arrivals.sort_unstable();
        arrivals
    }

    /// Gives those messages their `contents`, and sorts each run. Damaged ones are left out, and their
    /// queue misses them when it loads the run. Returns the removal of all from their old places.
    pub fn load(&mut self, arrivals: &[Time], mut contents: Vec<Option<Content>>) -> Changes {
        let mut removed = Vec::new();
        for Freeze { entries, .. } in &mut self.runs {
            entries.sort_unstable_by_key(|entry| entry.arrived);
            removed.extend(entries.iter().map(|entry| entry.arrived));
            entries.retain_mut(|Entry { arrived, message }| {
                let mut content =
                    || contents.get_mut(arrivals.binary_search(arrived).ok()?)?.take();
                !message.body.is_stored()
                    || content().map(|content| message.load(content)).is_some()
            });
        }
        removed.sort_unstable();
        Changes { removed, ..Changes::default() }
    }
}
