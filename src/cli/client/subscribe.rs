//! `subscribe`, over server-sent events.

use std::io::{BufRead, BufReader};
use std::num::NonZeroUsize;

use super::api::{Api, path};
use super::args::Connection;
use super::error::Error;
use super::message::{Body, Content};
use super::{args, output};
use crate::model::Name;

pub const EXAMPLES: &str = "Examples:
  quintet subscribe news
  quintet subscribe deploys --max 1 --json";

#[derive(clap::Args)]
pub struct Subscribe {
    /// The room's name
    #[arg(value_parser = args::name)]
    room: Name,

    /// Stop after this many messages
    #[arg(long, value_name = "N")]
    max: Option<NonZeroUsize>,

    /// Print each message as one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

impl Subscribe {
    /// It does not reconnect, since that would hide the messages that were missed.
    pub fn run(self) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        let request = api.get(&path("rooms", &self.room, "events"));
        let stream = request.option("envelope", self.json.then_some(true)).open()?;
        let mut left = self.max.map_or(usize::MAX, NonZeroUsize::get);
        let mut event = Event::default();
        for line in BufReader::new(stream).lines() {
            let line = line.map_err(|error| api.broken(&error))?;
            if line.starts_with(':') {
                output::check_open()?;
            } else if let Some(body) = event.add(&line) {
                let data = body.bytes()?;
                if self.json {
                    output::json(&api.parse::<Content>(&data)?)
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
    is_base64: bool,
}

impl Event {
    /// Returns the body if `line` completes one.
    fn add(&mut self, line: &str) -> Option<Body> {
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match field {
            "data" => self.data.push(value.to_owned()),
            "event" => self.is_base64 = value == "base64",
            "" => {
                let Self { data, is_base64 } = std::mem::take(self);
                let body = if is_base64 { Body::Base64 } else { Body::Text };
                return (!data.is_empty()).then(|| body(data.join("\n")));
            }
            _ => {}
        }
        None
    }
}
