//! The cold runs of one slot: packing, loading and deleting them. All times here are the slot's.

use std::sync::Arc;

use tokio_util::task::TaskTracker;

use super::blobs::Blobs;
use super::items::Items;
use super::{Chain, Damage, Error, packer};
use crate::model::{Content, Entry, Name, RunId, Time};
use crate::storage::Recovered;
use crate::storage::runs::{Freeze, RunRecord, Runs, pack};

/// The most runs that are cut down at a time.
const COMPACTION_STEP: usize = 4;

pub struct ColdRuns {
    pub runs: Runs,
    blobs: Blobs,
    deletions: TaskTracker,
}

impl ColdRuns {
    /// Adds the runs of a replay to `recovered`. It reads only those that consumers had started on.
    pub async fn restore(
        runs: Runs,
        chain: &Chain,
        recovered: &mut Recovered,
    ) -> Result<Self, Error> {
        let mut cold = Self { runs, blobs: chain.blobs(), deletions: TaskTracker::new() };
        for id in cold.runs.changed() {
            let stored = cold.load(chain, id).await?;
            recovered.messages.extend(cold.runs.restore(id, stored));
        }
        recovered.runs = cold.runs.cold();
        Ok(cold)
    }

    /// The id and the address of every blob that is needed. Items keep theirs among those of the runs.
    fn live_blobs(&self, items: &Items) -> impl Iterator<Item = (RunId, u64)> {
        self.runs.records().map(|record| (record.run.id, record.address)).chain(items.blobs())
    }

    /// `claim` is the number of this owner's first record.
    pub fn delete_orphans(&self, items: &Items, claim: u64) {
        let live = self.live_blobs(items).map(|(id, _)| id).collect();
        self.deletions.spawn_local(self.blobs.clone().delete_orphans(live, claim));
    }

    /// `None` if the run is not stored.
    pub async fn load(&self, chain: &Chain, id: RunId) -> Result<Option<Vec<Entry>>, Error> {
        let Some(&RunRecord { address, .. }) = self.runs.get(id) else { return Ok(None) };
        match self.blobs.read_run(id, address).await? {
            None => Err(chain.blame(Damage::Run(id, address)).await),
            stored => Ok(stored),
        }
    }

    pub async fn thaw(&mut self, chain: &Chain, ids: &[RunId]) -> Result<Vec<Vec<Entry>>, Error> {
        let stored =
            futures_util::future::try_join_all(ids.iter().map(|&id| self.load(chain, id))).await?;
        Ok(self.runs.thaw(ids, stored).0)
    }

    /// The outer `None` is for a message that is in no run, and the inner one for damage.
    pub async fn read(
        &mut self,
        chain: &Chain,
        queue: &Name,
        message: Time,
    ) -> Result<Option<Option<Content>>, Error> {
        let Some(place) = self.runs.locate(queue, message) else { return Ok(None) };
        if !self.runs.is_cached(place.run) {
            let stored = self.load(chain, place.run).await?;
            self.runs.cache(place.run, stored);
        }
        Ok(Some(self.runs.content(place)))
    }

    /// Stores runs whose entries are loaded. They count once their records are committed.
    pub async fn add(&mut self, queue: &Name, runs: Vec<Freeze>) -> Result<(), Error> {
        let name = queue.clone();
        let pack_all = move || {
            Vec::from_iter(
                runs.into_iter()
                    .map(|Freeze { run, entries }| (pack(run.id, &name, &entries), run)),
            )
        };
        let packed = packer::run(pack_all).await?;
        let writes = packed.iter().map(|(packed, run)| self.blobs.write(run.id, packed));
        for (address, (_, run)) in
            futures_util::future::try_join_all(writes).await?.into_iter().zip(&packed)
        {
            self.runs.put(RunRecord::new(queue.clone(), Arc::clone(run), address));
        }
        Ok(())
    }

    /// Frees the cache, and cuts down some runs that a few lingering messages keep alive.
    pub async fn sweep(&mut self, chain: &Chain) -> Result<(), Error> {
        for id in self.runs.sweep(COMPACTION_STEP) {
            let stored = self.load(chain, id).await?;
            let Some((mut new, entries)) = self.runs.remainder(id, stored) else { continue };
            let new_id = new.run.id;
            let queue = new.queue.clone();
            let packing = packer::run(move || (pack(new_id, &queue, &entries), entries));
            let (packed, entries) = packing.await?;
            new.address = self.blobs.write(new_id, &packed).await?;
            self.runs.replace(id, new, entries);
        }
        Ok(())
    }

    /// Starts deleting the blobs that have ended. All changes must have been committed, since the next
    /// owner would otherwise look for them.
    pub fn delete_ended(&mut self, items: &Items, chain: &Chain) {
        let ended = std::mem::take(&mut self.runs.ended);
        if !ended.is_empty() {
            let floor =
                self.live_blobs(items).map(|(_, address)| address).fold(chain.latest(), u64::min);
            let others =
                ended.into_iter().filter(|&(_, address)| address >= floor).map(|(id, _)| id);
            self.deletions.spawn_local(self.blobs.clone().delete(floor, others.collect()));
        }
    }

    pub async fn deletions_done(&self) {
        self.deletions.close();
        self.deletions.wait().await;
    }
}
