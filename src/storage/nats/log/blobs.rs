//! Writing and reading the blobs of items.

use futures_util::future::try_join_all;

use super::Log;
use crate::model::{Body, Refusal, RunId};
use crate::storage::nats::Error;
use crate::storage::{Done, ItemChange};

impl Log {
    /// Stores the blobs of the next commit, and gives their items the addresses.
    pub(super) async fn write_blobs(&mut self) -> Result<(), Error> {
        let writes = self.writes.iter_mut().filter(|(_, changes)| !changes.blobs.is_empty());
        let chain = &self.chain;
        let writing = writes.map(async |(_, changes)| {
            let store = chain.blobs();
            let blobs = std::mem::take(&mut changes.blobs);
            let addresses =
                try_join_all(blobs.iter().map(|(id, blob)| store.write(*id, blob))).await?;
            for item in changes.items.iter_mut().filter_map(ItemChange::item_mut) {
                if let Some(at) = blobs.iter().position(|&(id, _)| id == item.id) {
                    item.address = addresses[at];
                }
            }
            Ok(())
        });
        try_join_all(writing).await.map(drop)
    }

    /// It answers from a task of its own, so that a search keeps no commit waiting.
    pub(super) fn read_blobs(&self, items: Vec<RunId>, done: Done<Vec<Option<Body>>>) {
        let read = |id| {
            let mut unwritten = self.writes.iter().flat_map(|(_, changes)| &changes.blobs);
            let unwritten = unwritten.find(|&&(own, _)| own == id).map(|(_, blob)| blob.clone());
            let address = self.items.get(id).map(|item| item.address);
            let store = self.chain.blobs();
            async move {
                match address {
                    Some(address) => store.read_blob(id, address).await,
                    None => Ok(unwritten),
                }
            }
        };
        let reading = try_join_all(items.into_iter().map(read));
        tokio::task::spawn_local(async move {
            let _ = done.send(reading.await.map_err(|_| Refusal::Unavailable));
        });
    }
}
