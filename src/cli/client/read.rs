//! `read`.

use std::io::{self, IsTerminal, Write};
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use serde::Deserialize;

use super::api::{Api, Request, path};
use super::args::Connection;
use super::error::Error;
use super::message::Message;
use super::output::{self, Lines};
use super::retry::{FOREVER, retry};
use super::streams::Stream;
use super::{args, complain};
use crate::config::Moment;
use crate::model::fields::{FieldNames, Fields, Fixed};
use crate::model::{Filter, Headers, Name};
use crate::runtime::clock::Clock;

pub const EXAMPLES: &str = "Examples:
  quintet read logs --since 1h --where 'severity>=error service.name=shop'
  quintet read logs --where 4bf92f3577b34da6 --newest --max 20
  quintet read logs --since 5m --follow";

/// The most that the API puts in one answer.
const PAGE: usize = 10_000;

/// How long a request waits for a message. Between two, the command notices that its output has closed.
const FOLLOW_WAIT: Duration = Duration::from_secs(5);

/// A search that is over sooner than this shows no progress.
const PROGRESS_DELAY: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
pub struct Read {
    /// The room's name
    #[arg(value_parser = args::name)]
    room: Name,

    /// Only messages from this time on: RFC 3339, or a duration that means so long ago
    #[arg(long, value_name = "TIME")]
    since: Option<Moment>,

    /// Only messages from before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Moment>,

    /// Only messages that pass this filter, such as 'severity>=warn service.name=shop'
    #[arg(long = "where", value_name = "FILTER", allow_hyphen_values = true)]
    filter: Option<Filter>,

    /// Start at the message with this offset
    #[arg(long, value_name = "N")]
    offset: Option<u64>,

    /// Go backwards, from the newest message
    #[arg(long, conflicts_with = "follow")]
    newest: bool,

    /// At the end, wait for more. It goes on through a restart of the broker
    #[arg(long, short = 'f')]
    follow: bool,

    /// Stop after this many messages
    #[arg(long, short = 'n', aliases = ["count", "limit"], value_name = "N")]
    max: Option<NonZeroUsize>,

    /// Print each message as one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Deserialize)]
struct Page {
    messages: Vec<Message>,
    next: u64,
    end: bool,
    #[serde(default)]
    missed: u64,
    #[serde(default)]
    damaged: u64,
}

impl Read {
    pub fn run(self) -> Result<(), Error> {
        let api = Api::new(self.connection.clone())?;
        let mut progress = Progress::new(api.get(&path("rooms", &self.room, "")).answer()?);
        let mut offset = self.offset;
        let mut left = self.max.map_or(usize::MAX, NonZeroUsize::get);
        let mut has_found = false;
        loop {
            // The first page is small, so that its lines appear at once.
            let most = left.min(if has_found { PAGE } else { PAGE / 100 });
            let is_last = !self.follow || self.until.is_some_and(|it| it.0 < Clock::new_id().time);
            let request = self.request(&api).option("offset", offset).option("max", Some(most));
            let request = if is_last { request } else { request.wait(FOLLOW_WAIT) };
            let patience = if self.follow { FOREVER } else { Duration::ZERO };
            let page: Page = retry(patience, || request.answer())?;
            progress.hide();
            self.print(&page)?;
            has_found |= !page.messages.is_empty();
            left = left.saturating_sub(page.messages.len());
            if self.follow && offset > Some(page.next) {
                complain("the stream has not reached that offset, and is read from its start");
                offset = None;
                continue;
            } else if left == 0 || (page.end && is_last) {
                return if has_found { Ok(()) } else { Err(Error::NoMessage) };
            } else if !page.end {
                progress.show(page.next, self.newest);
            }
            offset = Some(page.next);
        }
    }

    fn request<'a>(&self, api: &'a Api) -> Request<'a> {
        let exactly = |time: Option<Moment>| time.map(|Moment(time)| time.display_exactly());
        api.get(&path("rooms", &self.room, "messages"))
            .option("since", exactly(self.since))
            .option("until", exactly(self.until))
            .option("where", self.filter.as_ref())
            .option("order", self.newest.then_some("newest"))
    }

    fn print(&self, Page { messages, missed, damaged, .. }: &Page) -> Result<(), Error> {
        if *missed > 0 {
            complain(&format!("{missed} messages had left the stream before they could be read"));
        }
        if *damaged > 0 {
            complain(&format!("passed over {damaged} messages that are damaged"));
        }
        let names = (!self.json && io::stdout().is_terminal()).then(FieldNames::default);
        let mut lines = Lines::new();
        for message in messages {
            match &names {
                Some(names) => lines.add_body(&for_people(message, names)?),
                None => message.add_to(&mut lines, self.json)?,
            }
        }
        lines.write()?;
        output::check_open()
    }
}

/// The time, the level and the service, and then the whole body.
fn for_people(message: &Message, names: &FieldNames) -> Result<Vec<u8>, Error> {
    let body = message.bytes()?;
    let headers = message.headers();
    let headers = Headers::new(headers.iter().map(|(name, value)| (&**name, &**value)));
    let fields = Fields::new(headers.as_ref(), &body, names);
    let text = |field: Fixed| fields.get(field.name()).map_or("-".into(), |it| it.into_text());
    let level = text(Fixed::Severity).to_uppercase();
    let start = format!("{} {level:<5} {} ", message.time, text(Fixed::Service));
    Ok([start.as_bytes(), &body].concat())
}

/// A line on standard error that says how far a search has got.
struct Progress {
    stream: Stream,
    started: Instant,
    is_shown: bool,
}

impl Progress {
    fn new(stream: Stream) -> Self {
        Self { stream, started: Instant::now(), is_shown: false }
    }

    fn show(&mut self, offset: u64, is_backwards: bool) {
        let Stream { first, next, .. } = self.stream;
        if io::stderr().is_terminal() && self.started.elapsed() > PROGRESS_DELAY && offset < next {
            let done = if is_backwards { next - offset } else { offset.saturating_sub(first) };
            let percent = 100 * u128::from(done) / u128::from(next.saturating_sub(first).max(1));
            let _ = write!(io::stderr(), "searched {done} messages ({percent}%)");
            self.is_shown = true;
        }
    }

    fn hide(&mut self) {
        if std::mem::take(&mut self.is_shown) {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.hide();
    }
}
