//! `take`.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use super::api::Api;
use super::args::Connection;
use super::error::Error;
use super::jobs::Jobs;
use super::output::Lines;
use super::worker::Worker;
use super::{args, output};
use crate::model::Name;

pub const EXAMPLES: &str = "Examples:
  quintet take jobs --wait 10s
  quintet take logs --follow >> all.log
  quintet take jobs --follow --exec ./handle-job";

/// How many messages are leased at a time for printing. A slow reader gets few, so that it does not
/// keep them from other workers.
const SMALL_BATCH: usize = 100;
const LARGE_BATCH: usize = 1000;

/// A reader that needs longer than this for a batch is slow.
const SLOW_WRITE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Take {
    /// The queue's name
    #[arg(value_parser = args::name)]
    queue: Name,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
struct Options {
    /// Stop after this many messages [default: 1 for each job, or no limit with --follow]
    #[arg(long, short = 'n', aliases = ["count", "limit"], value_name = "N")]
    max: Option<NonZeroUsize>,

    /// Stop when no message has come for this long [default: at once, or never with --follow]
    #[arg(long, value_name = "DURATION", value_parser = args::duration)]
    wait: Option<Duration>,

    /// Go on taking, also after the broker restarts
    #[arg(long, short)]
    follow: bool,

    /// Run this with `sh -c` for each message, with the body on its standard input. The message is
    /// acknowledged if it exits 0, and put back otherwise. No newline is added to the body, so a
    /// `while read` loop needs --newline
    #[arg(long, value_name = "CMD")]
    exec: Option<OsString>,

    /// End the command's input with a newline, unless the body has one there
    #[arg(long, requires = "exec")]
    newline: bool,

    /// Run this many commands at once
    #[arg(
        long,
        short,
        alias = "concurrency",
        value_name = "N",
        requires = "exec",
        default_value_t = 1
    )]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: u16,

    /// How long a message whose command failed is held back [default: the queue's retry_delay, or 1s]
    #[arg(long, value_name = "DURATION", value_parser = args::duration)]
    retry_delay: Option<Duration>,

    /// End a command that runs longer than this, which then counts as failed
    #[arg(long, value_name = "DURATION", value_parser = args::period, requires = "exec")]
    timeout: Option<Duration>,

    /// Give a job up at once if its command exits with this code; may be repeated
    #[arg(long = "fatal-exit", value_name = "CODE", value_delimiter = ',', requires = "exec")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    fatal_exits: Vec<u8>,

    /// How soon a message goes to another worker if this one dies
    #[arg(long, value_name = "DURATION", value_parser = args::period, default_value = "30s")]
    lease: Duration,

    /// Print each message as one line of JSON
    #[arg(long, conflicts_with = "exec")]
    json: bool,
}

impl Take {
    pub fn run(self) -> Result<(), Error> {
        let Options {
            max,
            wait,
            follow,
            exec,
            newline,
            jobs,
            retry_delay,
            timeout,
            fatal_exits,
            lease,
            json,
        } = self.options;
        let worker =
            Worker { api: Api::new(self.connection)?, queue: self.queue, wait, follow, lease };
        let max = max.map_or(if follow { usize::MAX } else { jobs.into() }, NonZeroUsize::get);
        match exec {
            Some(script) => Jobs { worker, script, newline, retry_delay, timeout, fatal_exits }
                .run(jobs.into(), max),
            None => print(&worker, max, json),
        }
    }
}

fn print(worker: &Worker, max: usize, as_json: bool) -> Result<(), Error> {
    let mut taken = 0;
    let mut batch = SMALL_BATCH;
    while taken < max {
        output::check_open()?;
        let Some(messages) = worker.lease(batch.min(max - taken))? else { break };
        taken += messages.len();
        let mut lines = Lines::new();
        let started = Instant::now();
        let outcome = worker.holding(&messages, || {
            messages.iter().try_for_each(|message| message.add_to(&mut lines, as_json))?;
            lines.write()
        });
        batch = if started.elapsed() < SLOW_WRITE { LARGE_BATCH } else { SMALL_BATCH };
        let (done, left) = messages.split_at(lines.written());
        worker.ack(done)?;
        worker.release(left)?;
        outcome?;
    }
    if taken == 0 { Err(Error::NoMessage) } else { Ok(()) }
}
