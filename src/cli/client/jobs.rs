//! `take --exec`: a command for each message, several at once, and a stop that lets them finish.
//!
//! Everything that blocks has a thread, and reports to one loop. A message is leased only when a
//! command can start, so that nothing waits here that another worker could do.

use std::ffi::OsString;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::Duration;

use super::error::Error;
use super::exec::{self, Ending};
use super::message::Message;
use super::running::Running;
use super::worker::Worker;
use super::{complain, output, signals};

pub struct Jobs {
    pub worker: Worker,
    pub script: OsString,
    pub newline: bool,
    pub retry_delay: Option<Duration>,
    pub timeout: Option<Duration>,
    /// The exit codes after which a job is not tried again.
    pub fatal_exits: Vec<u8>,
}

enum Event {
    Leased(Result<Option<Vec<Message>>, Error>),
    /// With whether the command succeeded.
    Finished(Result<bool, Error>),
    Signal,
}

#[derive(Default)]
struct Tally {
    taken: usize,
    failed: usize,
    running: usize,
    is_leasing: bool,
    /// No more messages are wanted.
    is_done: bool,
    signals: usize,
    error: Option<Error>,
}

impl Jobs {
    /// Runs up to `width` commands at once, for up to `max` messages.
    pub fn run(self, width: usize, max: usize) -> Result<(), Error> {
        let jobs = Arc::new(self);
        let commands = Arc::new(Running::default());
        let (report, events) = mpsc::channel();
        let signalled = report.clone();
        signals::on_termination(move || _ = signalled.send(Event::Signal))
            .map_err(Error::no_thread)?;
        let mut tally = Tally::default();
        loop {
            let wants_more = !tally.is_done && tally.error.is_none() && tally.taken < max;
            if wants_more && !tally.is_leasing && tally.running < width {
                let jobs = Arc::clone(&jobs);
                spawn(&report, move || {
                    Event::Leased(output::check_open().and_then(|()| jobs.worker.lease(1)))
                })?;
                tally.is_leasing = true;
            } else if !wants_more && tally.running == 0 {
                // A take that still waits ends with the process, and the broker then gives it nothing.
                return tally.result();
            }
            match events.recv().unwrap_or(Event::Signal) {
                Event::Leased(Ok(Some(messages))) if !messages.is_empty() => {
                    let jobs = Arc::clone(&jobs);
                    let commands = Arc::clone(&commands);
                    spawn(&report, move || {
                        Event::Finished(match wants_more {
                            true => jobs.execute(&messages, &commands),
                            false => jobs.worker.release(&messages).map(|()| true),
                        })
                    })?;
                    tally.is_leasing = false;
                    tally.taken += 1;
                    tally.running += 1;
                }
                Event::Leased(leased) => {
                    tally.is_leasing = false;
                    tally.is_done |= matches!(leased, Ok(None));
                    tally.error = tally.error.or(leased.err());
                }
                Event::Finished(outcome) => {
                    tally.running -= 1;
                    tally.failed += usize::from(matches!(outcome, Ok(false)));
                    tally.error = tally.error.or(outcome.err());
                }
                Event::Signal => {
                    tally.is_done = true;
                    tally.signals += 1;
                    match tally.signals {
                        1 if tally.running > 0 => complain(
                            "stopping once the running jobs are done; signal again to end them",
                        ),
                        1 => {}
                        2 => commands.end(),
                        _ => {
                            return Err(Error::Failed(
                                "stopped without settling the leases".to_owned(),
                            ));
                        }
                    }
                }
            }
        }
    }

    /// `held` is one message. Returns whether its command succeeded.
    fn execute(&self, held: &[Message], commands: &Running) -> Result<bool, Error> {
        let Self { worker, script, .. } = self;
        let message = &held[0];
        let ending = worker.holding(held, || {
            let mut input = message.bytes()?;
            if self.newline && !input.ends_with(b"\n") {
                input.to_mut().push(b'\n');
            }
            exec::run(
                script,
                worker.api.url(),
                &worker.queue,
                message,
                &input,
                self.timeout,
                commands,
            )
            .map_err(|error| Error::Failed(format!("cannot run the command: {error}")))
        });
        let Ending { status, last_words, has_timed_out } = match ending {
            // One that is told to end may well exit with 0, and has not done its job.
            Ok(ending) if ending.status.success() && !ending.has_timed_out => {
                return worker.ack(held).map(|()| true);
            }
            Ok(_) if commands.are_ended() => {
                worker.release(held)?;
                return Err(Error::Failed(
                    "ended the command, and gave its message back".to_owned(),
                ));
            }
            Ok(ending) => ending,
            Err(error) => return worker.release(held).and(Err(error)),
        };
        let timeout = self.timeout.filter(|_| has_timed_out).map(humantime::format_duration);
        let timeout = timeout.map(|timeout| format!("timed out after {timeout}"));
        let code = status.code().filter(|_| !has_timed_out);
        let cause = timeout.clone().or(code.map(|code| format!("exit code {code}")));
        let cause = cause.unwrap_or_else(|| status.to_string());
        let error = if last_words.is_empty() { cause } else { format!("{cause}: {last_words}") };
        let is_fatal = self.fatal_exits.iter().any(|&fatal| code == Some(fatal.into()));
        match is_fatal {
            true => worker.give_up(held, &error)?,
            false => worker.nack(held, self.retry_delay, &error)?,
        }
        output::check_open()?;
        // A mistyped command would otherwise use up the attempts of every message in the queue.
        if matches!(code, Some(126 | 127)) && !is_fatal {
            return Err(Error::Failed(format!("the shell cannot run the command ({status})")));
        }
        let how = timeout.unwrap_or_else(|| status.to_string());
        let sequel = if is_fatal { ", and its job is given up" } else { "" };
        complain(&format!("the command failed ({how}) on attempt {}{sequel}", message.attempts()));
        Ok(false)
    }
}

impl Tally {
    fn result(self) -> Result<(), Error> {
        match self {
            Self { error: Some(error), .. } => Err(error),
            Self { signals: 1.., .. } | Self { taken: 1.., failed: 0, .. } => Ok(()),
            Self { taken: 0, .. } => Err(Error::NoMessage),
            Self { taken, failed, .. } => {
                Err(Error::Failed(format!("the command failed for {failed} of {taken} messages")))
            }
        }
    }
}

fn spawn(
    report: &Sender<Event>,
    work: impl FnOnce() -> Event + Send + 'static,
) -> Result<(), Error> {
    let report = report.clone();
    thread::Builder::new()
        .spawn(move || _ = report.send(work()))
        .map(drop)
        .map_err(Error::no_thread)
}
