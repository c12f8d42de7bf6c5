//! Standard output: exact bytes for a program, and nothing but text for a terminal.

use std::io;
use std::io::{IsTerminal, Write};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::error::Error;

/// Returns once the bytes have left this process.
pub fn write(bytes: &[u8]) -> Result<(), Error> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Error::ClosedPipe,
        _ => Error::Failed(format!("cannot write to standard output: {error}")),
    })
}

/// Writes a body and a newline.
pub fn body(body: &[u8]) -> Result<(), Error> {
    let mut line = if io::stdout().is_terminal() { printable(body).into() } else { body.to_vec() };
    line.push(b'\n');
    write(&line)
}

/// Writes one line of JSON.
pub fn json(value: &impl serde::Serialize) -> Result<(), Error> {
    let json = serde_json::to_string(value).map_err(|error| Error::Failed(error.to_string()))?;
    let mut line = String::with_capacity(json.len() + 1);
    for character in json.chars() {
        if steers_terminal(character) {
            line += &format!("\\u{:04x}", u32::from(character));
        } else {
            line.push(character);
        }
    }
    write((line + "\n").as_bytes())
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
