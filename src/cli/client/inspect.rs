//! `queues`, `peek` and `purge`.

use serde::{Deserialize, Serialize};

use super::api::{Api, path};
use super::args::Connection;
use super::error::Error;
use super::message::Messages;
use super::{args, output};
use crate::model::Name;

/// The most that the API puts in one answer.
const PAGE: u16 = 1000;

#[derive(clap::Args)]
pub struct Queues {
    /// List only the names that start with this
    prefix: Option<String>,

    /// Print a JSON array instead of a table
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Deserialize)]
struct Page {
    queues: Vec<Row>,
    next: Option<String>,
}

/// The counts are missing for a user who may not receive from the queue.
#[derive(Deserialize, Serialize)]
struct Row {
    name: String,
    depth: Option<u64>,
    leased: Option<u64>,
    delayed: Option<u64>,
    bytes: Option<u64>,
}

impl Queues {
    pub fn run(self) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        let mut rows = Vec::new();
        let mut after = None;
        loop {
            let request = api.get("queues").option("prefix", self.prefix.as_ref());
            let page: Page = request.option("limit", Some(PAGE)).option("after", after).answer()?;
            rows.extend(page.queues);
            after = page.next;
            if after.is_none() {
                break;
            }
        }
        if self.json { output::json(&rows) } else { output::write(table(&rows).as_bytes()) }
    }
}

fn table(rows: &[Row]) -> String {
    let rows = rows.iter().map(|row| {
        let counts = [row.depth, row.leased, row.delayed, row.bytes];
        let cells = counts.map(|count| count.map_or("-".to_owned(), |count| count.to_string()));
        (cells, row.name.clone())
    });
    output::table((["DEPTH", "LEASED", "DELAYED", "BYTES"], "QUEUE"), rows)
}

#[derive(clap::Args)]
pub struct Peek {
    /// The queue's name
    #[arg(value_parser = args::name)]
    queue: Name,

    /// Print this many messages at most
    #[arg(long, short = 'n', aliases = ["count", "limit"], value_name = "N", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(PAGE)))]
    max: u16,

    /// Which messages; with --json, delayed and leased ones say when they are due
    #[arg(long, value_parser = ["ready", "delayed", "leased"])]
    state: Option<String>,

    /// Print each message as one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

impl Peek {
    pub fn run(self) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        let request = api.get(&path("queues", &self.queue, "messages"));
        let Messages { messages } =
            request.option("max", Some(self.max)).option("state", self.state).answer()?;
        if messages.is_empty() {
            return Err(Error::NoMessage);
        }
        messages.iter().try_for_each(|message| message.print(self.json))
    }
}

#[derive(clap::Args)]
pub struct Purge {
    /// The queue's name
    #[arg(value_parser = args::name)]
    queue: Name,
    #[command(flatten)]
    connection: Connection,
}

impl Purge {
    pub fn run(self) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Purged {
            purged: u64,
        }
        let api = Api::new(self.connection)?;
        let Purged { purged } = api.delete(&path("queues", &self.queue, "messages")).answer()?;
        output::write(format!("purged {purged}\n").as_bytes())
    }
}
