//! Joining the lines of one record, such as a stack trace and the line before it.

use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::Duration;
use std::{io, thread};

use regex::bytes::Regex;

use crate::cli::lines::{Line, Lines};

/// A record is complete once no line has come for this long.
const QUIET: Duration = Duration::from_millis(500);

/// A longer record goes on in the next message. Loki takes no more in one line.
const MAX_RECORD: usize = 256 * 1024;
const MAX_LINES: u64 = 1000;

pub struct Records {
    /// Matches the lines that start a record.
    start: Regex,
    input: Receiver<io::Result<Vec<Line>>>,
    open: Option<Open>,
    /// The input has failed, and that is reported once the lines before it are out.
    failure: Option<io::Error>,
}

/// A record that more lines may follow.
struct Open {
    first: u64,
    last: u64,
    text: Vec<u8>,
}

impl Records {
    /// The lines are read by a thread, because a read cannot be given a timeout.
    pub fn new(mut lines: Lines<impl io::Read + Send + 'static>, start: Regex) -> io::Result<Self> {
        let (sender, input) = sync_channel(0);
        thread::Builder::new().spawn(move || {
            loop {
                let read = lines.read();
                let is_last = !read.as_ref().is_ok_and(|lines| !lines.is_empty());
                if sender.send(read).is_err() || is_last {
                    return;
                }
            }
        })?;
        Ok(Self { start, input, open: None, failure: None })
    }

    /// The records that are complete, each under the number of its first line. It returns none only at
    /// the end.
    pub fn read(&mut self) -> io::Result<Vec<Line>> {
        let mut records = Vec::new();
        while records.is_empty() {
            match self.input.recv_timeout(QUIET) {
                Ok(Ok(lines)) => lines.into_iter().for_each(|line| self.add(line, &mut records)),
                Ok(Err(error)) => self.failure = Some(error),
                Err(RecvTimeoutError::Disconnected) if self.open.is_none() => {
                    return self.failure.take().map_or(Ok(records), Err);
                }
                Err(_) => self.close(&mut records),
            }
        }
        Ok(records)
    }

    fn add(&mut self, Line { number, text }: Line, records: &mut Vec<Line>) {
        match (&mut self.open, text) {
            (Some(open), Ok(text))
                if !self.start.is_match(&text)
                    && number - open.first < MAX_LINES
                    && open.text.len() + (number - open.last) as usize + text.len()
                        <= MAX_RECORD =>
            {
                // The gap in the numbers stands for empty lines.
                open.text.extend((open.last..number).map(|_| b'\n'));
                open.text.extend(text);
                open.last = number;
            }
            (_, text) => {
                self.close(records);
                match text {
                    Ok(text) => self.open = Some(Open { first: number, last: number, text }),
                    unfit => records.push(Line { number, text: unfit }),
                }
            }
        }
    }

    fn close(&mut self, records: &mut Vec<Line>) {
        let open = self.open.take();
        records.extend(open.map(|open| Line { number: open.first, text: Ok(open.text) }));
    }
}
