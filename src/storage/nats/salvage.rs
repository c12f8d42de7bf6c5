//! Letting a damaged slot go on with what is left of it.

use super::record::Losses;
use super::replay::Replay;
use super::{Chain, Error};

/// What a salvage has given up, and what it has kept.
pub struct Salvaged {
    /// Stretches of missing records. Nothing tells how many messages they had.
    pub gaps: usize,
    /// The messages in cold runs that are missing.
    pub cold_messages: usize,
    pub kept: usize,
}

/// Reads the whole slot, and writes only if something is missing. It fails with [`Error::Fenced`] if an
/// owner writes meanwhile, since that may have trimmed what seemed to be missing.
pub async fn salvage(mut chain: Chain) -> Result<Option<Salvaged>, Error> {
    chain.look().await?;
    let mut replay = Replay::default();
    let hidden = chain.find_hidden_record().await?;
    let gaps = chain.walk(|commit, parts| replay.apply(commit, parts)).await?;
    let (_, runs, _, recovered) = replay.finish();
    let mut losses = Losses { records: gaps.into_iter().chain(hidden).collect(), runs: Vec::new() };
    let mut salvaged =
        Salvaged { gaps: losses.records.len(), cold_messages: 0, kept: recovered.message_count() };
    for record in runs.records() {
        if chain.blobs().read_run(record.run.id, record.address).await?.is_some() {
            salvaged.kept += record.live();
        } else {
            salvaged.cold_messages += record.live();
            losses.runs.push(record.run.id);
        }
    }
    if losses.records.is_empty() && losses.runs.is_empty() {
        return Ok(None);
    }
    chain.accept(&losses).await?;
    Ok(Some(salvaged))
}
