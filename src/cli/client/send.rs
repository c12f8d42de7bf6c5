//! `send` and `publish`.

use std::ffi::OsString;
use std::io;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use regex::bytes::Regex;
use reqwest::StatusCode;
use serde::Deserialize;

use super::api::{Api, Request, path};
use super::args::Connection;
use super::error::Error;
use super::multiline::Records;
use super::retry::{FOREVER, retry};
use super::{args, complain, input, restore};
use crate::cli::lines::{Line, Lines};
use crate::model::{Name, text};
use crate::protocol::batch::COUNTED;

pub const SEND_EXAMPLES: &str = "Examples:
  quintet send jobs 'resize 42.png'
  quintet send jobs 'send the reminder' --delay 1h
  tail -F app.log | quintet send logs
  tail -F app.log | quintet send logs --multiline '^[0-9]{4}-'
  quintet send logs --restore archive/*.jsonl.zst";

pub const PUBLISH_EXAMPLES: &str = "Examples:
  quintet publish news 'deploy finished'
  vmstat 1 | quintet publish load
  quintet publish logs --restore archive/*.jsonl.zst";

const INDENTED_JSON: &str = "the input looks like indented JSON, and each line would become a message; \
    put each value on one line with jq -c, or give --lines";

const MAX_BATCH: usize = 1000;
/// The broker keeps each batch's key for minutes. So after a small batch, the next one waits a little.
const SMALL_BATCH: usize = 16 * 1024;
const SMALL_BATCH_PAUSE: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Send {
    /// The queue's name
    #[arg(value_parser = args::name)]
    queue: Name,
    #[command(flatten)]
    source: Source,

    #[command(flatten)]
    headers: args::Headers,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub struct Publish {
    /// The room's name
    #[arg(value_parser = args::name)]
    room: Name,
    #[command(flatten)]
    source: Source,

    #[command(flatten)]
    headers: args::Headers,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
struct Source {
    /// The message. Without it, or with -, each line of standard input that is not empty is one. Write
    /// `-- -` for a message that is a dash
    body: Option<OsString>,

    /// With --restore, more files
    #[arg(value_name = "FILE", requires = "restore")]
    files: Vec<PathBuf>,

    /// Send again what a file or s3 sink wrote, with its ids, times and headers. BODY is then such a
    /// file. It needs the right admin too
    #[arg(long, conflicts_with_all = ["lines", "multiline"])]
    restore: bool,

    /// Put the messages in this group. An ordered queue leases a group's messages one after another
    #[arg(long, value_name = "NAME", allow_hyphen_values = true)]
    group: Option<String>,

    /// Send this file as one message; - is all of standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["body", "lines"])]
    file: Option<PathBuf>,

    /// Give up when the broker has been away or full for this long [default: at once for a BODY,
    /// never for standard input]
    #[arg(long, value_name = "DURATION", value_parser = args::duration)]
    retry_for: Option<Duration>,

    /// Reject a longer line without holding it in memory
    #[arg(long, value_name = "SIZE", default_value = "8MiB")]
    max_line: ByteSize,

    /// Send each line even if the input looks like indented JSON
    #[arg(long)]
    lines: bool,

    /// Start a message at each line that matches this regular expression, and add the other lines to
    /// it. It is sent when the next one starts, or after half a second without a line
    #[arg(long, value_name = "PATTERN", allow_hyphen_values = true)]
    #[arg(conflicts_with_all = ["file", "lines"])]
    multiline: Option<Regex>,
}

#[derive(Default, clap::Args)]
struct Options {
    /// Lower numbers are taken first [default: 1024]
    #[arg(long, value_name = "N")]
    priority: Option<u64>,

    /// Drop a message that has not been taken in this time
    #[arg(long, value_name = "DURATION", value_parser = args::duration)]
    ttl: Option<Duration>,

    /// Let nobody take a message until this time has passed
    #[arg(long, value_name = "DURATION", value_parser = args::duration)]
    delay: Option<Duration>,
}

impl Send {
    pub fn run(self, is_dash_literal: bool) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        let group = self.source.group.clone();
        self.source.send(
            is_dash_literal,
            &Target {
                api,
                collection: "queues",
                name: self.queue,
                options: self.options,
                group,
                headers: self.headers,
            },
        )
    }
}

impl Publish {
    pub fn run(self, is_dash_literal: bool) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        let options = Options::default();
        let group = self.source.group.clone();
        self.source.send(
            is_dash_literal,
            &Target {
                api,
                collection: "rooms",
                name: self.room,
                options,
                group,
                headers: self.headers,
            },
        )
    }
}

struct Target {
    api: Api,
    collection: &'static str,
    name: Name,
    options: Options,
    group: Option<String>,
    headers: args::Headers,
}

impl Target {
    fn request(&self, action: &str, body: Vec<u8>) -> Request<'_> {
        let Options { priority, ttl, delay } = self.options;
        let request = self.api.post(&path(self.collection, &self.name, action)).body(body);
        request
            .once()
            .option("priority", priority)
            .option("group", self.group.as_ref())
            .span("ttl", ttl)
            .span("delay", delay)
            .headers(&self.headers)
    }
}

#[derive(Deserialize)]
struct Receipt {
    accepted: usize,
    rejected: usize,
    /// The reasons for the first rejections.
    #[serde(default)]
    errors: Vec<Rejection>,
}

#[derive(Deserialize)]
struct Rejection {
    index: usize,
    reason: String,
}

impl Source {
    fn send(mut self, is_dash_literal: bool, target: &Target) -> Result<(), Error> {
        if self.restore {
            return self.restore(target);
        }
        let given =
            self.body.take().filter(|body| body != "-" || is_dash_literal).map(OsString::into_vec);
        if let Some(body) = self.file.as_deref().map(args::read_whole).transpose()?.or(given) {
            let request = target.request("messages", body);
            return retry(self.retry_for.unwrap_or_default(), || request.answer::<Receipt>())
                .map(drop);
        }
        if io::stdin().is_terminal() {
            complain("sending each line that you type; end with Ctrl-D");
        }
        let max_line = self.max_line();
        let mut lines = input::open()
            .and_then(|input| Lines::new(input, max_line))
            .map_err(Error::unreadable_input)?;
        let mut shipper = self.shipper(target, "batch");
        match self.multiline {
            None => shipper.run(|| lines.read().map_err(Error::unreadable_input), self.lines)?,
            Some(start) => {
                let mut records = Records::new(lines, start).map_err(Error::no_thread)?;
                shipper.run(|| records.read().map_err(Error::unreadable_input), true)?;
            }
        }
        shipper.finish()
    }

    fn restore(self, target: &Target) -> Result<(), Error> {
        let mut shipper = self.shipper(target, "restore");
        let max_line = self.max_line();
        let first = self.file.or(self.body.map(PathBuf::from)).unwrap_or_else(|| "-".into());
        for path in [first].iter().chain(&self.files) {
            let name =
                if path == "-" { "standard input".to_owned() } else { path.display().to_string() };
            let unreadable = |error| Error::Failed(format!("cannot read {name}: {error}"));
            let opened = restore::open(path).and_then(|file| Lines::new(file, max_line));
            let mut lines = opened.map_err(unreadable)?;
            shipper.input = format!(" of {name}");
            shipper.run(|| lines.read().map_err(unreadable), true)?;
        }
        shipper.finish()
    }

    fn max_line(&self) -> usize {
        usize::try_from(self.max_line.as_u64()).unwrap_or(usize::MAX)
    }

    fn shipper<'a>(&self, target: &'a Target, action: &'static str) -> Shipper<'a> {
        let timeout = self.retry_for.unwrap_or(FOREVER);
        Shipper { target, action, input: String::new(), timeout, accepted: 0, rejected: 0 }
    }
}

struct Shipper<'a> {
    target: &'a Target,
    /// The last part of its requests' path.
    action: &'static str,
    /// What follows the number of a line, if there may be several inputs.
    input: String,
    timeout: Duration,
    accepted: usize,
    rejected: usize,
}

impl Shipper<'_> {
    /// A batch is whatever arrived while the last one was under way, so a slow broker holds the
    /// writer back.
    fn run(
        &mut self,
        mut read: impl FnMut() -> Result<Vec<Line>, Error>,
        takes_any: bool,
    ) -> Result<(), Error> {
        loop {
            let lines = read()?;
            if lines.is_empty() {
                return Ok(());
            }
            if let [Line { number: 1, text: Ok(first) }, ..] = &lines[..]
                && !takes_any
                && text::opens_indented_json(&[first, &b"\n"[..]].concat())
            {
                return Err(Error::Failed(INDENTED_JSON.to_owned()));
            }
            let mut records = Vec::with_capacity(lines.len());
            for Line { number, text } in lines {
                match text {
                    Ok(text) => records.push((number, text)),
                    Err(reason) => self.reject(number, reason),
                }
            }
            let started = Instant::now();
            records.chunks(MAX_BATCH).try_for_each(|batch| self.ship(batch))?;
            if records.iter().map(|(_, text)| text.len() + 1).sum::<usize>() < SMALL_BATCH {
                std::thread::sleep(SMALL_BATCH_PAUSE.saturating_sub(started.elapsed()));
            }
        }
    }

    fn finish(self) -> Result<(), Error> {
        match self.rejected {
            0 => Ok(()),
            count => Err(Error::Failed(format!("{} sent, {count} rejected", self.accepted))),
        }
    }

    fn ship(&mut self, batch: &[(u64, Vec<u8>)]) -> Result<(), Error> {
        let request = match batch.iter().any(|(_, text)| text.contains(&b'\n')) {
            true => self.target.request(self.action, counted(batch)).typed(COUNTED),
            false => self.target.request(self.action, one_on_each_line(batch)),
        };
        match retry(self.timeout, || request.answer()) {
            Ok(receipt) => self.count(batch, receipt),
            Err(error) if error.status() != Some(StatusCode::PAYLOAD_TOO_LARGE) => {
                return Err(error);
            }
            Err(error) => match batch {
                [(number, _)] => self.reject(*number, &error.to_string()),
                _ => {
                    drop(request);
                    batch.chunks(batch.len().div_ceil(2)).try_for_each(|half| self.ship(half))?;
                }
            },
        }
        Ok(())
    }

    fn count(&mut self, batch: &[(u64, Vec<u8>)], Receipt { accepted, rejected, errors }: Receipt) {
        self.accepted = self.accepted.saturating_add(accepted);
        let mut unexplained = rejected.min(batch.len());
        for Rejection { index, reason } in errors {
            if let Some((number, _)) = batch.get(index) {
                self.reject(*number, &reason);
                unexplained = unexplained.saturating_sub(1);
            }
        }
        if let Some((last, _)) = batch.last().filter(|_| unexplained > 0) {
            complain(&format!("{unexplained} more rejected, up to line {last}{}", self.input));
            self.rejected += unexplained;
        }
    }

    fn reject(&mut self, line: u64, reason: &str) {
        complain(&format!("line {line}{} was rejected: {reason}", self.input));
        self.rejected += 1;
    }
}

/// The empty line keeps the first record from being taken for a byte-order mark, and CRLF lets a record
/// end in a CR of its own.
fn one_on_each_line(batch: &[(u64, Vec<u8>)]) -> Vec<u8> {
    let mut body = b"\r\n".to_vec();
    for (_, text) in batch {
        body.extend_from_slice(text);
        body.extend_from_slice(b"\r\n");
    }
    body
}

fn counted(batch: &[(u64, Vec<u8>)]) -> Vec<u8> {
    let mut body = Vec::new();
    for (_, text) in batch {
        body.extend_from_slice(format!("{} ", text.len()).as_bytes());
        body.extend_from_slice(text);
    }
    body
}
