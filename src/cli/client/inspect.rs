//! `queues`, `peek` and `purge`.

use std::io::{self, IsTerminal};
use std::num::NonZeroUsize;

use reqwest::StatusCode;
use serde::{Deserialize, Serialize};

use super::api::{Api, path};
use super::args::Connection;
use super::error::Error;
use super::message::Message;
use super::moving::COVERS_WINDOW;
use super::{args, complain, output};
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
    #[arg(long, short = 'n', aliases = ["count", "limit"], value_name = "N", default_value = "10")]
    max: NonZeroUsize,

    #[command(flatten)]
    choice: args::Choice,

    /// Which messages; with --json, delayed and leased ones say when they are due
    #[arg(long, value_parser = ["ready", "delayed", "leased"], conflicts_with = "ids")]
    state: Option<String>,

    /// Print each message as one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

impl Peek {
    pub fn run(self) -> Result<(), Error> {
        let api = Api::new(self.connection.clone())?;
        match &self.choice.ids[..] {
            [] => self.print_pages(&api),
            _ if self.choice.filter.is_some() => {
                Err(Error::Failed("give either --id or --where".to_owned()))
            }
            ids => ids.iter().try_for_each(|id| {
                let request = api.get(&path("queues", &self.queue, &format!("messages/{id}")));
                match request.unhurried().answer::<Message>() {
                    Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => {
                        complain(&error.to_string());
                        Err(Error::NoMessage)
                    }
                    message => message?.print(self.json),
                }
            }),
        }
    }

    fn print_pages(&self, api: &Api) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Peeked {
            messages: Vec<Message>,
            next: Option<String>,
        }
        let mut left = self.max.get();
        let mut after = None;
        loop {
            let request = api.get(&path("queues", &self.queue, "messages")).choice(&self.choice);
            let request = request.option("max", Some(left)).option("state", self.state.as_ref());
            let Peeked { messages, next } = request.option("after", after).answer()?;
            messages.iter().try_for_each(|message| message.print(self.json))?;
            left = left.saturating_sub(messages.len());
            if left == self.max.get() {
                return Err(Error::NoMessage);
            } else if next.is_none() {
                return Ok(());
            } else if left == 0 {
                if io::stderr().is_terminal() {
                    complain("there are more; raise --max to see them");
                }
                return Ok(());
            }
            after = next;
        }
    }
}

#[derive(clap::Args)]
pub struct Purge {
    /// The queue's name
    #[arg(value_parser = args::name)]
    queue: Name,
    #[command(flatten)]
    choice: args::Choice,
    #[command(flatten)]
    connection: Connection,
}

impl Purge {
    pub fn run(self) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Purged {
            purged: u64,
            covers: Option<String>,
        }
        let api = Api::new(self.connection)?;
        let request = api.delete(&path("queues", &self.queue, "messages")).choice(&self.choice);
        let Purged { purged, covers } = request.answer()?;
        output::write(format!("purged {purged}\n").as_bytes())?;
        if covers.is_some() {
            complain(COVERS_WINDOW);
        }
        if purged == 0 && !self.choice.ids.is_empty() { Err(Error::NoMessage) } else { Ok(()) }
    }
}
