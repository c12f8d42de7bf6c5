//! Sending lines in batches, and reporting those that the broker rejects.

use std::time::{Duration, Instant};

use reqwest::StatusCode;
use serde::Deserialize;

use super::api::{Api, Request, path};
use super::error::Error;
use super::retry::retry;
use super::{args, complain};
use crate::cli::lines::Line;
use crate::model::{Name, text};
use crate::protocol::batch::COUNTED;

const INDENTED_JSON: &str = "the input looks like indented JSON, and each line would become a message; \
    put each value on one line with jq -c, or give --lines";

const MAX_BATCH: usize = 1000;
/// The broker keeps each batch's key for minutes. So after a small batch, the next one waits a little.
const SMALL_BATCH: usize = 16 * 1024;
const SMALL_BATCH_PAUSE: Duration = Duration::from_millis(20);

#[derive(Default, clap::Args)]
pub struct Options {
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

/// The queue or room that messages go to, and what all of them carry.
pub struct Target {
    pub api: Api,
    pub collection: &'static str,
    pub name: Name,
    pub options: Options,
    pub group: Option<String>,
    pub headers: args::Headers,
}

impl Target {
    pub fn send_one(&self, body: Vec<u8>, timeout: Duration) -> Result<(), Error> {
        let request = self.request("messages", body);
        retry(timeout, || request.answer::<Receipt>()).map(drop)
    }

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

pub struct Shipper<'a> {
    target: &'a Target,
    /// The last part of its requests' path.
    action: &'static str,
    /// What follows the number of a line, if there may be several inputs.
    pub input: String,
    timeout: Duration,
    accepted: usize,
    rejected: usize,
}

impl<'a> Shipper<'a> {
    pub fn new(target: &'a Target, action: &'static str, timeout: Duration) -> Self {
        Self { target, action, input: String::new(), timeout, accepted: 0, rejected: 0 }
    }

    /// A batch is whatever arrived while the last one was under way, so a slow broker holds the
    /// writer back.
    pub fn run(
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

    pub fn finish(self) -> Result<(), Error> {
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
