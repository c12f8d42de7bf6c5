//! `subscribe` and `tail`, over server-sent events.

use std::io::{BufRead, BufReader};
use std::num::NonZeroUsize;

use super::api::{Api, Request, path};
use super::args::Connection;
use super::error::Error;
use super::message::{self, Message};
use super::{args, complain, output};
use crate::model::{Filter, Name};

pub const EXAMPLES: &str = "Examples:
  quintet subscribe news
  quintet subscribe deploys --max 1 --json
  quintet subscribe --pattern 'logs.*' --json";

pub const TAIL_EXAMPLES: &str = "Examples:
  quintet tail logs
  quintet tail logs --where 'severity>=warn service.name=shop'
  quintet tail logs --contains ' 500' --header service.name=shop --json";

#[derive(clap::Args)]
pub struct Subscribe {
    /// The room's name
    #[arg(value_parser = args::name)]
    room: Name,

    /// Take ROOM for a pattern with *, ? and [a-z], and hear every room that it matches
    #[arg(long)]
    pattern: bool,

    #[command(flatten)]
    viewer: Viewer,
}

#[derive(clap::Args)]
pub struct Tail {
    /// The queue's name
    #[arg(value_parser = args::name)]
    queue: Name,

    /// Show only the messages whose body has this text in it
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    contains: Option<String>,

    /// Show only the messages with this header. May be repeated
    #[arg(long = "header", value_name = "NAME=VALUE", value_parser = args::pair)]
    headers: Vec<(String, String)>,

    #[command(flatten)]
    viewer: Viewer,
}

#[derive(clap::Args)]
struct Viewer {
    /// Show only the messages that pass this filter, such as 'severity>=warn service.name=shop'
    #[arg(long = "where", value_name = "FILTER", allow_hyphen_values = true)]
    filter: Option<Filter>,

    /// Stop after this many messages
    #[arg(long, short = 'n', aliases = ["count", "limit"], value_name = "N")]
    max: Option<NonZeroUsize>,

    /// Print each message as one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

impl Subscribe {
    pub fn run(self) -> Result<(), Error> {
        self.viewer.watch(|api| {
            api.get(&path("rooms", &self.room, "events"))
                .option("pattern", self.pattern.then_some(true))
        })
    }
}

impl Tail {
    pub fn run(self) -> Result<(), Error> {
        self.viewer.watch(|api| {
            let request = api.get(&path("queues", &self.queue, "events"));
            request
                .option("contains", self.contains)
                .headers(&args::Headers { headers: self.headers })
        })
    }
}

impl Viewer {
    /// It does not reconnect, since that would hide the messages that were missed.
    fn watch(self, request: impl FnOnce(&Api) -> Request<'_>) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        let stream = request(&api)
            .option("where", self.filter)
            .option("envelope", self.json.then_some(true))
            .open()?;
        let mut left = self.max.map_or(usize::MAX, NonZeroUsize::get);
        let mut event = Event::default();
        for line in BufReader::new(stream).lines() {
            let line = line.map_err(|error| api.broken(&error))?;
            if line.starts_with(':') {
                output::check_open()?;
            } else if let Some((kind, data)) = event.add(&line) {
                if kind == "missed" {
                    let missed = &api.parse::<serde_json::Value>(data.as_bytes())?["missed"];
                    complain(&format!("missed {missed} messages, because the output was too slow"));
                    continue;
                }
                let data =
                    if kind == "base64" { message::decode(&data)? } else { data.into_bytes() };
                if self.json {
                    output::json(&api.parse::<Message>(&data)?)
                } else {
                    output::body(&data)
                }?;
                left -= 1;
                if left == 0 {
                    return Ok(());
                }
            }
        }
        Err(Error::Unreachable("the broker ended the subscription".to_owned()))
    }
}

#[derive(Default)]
struct Event {
    data: Vec<String>,
    kind: String,
}

impl Event {
    /// Returns the event's type and its data if `line` completes one.
    fn add(&mut self, line: &str) -> Option<(String, String)> {
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match field {
            "data" => self.data.push(value.to_owned()),
            "event" => self.kind = value.to_owned(),
            "" => {
                let Self { data, kind } = std::mem::take(self);
                return (!data.is_empty()).then(|| (kind, data.join("\n")));
            }
            _ => {}
        }
        None
    }
}
