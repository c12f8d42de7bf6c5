//! `send` and `publish`.

use std::ffi::OsString;
use std::io;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use regex::bytes::Regex;

use super::api::Api;
use super::args::Connection;
use super::error::Error;
use super::multiline::Records;
use super::retry::FOREVER;
use super::shipper::{Options, Shipper, Target};
use super::{args, complain, input, restore};
use crate::cli::lines::Lines;
use crate::model::Name;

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

impl Source {
    fn send(mut self, is_dash_literal: bool, target: &Target) -> Result<(), Error> {
        if self.restore {
            return self.restore(target);
        }
        let given =
            self.body.take().filter(|body| body != "-" || is_dash_literal).map(OsString::into_vec);
        if let Some(body) = self.file.as_deref().map(args::read_whole).transpose()?.or(given) {
            return target.send_one(body, self.retry_for.unwrap_or_default());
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
        Shipper::new(target, action, self.retry_for.unwrap_or(FOREVER))
    }
}
