//! `policy`, `pause` and `resume`.

use serde_json::{Map, Value, json};

use super::api::{Api, path};
use super::args::Connection;
use super::error::Error;
use super::{args, output};
use crate::model::Name;

pub const EXAMPLES: &str = "Examples:
  quintet policy jobs
  quintet policy jobs max_attempts=5 dead_letter=dead ordered=true
  quintet policy billing from=room:orders 'where=type=paid'
  quintet policy jobs ordered=";

/// Their values are text, even if they look like a number.
const TEXT_KEYS: [&str; 2] = ["dead_letter", "where"];

#[derive(clap::Args)]
pub struct Policy {
    #[command(flatten)]
    queue: Queue,

    /// Store these keys of a [[queue]] table. An empty VALUE, or null, removes a stored key
    #[arg(value_name = "KEY=VALUE", value_parser = change)]
    changes: Vec<(String, Value)>,

    /// Remove all stored keys
    #[arg(long, conflicts_with = "changes")]
    reset: bool,

    /// Print a JSON object instead of a table
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Queue {
    /// The queue's name
    #[arg(value_parser = args::name)]
    queue: Name,

    #[command(flatten)]
    connection: Connection,
}

fn change(text: &str) -> Result<(String, Value), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    let value = match value {
        "" | "null" => Value::Null,
        _ if TEXT_KEYS.contains(&key) => value.into(),
        _ => value.parse().unwrap_or_else(|_| value.into()),
    };
    Ok((key.to_owned(), value))
}

fn patch(api: &Api, queue: &Name, changes: &Value) -> Result<Map<String, Value>, Error> {
    api.patch(&path("queues", queue, "policy")).body(changes.to_string().into()).answer()
}

impl Policy {
    pub fn run(self) -> Result<(), Error> {
        let Queue { queue, connection } = self.queue;
        let api = Api::new(connection)?;
        let policy = match self.changes.is_empty() {
            true if self.reset => api.delete(&path("queues", &queue, "policy")).answer()?,
            true => api.get(&path("queues", &queue, "policy")).answer()?,
            false => patch(&api, &queue, &Value::from_iter(self.changes))?,
        };
        if self.json {
            return output::json(&policy);
        }
        let is_stored = |key| policy.get("stored").and_then(|stored| stored.get(key)).is_some();
        let rows = policy.iter().filter(|(_, value)| !value.is_object()).map(|(key, value)| {
            (
                [if is_stored(key) { "stored" } else { "file" }.to_owned()],
                format!("{key} = {value}"),
            )
        });
        output::write(output::table((["SOURCE"], "KEY"), rows).as_bytes())
    }
}

impl Queue {
    pub fn pause(self) -> Result<(), Error> {
        patch(&Api::new(self.connection)?, &self.queue, &json!({ "paused": true })).map(drop)
    }

    /// It leaves a stored key behind only if the file would otherwise keep the queue paused.
    pub fn resume(self) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        if patch(&api, &self.queue, &json!({ "paused": null }))?.get("paused") == Some(&true.into())
        {
            patch(&api, &self.queue, &json!({ "paused": false }))?;
        }
        Ok(())
    }
}
