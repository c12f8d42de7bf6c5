//! `query`: one request and its reply.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::time::Duration;

use reqwest::StatusCode;

use super::api::{Api, path};
use super::args;
use super::args::Connection;
use super::error::Error;
use super::message::Messages;
use crate::model::Name;

pub const EXAMPLES: &str = "Examples:
  quintet query prices 'SKU-1234' --wait 5s
  quintet query render < page.json";

#[derive(clap::Args)]
pub struct Query {
    /// The queue's name
    #[arg(value_parser = args::name)]
    queue: Name,

    /// The request, or - for all of standard input, which is the default
    body: Option<OsString>,

    /// How long to wait for the reply
    #[arg(long, value_name = "DURATION", value_parser = args::period, default_value = "30s")]
    wait: Duration,

    #[command(flatten)]
    headers: args::Headers,

    /// Print the reply as one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

impl Query {
    pub fn run(self, is_dash_literal: bool) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        let body = self.body.filter(|body| body != "-" || is_dash_literal);
        let body =
            body.map_or_else(|| args::read_whole(Path::new("-")), |body| Ok(body.into_vec()))?;
        let request = api.post(&path("queues", &self.queue, "query")).headers(&self.headers);
        match request.wait(self.wait).body(body).answer() {
            Ok(Messages { messages }) => messages.first().ok_or(Error::NoReply)?.print(self.json),
            Err(error) if error.status() == Some(StatusCode::GATEWAY_TIMEOUT) => {
                Err(Error::NoReply)
            }
            Err(error) => Err(error),
        }
    }
}
