//! The requests that read, describe and trim streams, and that move their readers.

use std::io::Write;
use std::num::NonZeroUsize;
use std::sync::Arc;

use serde_json::{Value, json};
use tokio::time::timeout;

use super::client::HttpClient;
use super::error::Error;
use super::payload::Payload;
use super::queues::affected;
use super::request::{ApiRequest, DurationOption, TimeOption, options, read_filter};
use crate::broker::streams::{Collector, Progress, Scan};
use crate::model::access::Right;
use crate::model::stream::{Extent, Order, Status};
use crate::model::{Kind, Name, Op, Time};
use crate::protocol::json::MessageWriter;
use crate::protocol::preview::Preview;
use crate::runtime::Runtime;
use crate::session::Presence;
use crate::session::streams::{self, Target};
use crate::storage::block::Record;

const DEFAULT_MESSAGES: usize = 100;
const MAX_MESSAGES: usize = 10_000;
const MAX_STREAMS: usize = 1000;

/// A page takes no further message once it has this many bytes, or a share of the buffers.
const PAGE_SIZE: usize = 4 << 20;
const BUFFER_SHARE: usize = 8;

/// How large an answer with history may get.
pub fn page_size(runtime: &Runtime) -> usize {
    PAGE_SIZE.min(runtime.limits.max_buffers / BUFFER_SHARE).max(1)
}

/// A scan for the messages from `since` on that pass a filter.
pub fn scan(
    client: &HttpClient,
    room: &Name,
    since: Option<TimeOption>,
    filter: Option<&str>,
) -> Result<Scan, Error> {
    let mut scan = streams::scan(&client.session, room)?;
    let filter = filter.map(read_filter).transpose()?;
    scan.progress.selection = filter.map(|filter| client.runtime.selection(filter));
    scan.progress.times.start = since.map_or(Time(0), |since| since.0);
    Ok(scan)
}

/// Has a scan start at the message with `offset`, and leave out those from `until` on.
pub fn place(
    progress: &mut Progress,
    until: Option<TimeOption>,
    offset: Option<u64>,
    order: Order,
) {
    progress.order = order;
    progress.times.end = until.map_or(Time::NEVER, |until| until.0);
    progress.cursor = offset.map(|offset| offset.saturating_add(lead(order)));
}

/// The `offset` at which the next page starts.
pub fn next_offset(progress: &Progress) -> u64 {
    progress
        .cursor
        .unwrap_or_default()
        .min(progress.extent.next)
        .saturating_sub(lead(progress.order))
}

/// Going backwards, the cursor lies after the next message.
fn lead(order: Order) -> u64 {
    (order == Order::Newest).into()
}

