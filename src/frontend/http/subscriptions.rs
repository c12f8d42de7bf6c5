//! The requests that start a stream of events.

use std::sync::Arc;

use super::client::HttpClient;
use super::error::Error;
use super::events::Events;
use super::headers::PARAMETER_PREFIX;
use super::payload::Payload;
use super::request::ApiRequest;
use crate::model::{Command, Filter, Name, TailFilter, Topic};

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
    }
    let Options { envelope, pattern, r#where } = request.options()?;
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

fn read_filter(text: &str) -> Result<Filter, Error> {
    text.parse().map_err(|bad| Error::bad_request(format!("where: {bad}")))
}
