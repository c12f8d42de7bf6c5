//! `move`.

use std::num::NonZeroUsize;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use serde::Deserialize;

use super::api::{Api, path};
use super::args::Connection;
use super::error::Error;
use super::{args, complain, output};
use crate::model::Name;

pub const EXAMPLES: &str = "Examples:
  quintet move dead
  quintet move dead --where 'quintet.dead.reason=expired'
  quintet move jobs/old jobs/new --max 100";

pub const COVERS_WINDOW: &str =
    "this queue reads a stream, and this covers only its window: what it has read so far";

const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Move {
    /// The queue to take them from
    #[arg(value_parser = args::name)]
    from: Name,

    /// The queue to put them in [default: the one where each became a dead letter]
    #[arg(value_parser = args::name)]
    to: Option<Name>,

    /// Move this many at most
    #[arg(long, short = 'n', aliases = ["count", "limit"], value_name = "N")]
    max: Option<NonZeroUsize>,

    #[command(flatten)]
    choice: args::Choice,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Deserialize)]
struct Report {
    moved: u64,
    left: Option<u64>,
    covers: Option<String>,
}

#[derive(Deserialize)]
struct Counts {
    depth: u64,
}

impl Move {
    pub fn run(self) -> Result<(), Error> {
        let api = Api::new(self.connection)?;
        let request = api
            .post(&path("queues", &self.from, "move"))
            .option("to", self.to)
            .option("max", self.max)
            .choice(&self.choice);
        let counting = api.get(&path("queues", &self.from, ""));
        let (moving, finished) = mpsc::channel::<()>();
        let Report { moved, left, covers } = thread::scope(|scope| {
            let _moving = moving;
            scope.spawn(move || {
                while finished.recv_timeout(PROGRESS_PERIOD) == Err(RecvTimeoutError::Timeout) {
                    if let Ok(Counts { depth }) = counting.answer() {
                        complain(&format!("moving; {depth} are still in the queue"));
                    }
                }
            });
            request.answer()
        })?;
        output::write(format!("moved {moved}\n").as_bytes())?;
        if covers.is_some() {
            complain(COVERS_WINDOW);
        }
        if moved == 0 && left.is_none() && !self.choice.ids.is_empty() {
            return Err(Error::NoMessage);
        }
        left.map_or(Ok(()), |left| {
            Err(Error::Failed(format!(
                "{left} are no dead letters, and have stayed; name a queue to move them to"
            )))
        })
    }
}
