//! Finding out how many bytes JetStream lets the journal hold.
//!
//! A server tells only its system account how large its store is. But it refuses to give a stream a
//! `max_bytes` that it could not keep. So this asks for ever closer sizes for the small access stream,
//! and then takes the request back.

use async_nats::jetstream::ErrorCode;
use serde_json::Value;

use super::Error;
use super::stream::Stream;

/// The access stream can grow by this much meanwhile.
const MARGIN: u64 = 1 << 20;

/// `u64::MAX` if it is at least `needed`. Only one replica at a time may ask.
pub async fn find(journal: &Stream, access: &Stream, needed: u64) -> Result<u64, Error> {
    if let Some(own) = journal.describe().await?["config"]["max_bytes"].as_u64() {
        return Ok(own);
    }
    let mut info = access.describe().await?;
    let least = 2 * info["state"]["bytes"].as_u64().unwrap_or(0) + MARGIN;
    let config = info["config"].take();
    let fits = async |bytes: u64| {
        // With the usual `old`, a stream that reached this size would lose rights.
        let probe = with_limit(&config, bytes.min(i64::MAX as u64 / 8).into(), "new");
        match access.update(probe).await? {
            Ok(()) => Ok(true),
            Err(error) if error.error_code() == ErrorCode::STORAGE_RESOURCES_EXCEEDED => Ok(false),
            Err(error) => Err(Error::passing(error)),
        }
    };
    let found = search(least, needed.max(least), fits).await?;
    // After a failure, the next try does this.
    access.update(with_limit(&config, (-1).into(), "old")).await?.map_err(Error::passing)?;
    Ok(found)
}

fn with_limit(config: &Value, max_bytes: Value, discard: &str) -> Value {
    let mut config = config.clone();
    config["max_bytes"] = max_bytes;
    config["discard"] = discard.into();
    config
}

/// The largest size that `fits`, to within a two-hundredth.
async fn search(
    mut low: u64,
    mut high: u64,
    fits: impl AsyncFn(u64) -> Result<bool, Error>,
) -> Result<u64, Error> {
    if fits(high).await? {
        return Ok(u64::MAX);
    }
    while high - low > low / 200 {
        let middle = low.midpoint(high);
        *if fits(middle).await? { &mut low } else { &mut high } = middle;
    }
    Ok(low)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn the_search_ends_just_below_the_limit() {
        let find = |limit| {
            let searching = search(MARGIN, 1 << 30, async |bytes| Ok(bytes <= limit));
            searching.now_or_never().unwrap().unwrap()
        };
        for limit in [MARGIN, 64_000_000, (1 << 30) - 1] {
            assert!((limit - limit / 200..=limit).contains(&find(limit)), "{limit}");
        }
        assert_eq!(find(1 << 30), u64::MAX);
    }
}
