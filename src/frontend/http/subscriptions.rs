//! The requests that start a stream of events.

use std::sync::Arc;

use super::client::HttpClient;
use super::error::Error;
use super::events::Events;
use super::headers::PARAMETER_PREFIX;
use super::payload::Payload;
use super::request::{ApiRequest, TimeOption, read_filter};
use super::streams;
use crate::model::{Command, Name, TailFilter, Topic};
use crate::session;

pub async fn subscribe(
    client: &HttpClient,
    room: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Options {
        #[serde(default)]
        envelope: bool,
        #[serde(default)]
        pattern: bool,
        r#where: Option<String>,
        since: Option<TimeOption>,
        offset: Option<u64>,
    }
    let Options { envelope, pattern, r#where, since, offset } = request.options()?;
    let last_seen =
        request.headers.get("last-event-id").and_then(|id| id.to_str().ok()?.parse().ok());
    let is_stream = !pattern && client.runtime.access.read().rules().retention(&room).is_some();
    let offset = last_seen.filter(|_| is_stream).map(|last: u64| last.saturating_add(1)).or(offset);
    if since.is_some() || offset.is_some() {
        if pattern {
            return Err(Error::bad_request("since and offset need one room, and no pattern"));
        }
        let mut scan = streams::scan(client, &room, since, r#where.as_deref())?;
        // An error must come before the head of the response.
        session::streams::check_exists(&client.session, &room).await?;
        scan.progress.cursor = offset;
        let size = streams::page_size(&client.runtime) / 2;
        return Ok(Payload::stream(Events::of_history(envelope, room, scan, size)));
    }
    let filter = r#where.as_deref().map(read_filter).transpose()?;
    let selection = filter.map(|filter| client.runtime.selection(filter));
    let tag = Arc::from(client.session.id().to_le_bytes());
    let command = Command::Subscribe(vec![(Topic::new(room, pattern), tag)]);
    client.session.run(command).await.accepted()?;
    Ok(Payload::stream(Events::of_feed(envelope, pattern, selection)))
}

pub async fn tail(
    client: &HttpClient,
    queue: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    let mut filter = TailFilter::default();
    let mut condition = None;
    let mut envelope = false;
    for (name, value) in form_urlencoded::parse(request.query.as_bytes()) {
        match (&*name, name.strip_prefix(PARAMETER_PREFIX)) {
            ("contains", _) if filter.contains.is_empty() => {
                filter.contains = value.as_bytes().into()
            }
            ("where", _) if condition.is_none() => condition = Some(read_filter(&value)?),
            ("envelope", _) if let Ok(value) = value.parse() => envelope = value,
            (_, Some(header)) => filter.headers.push((header.to_owned(), value.into_owned())),
            _ => {
                let expected = "expected one contains=TEXT, one where=FILTER, header.NAME=VALUE, or envelope=true";
                return Err(Error::bad_request(format!("{name}: {expected}")));
            }
        }
    }
    let texts = filter.headers.iter().flat_map(|(name, value)| [name.len(), value.len()]);
    if filter.headers.len() > TailFilter::MAX_HEADERS
        || texts.chain([filter.contains.len()]).max() > Some(TailFilter::MAX_TEXT)
    {
        let headers = TailFilter::MAX_HEADERS;
        let bytes = TailFilter::MAX_TEXT;
        return Err(Error::bad_request(format!(
            "a filter has {headers} headers at most, and texts of {bytes} bytes"
        )));
    }
    let tail = client.session.tail(&queue, filter, condition).await?;
    Ok(Payload::stream(Events::of_tail(envelope, tail)))
}
