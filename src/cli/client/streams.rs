//! `streams` and `seek`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::api::{Api, path};
use super::args::Connection;
use super::error::Error;
use super::{args, output};
use crate::config::Moment;
use crate::model::Name;

pub const SEEK_EXAMPLES: &str = "Examples:
  quintet seek sink/loki 1d
  quintet seek billing 2026-01-31T12:00:00Z
  quintet seek billing latest
  quintet seek billing --offset 4200";

#[derive(clap::Args)]
pub struct Streams {
    /// Show only this room's
    #[arg(value_parser = args::name)]
    room: Option<Name>,

    /// Print a JSON array instead of a table
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Deserialize)]
struct Page {
    rooms: Vec<Stream>,
    next: Option<String>,
}

#[derive(Deserialize, Serialize)]
pub struct Stream {
    name: String,
    pub first: u64,
    pub next: u64,
    bytes: u64,
    age_seconds: f64,
    readers: Vec<Reader>,
}

#[derive(Deserialize, Serialize)]
struct Reader {
    name: String,
    lag: u64,
    bytes: u64,
}

impl Streams {
    pub fn run(self) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        let streams = match self.room {
            Some(room) => vec![api.get(&path("rooms", &room, "")).answer()?],
            None => all(&api)?,
        };
        if self.json { output::json(&streams) } else { output::write(table(&streams).as_bytes()) }
    }
}

fn all(api: &Api) -> Result<Vec<Stream>, Error> {
    let mut streams = Vec::new();
    let mut after = None;
    loop {
        let page: Page = api.get("rooms").option("after", after).answer()?;
        streams.extend(page.rooms);
        after = page.next;
        if after.is_none() {
            return Ok(streams);
        }
    }
}

/// Each stream's readers follow it, with the bytes that they still need.
fn table(streams: &[Stream]) -> String {
    let rows = streams.iter().flat_map(|stream| {
        let Stream { name, first, next, bytes, age_seconds, readers } = stream;
        let age = humantime::format_duration(Duration::from_secs(*age_seconds as u64)).to_string();
        let age = age.split(' ').take(2).collect();
        let own = [first.to_string(), next.to_string(), bytes.to_string(), age, String::new()];
        let of_reader = |Reader { name, lag, bytes }: &Reader| {
            let blank = String::new;
            ([blank(), blank(), bytes.to_string(), blank(), lag.to_string()], format!("  {name}"))
        };
        [(own, name.clone())].into_iter().chain(readers.iter().map(of_reader))
    });
    output::table((["FIRST", "NEXT", "BYTES", "AGE", "LAG"], "STREAM"), rows)
}

#[derive(clap::Args)]
pub struct Seek {
    /// The queue's name. A sink that reads a room has the queue sink/NAME
    #[arg(value_parser = args::name)]
    queue: Name,

    /// earliest, latest, a time in RFC 3339, or a duration that means so long ago
    #[arg(required_unless_present = "offset", value_parser = place)]
    to: Option<String>,

    /// Go to the message with this offset instead
    #[arg(long, value_name = "N", conflicts_with = "to")]
    offset: Option<u64>,

    #[command(flatten)]
    connection: Connection,
}

fn place(text: &str) -> Result<String, String> {
    match text.parse::<Moment>() {
        Err(cause) if !matches!(text, "earliest" | "latest") => {
            Err(format!("{cause}, or earliest or latest"))
        }
        _ => Ok(text.to_owned()),
    }
}

impl Seek {
    pub fn run(self) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Moved {
            offset: u64,
            discarded: u64,
        }
        let api = Api::new(self.connection)?;
        let request = api.post(&path("queues", &self.queue, "seek"));
        let Moved { offset, discarded } =
            request.option("to", self.to).option("offset", self.offset).answer()?;
        output::write(format!("moved to offset {offset}, and discarded {discarded}\n").as_bytes())
    }
}
