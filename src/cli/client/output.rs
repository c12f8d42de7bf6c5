//! Standard output: exact bytes for a program, and nothing but text for a terminal.

use std::io;
use std::io::IsTerminal;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};

use super::error::Error;

/// Returns once the bytes have left this process.
pub fn write(bytes: &[u8]) -> Result<(), Error> {
    write_counting(bytes, &mut 0)
}

/// Goes past Rust's buffer, which would hide how much has been written when a write fails.
fn write_counting(bytes: &[u8], written: &mut usize) -> Result<(), Error> {
    let stdout = io::stdout().lock();
    while *written < bytes.len() {
        *written +=
            retry_on_intr(|| rustix::io::write(&stdout, &bytes[*written..])).map_err(|error| {
                match error {
                    Errno::PIPE => Error::ClosedPipe,
                    _ => Error::Failed(format!("cannot write to standard output: {error}")),
                }
            })?;
    }
    Ok(())
}

/// Lines that go out in one write.
pub struct Lines {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    written: usize,
    is_for_terminal: bool,
}

impl Lines {
    pub fn new() -> Self {
        let is_for_terminal = io::stdout().is_terminal();
        Self { bytes: Vec::new(), ends: Vec::new(), written: 0, is_for_terminal }
    }

    pub fn add_body(&mut self, body: &[u8]) {
        match self.is_for_terminal {
            true => self.add(printable(body).as_bytes()),
            false => self.add(body),
        }
    }

    pub fn add_json(&mut self, value: &impl serde::Serialize) -> Result<(), Error> {
        let json =
            serde_json::to_string(value).map_err(|error| Error::Failed(error.to_string()))?;
        let mut line = String::with_capacity(json.len());
        for character in json.chars() {
            if steers_terminal(character) {
                line += &format!("\\u{:04x}", u32::from(character));
            } else {
                line.push(character);
            }
        }
        self.add(line.as_bytes());
        Ok(())
    }

    fn add(&mut self, line: &[u8]) {
        self.bytes.extend_from_slice(line);
        self.bytes.push(b'\n');
        self.ends.push(self.bytes.len());
    }

    pub fn write(&mut self) -> Result<(), Error> {
        write_counting(&self.bytes, &mut self.written)
    }

    /// How many have been written whole.
    pub fn written(&self) -> usize {
        self.ends.partition_point(|&end| end <= self.written)
    }
}

/// Writes a body and a newline.
pub fn body(body: &[u8]) -> Result<(), Error> {
    let mut lines = Lines::new();
    lines.add_body(body);
    lines.write()
}

/// Writes one line of JSON.
pub fn json(value: &impl serde::Serialize) -> Result<(), Error> {
    let mut lines = Lines::new();
    lines.add_json(value)?;
    lines.write()
}

/// Each row has figures and a name. The name comes last, so that neither its length nor its script can
/// misalign the figures.
pub fn table<const N: usize>(
    head: ([&str; N], &str),
    rows: impl Iterator<Item = ([String; N], String)>,
) -> String {
    let head = (head.0.map(String::from), head.1.to_owned());
    let lines = Vec::from_iter([head].into_iter().chain(rows));
    let widths: [_; N] = std::array::from_fn(|column| {
        lines.iter().map(|(cells, _)| cells[column].len()).max().unwrap_or_default()
    });
    let mut table = String::new();
    for (cells, name) in lines {
        table.extend(cells.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}  ")));
        table.extend([&printable(name.as_bytes()), "\n"]);
    }
    table
}

/// Fails if the reader of a pipe has gone, without writing to find out.
pub fn check_open() -> Result<(), Error> {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    let closed = poll(&mut watched, Some(&Timespec::default())).is_ok()
        && watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP);
    if closed { Err(Error::ClosedPipe) } else { Ok(()) }
}

/// Spells out whatever a terminal would act on, and bytes that are not UTF-8.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if steers_terminal(character) {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Control characters other than a tab, and the marks that reorder text.
fn steers_terminal(character: char) -> bool {
    (character.is_control() && character != '\t')
        || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
