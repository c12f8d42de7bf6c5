//! Reading back the bodies that a queue has paged out.

use std::collections::{HashMap, HashSet};

use super::Log;
use crate::model::queue::MESSAGE_OVERHEAD;
use crate::model::{Body, Content, Entry, Envelope, Hashing, MessageId, Name, RunId, Time};
use crate::storage::nats::Error;
use crate::storage::nats::commit::Appendix;
use crate::storage::nats::index::Location;
use crate::storage::runs::with_digests;
use crate::storage::{Digests, HASH_STEP, runs};

impl Log {
    pub(super) async fn inspect(
        &mut self,
        queue: &Name,
        run: RunId,
    ) -> Result<Option<Vec<Entry>>, Error> {
        if let Some(entries) = self.cold.runs.copy_unpacked(run) {
            let contents = self.read(queue, &runs::paged_out(&entries)).await?;
            return Ok(Some(runs::loaded(entries, contents)));
        }
        Ok(self.cold.runs.current(run, self.cold.load(&self.chain, run).await?))
    }

    pub(super) async fn hash(
        &mut self,
        queue: &Name,
        hashing: Hashing,
        from: Time,
    ) -> Result<Digests, Error> {
        self.commit().await?;
        let mut digests = Digests::new();
        let mut bytes = 0;
        let mut next = from;
        while let Some(id) = self.index.first_id(queue, next).filter(|_| bytes < HASH_STEP) {
            if let Some(body) = self.body(queue, id).await? {
                digests.push((id, hashing.digest(&body)));
                bytes += body.len() + MESSAGE_OVERHEAD;
            }
            next = Time(id.0.saturating_add(1));
        }
        let in_runs = self.cold.runs.to_hash(queue, from, &mut digests);
        let contents = self.read(queue, &in_runs).await?;
        Ok(with_digests(digests, hashing, in_runs, contents))
    }

    async fn body(&mut self, queue: &Name, id: Time) -> Result<Option<Vec<u8>>, Error> {
        let Some(Location { parts, body, .. }) = self.index.find(queue, id) else {
            return Ok(None);
        };
        self.chain.read(parts, body).await
    }

    pub(super) async fn read(
        &mut self,
        queue: &Name,
        ids: &[Time],
    ) -> Result<Vec<Option<Content>>, Error> {
        let unwritten: HashSet<_> =
            ids.iter().filter(|&&id| self.index.find(queue, id).is_none()).collect();
        let writes = self.writes.iter().filter(|(name, _)| name == queue && !unwritten.is_empty());
        let unwritten: HashMap<_, _> = writes
            .flat_map(|(_, changes)| changes.contents(|id| unwritten.contains(&id)))
            .collect();
        let mut contents = vec![None; ids.len()];
        for at in self.cold.runs.reading_order(queue, ids) {
            let id = ids[at];
            let mut content =
                match (self.cold.read(&self.chain, queue, id).await?, unwritten.get(&id)) {
                    (Some(content), _) => content,
                    (None, Some(content)) => Some(content.clone()),
                    (None, None) => self.read_written(queue, id).await?,
                };
            // The queue knows the arrival only by this replica's clock.
            if let Some(content) = content.as_mut().filter(|_| !self.chain.offset.is_zero()) {
                content.envelope.get_or_insert_with(|| Envelope {
                    id: MessageId::derived(queue, id),
                    headers: None,
                });
            }
            contents[at] = content;
        }
        Ok(contents)
    }

    pub(super) async fn read_written(
        &mut self,
        queue: &Name,
        id: Time,
    ) -> Result<Option<Content>, Error> {
        let Some(Location { commit, parts, body, appendix }) = self.index.find(queue, id) else {
            return Ok(None);
        };
        let Some(body) = self.chain.read(parts, body).await? else { return Ok(None) };
        if self.appendix.as_ref().is_none_or(|(known, _)| *known != commit) {
            let bytes = self.chain.read(parts, appendix).await?;
            self.appendix = bytes.and_then(|bytes| Some((commit, Appendix::decode(&bytes)?)));
        }
        let Some((_, Appendix { envelopes, .. })) = &self.appendix else { return Ok(None) };

        let envelope = envelopes.get(queue).and_then(|envelopes| envelopes.get(id.0));
        Ok(Some(Content { body: Body::from(&*body), envelope }))
    }
}