pub async fn read(
    client: &HttpClient,
    room: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, since: TimeOption, until: TimeOption, offset: u64, r#where: String,
        max: NonZeroUsize, wait: DurationOption, order: Order, preview: usize, fields: bool);
    let mut scan = scan(client, &room, since, r#where.as_deref())?;
    let order = order.unwrap_or_default();
    place(&mut scan.progress, until, offset, order);
    let wait = wait.filter(|_| order == Order::Oldest).unwrap_or_default().0;
    let give_up = client.runtime.clock.now() + wait;

    let most = max.map_or(DEFAULT_MESSAGES, NonZeroUsize::get).min(MAX_MESSAGES);
    let field_names = || Arc::clone(&client.runtime.access.read().rules().field_names);
    let preview = Preview::new(preview, (fields == Some(true)).then(field_names));
    let mut page = Page::new(most, page_size(&client.runtime), preview);
    loop {
        client.await_buffers(0).await;
        page = scan.search(page, || !client.has_hung_up()).await?;
        let left = give_up.since(client.runtime.clock.now());
        if page.count > 0
            || !scan.progress.is_at_end()
            || scan.progress.is_past_end()
            || left.is_zero()
        {
            break;
        }
        tokio::select! {
            changed = timeout(left, scan.await_change()) => changed.unwrap_or(Ok(()))?,
            () = client.hung_up() => break,
            () = client.runtime.stopping.cancelled() => break,
        }
        // A reload may have taken the right away meanwhile.
        client.session.check(Right::Receive, Kind::Room, &room)?;
    }

    let progress = &scan.progress;
    let next = next_offset(progress);
    let mut json = page.json;
    // A vector cannot fail.
    let _ = write!(json, r#"],"next":{next},"end":{}"#, progress.is_at_end());
    for (name, count) in [("missed", progress.missed), ("damaged", progress.damaged)] {
        if count > 0 {
            let _ = write!(json, r#","{name}":{count}"#);
        }
    }
    json.push(b'}');
    Ok(Payload::whole(json, Vec::new()))
}

/// The start of an answer, up to the end of its last message.
struct Page {
    json: Vec<u8>,
    writer: MessageWriter,
    preview: Option<Preview>,
    count: usize,
    bodies: usize,
    most: usize,
    most_bytes: usize,
}

impl Page {
    /// Until it has seen a message, it takes them to be about as long as log lines.
    const USUAL_BODY: usize = 128;

    fn new(most: usize, most_bytes: usize, preview: Option<Preview>) -> Self {
        let json = br#"{"messages":["#.to_vec();
        Self {
            json,
            writer: MessageWriter::default(),
            preview,
            count: 0,
            bodies: 0,
            most,
            most_bytes,
        }
    }
}

impl Collector for Page {
    fn add(&mut self, offset: u64, record: Record<'_>) {
        self.json.extend((self.count > 0).then_some(b','));
        match &self.preview {
            None => self.writer.write_record(offset, record, &mut self.json),
            Some(preview) => preview.write(&mut self.writer, offset, record, &mut self.json),
        }
        if self.count == 0 {
            // Growing step by step would copy the page several times.
            self.json.reserve((self.json.len() * self.most).min(self.most_bytes));
        }
        self.count += 1;
        self.bodies += record.body.len();
    }

    fn is_full(&self) -> bool {
        self.count >= self.most || (self.count > 0 && self.json.len() >= self.most_bytes)
    }

    fn appetite(&self) -> usize {
        let mean = self.bodies.checked_div(self.count).unwrap_or(Self::USUAL_BODY);
        (self.most - self.count) * mean.max(1)
    }
}

pub async fn describe(client: &HttpClient, room: Name) -> Result<Payload, Error> {
    let status = streams::describe(&client.session, &room).await?;
    Ok(Payload::json(&shown(client, &room, status)))
}

pub async fn list(client: &HttpClient, request: &ApiRequest<'_>) -> Result<Payload, Error> {
    options!(request, limit: NonZeroUsize, after: String);
    let limit = limit.map_or(MAX_STREAMS, NonZeroUsize::get).min(MAX_STREAMS);
    let mut rooms = streams::list(&client.session, &after.unwrap_or_default(), limit + 1).await?;
    let has_more = rooms.len() > limit;
    rooms.truncate(limit);
    let next = rooms.last().filter(|_| has_more).map(|(room, _)| room.clone());
    let rooms =
        Vec::from_iter(rooms.into_iter().map(|(room, status)| shown(client, &room, status)));
    Ok(Payload::json(&json!({ "rooms": rooms, "next": next })))
}

fn shown(client: &HttpClient, room: &Name, status: Status) -> Value {
    let Status { extent: Extent { first, next }, size, oldest, readers, .. } = status;
    let now = client.runtime.clock.now();
    let readers = readers
        .iter()
        .map(|it| json!({ "name": it.reader, "lag": it.messages, "bytes": it.bytes }));
    json!({
        "name": room,
        "first": first,
        "next": next,
        "bytes": size,
        "age_seconds": now.since(oldest.unwrap_or(now)).as_secs_f64(),
        "readers": Vec::from_iter(readers),
    })
}

pub async fn delete(
    client: &HttpClient,
    room: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, until: TimeOption);
    let (deleted, held_by) = streams::delete(&client.session, &room, until.map(|it| it.0)).await?;
    let mut answer = json!({ "deleted": deleted });
    if !held_by.is_empty() {
        answer["held_by"] = json!(held_by);
    }
    Ok(Payload::json(&answer))
}

pub async fn seek(
    client: &HttpClient,
    queue: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    client.session.check(Right::Admin, Kind::Queue, &queue)?;
    options!(request, to: String, offset: u64);
    let target = match (to, offset) {
        (Some(to), None) if to == "earliest" => Target::Earliest,
        (Some(to), None) if to == "latest" => Target::Latest,
        (Some(to), None) => match TimeOption::try_from(to) {
            Ok(TimeOption(time)) => Target::Time(time),
            Err(cause) => {
                return Err(Error::bad_request(format!("to: {cause}, or earliest or latest")));
            }
        },
        (None, Some(offset)) => Target::Offset(offset),
        _ => return Err(Error::bad_request("give either to or offset")),
    };
    let room = streams::room_of(&client.session, &queue).ok_or_else(|| {
        Error::bad_request(format!("the queue {queue:?} reads no stream, so it has no position"))
    })?;
    let (offset, Extent { first, next }) = streams::resolve(&client.session, &room, target).await?;
    if matches!(target, Target::Offset(_)) && !(first..=next).contains(&offset) {
        return Err(Error::bad_request(format!("offset: the stream goes from {first} to {next}")));
    }
    let discarded = affected(client, &queue, Op::Seek(offset)).await?;
    streams::report_position(&client.session, &queue).await;
    Ok(Payload::json(&json!({ "offset": offset, "discarded": discarded })))
}
