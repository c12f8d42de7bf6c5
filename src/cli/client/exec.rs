//! Running a worker's command for one message.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{ChildStderr, Command, ExitStatus, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;

use super::message::Message;
use super::running::{Guard, KILL_DELAY, Running};
use crate::cli::complain;

/// Linux starts no program that has a variable of 128 KiB.
const MAX_VARIABLE: usize = 127 * 1024;

/// How much of the end of a command's standard error is kept, in bytes.
const LAST_WORDS: usize = 1024;

/// How long its standard error is read after its end. Something that it started may keep that open.
const STDERR_TIMEOUT: Duration = Duration::from_millis(200);

/// The script starts only after a first line of input, which is sent once it is guarded.
const STARTER: &str = r#"read -r _ && exec /bin/sh -c "$1""#;

pub struct Ending {
    pub status: ExitStatus,
    pub last_words: String,
    pub has_timed_out: bool,
}

/// What senders chose goes on standard input and into the values of variables, never into the script.
pub fn run(
    script: &OsStr,
    url: &str,
    queue: &str,
    message: &Message,
    body: &[u8],
    timeout: Option<Duration>,
    running: &Running,
) -> io::Result<Ending> {
    let mut command = Command::new("/bin/sh");
    command
        .args(["-c", STARTER, "sh"])
        .arg(script)
        .env("QUINTET_URL", url)
        .env("QUINTET_QUEUE", queue)
        .env("QUINTET_MESSAGE_ID", &message.message_id)
        .env("QUINTET_TIME", &message.time)
        .env("QUINTET_ATTEMPTS", message.attempts().to_string())
        .env("QUINTET_REPLY_TO", message.reply_to.as_deref().unwrap_or_default())
        .process_group(0)
        .stdin(Stdio::piped())
        .stderr(Stdio::piped());
    let mut most = MAX_VARIABLE;
    let all_headers = message.headers();
    let (mut child, left_out) = loop {
        let (headers, left_out) = headers_within(&all_headers, most);
        match command.env("QUINTET_HEADERS", &headers).spawn() {
            // All variables together have a limit too.
            Err(error) if error.kind() == io::ErrorKind::ArgumentListTooLong && headers != "{}" => {
                most = headers.len() / 2;
            }
            spawned => break (spawned?, left_out),
        }
    };
    let guard = running.guard(&child)?;
    let last_words = Arc::<Mutex<_>>::default();
    let (reading, read) = mpsc::channel::<()>();
    if let Some(stderr) = child.stderr.take() {
        let last_words = Arc::clone(&last_words);
        thread::spawn(move || {
            pass_on(stderr, &last_words);
            drop(reading);
        });
    }
    if !left_out.is_empty() {
        let names = format!("{left_out:?}");
        complain(&format!("QUINTET_HEADERS is too long for a variable, so it lacks {names:.300}"));
    }
    let (status, has_timed_out) = thread::scope(|scope| {
        let (working, finished) = mpsc::channel::<()>();
        let guard = &guard;
        let watch =
            timeout.map(|timeout| scope.spawn(move || end_after(timeout, guard, &finished)));
        if let Some(mut stdin) = child.stdin.take() {
            // A command need not read its input. Its exit status decides.
            let _ = stdin.write_all(b"\n").and_then(|()| stdin.write_all(body));
        }
        let status = child.wait();
        drop(working);
        (status, watch.is_some_and(|watch| watch.join().unwrap_or_default()))
    });
    if running.are_ended() || has_timed_out {
        // The shell may have gone before what it started.
        guard.tell("KILL");
    }
    drop(guard);
    let _ = read.recv_timeout(STDERR_TIMEOUT);
    let last_words = String::from_utf8_lossy(&last_words.lock()).trim().to_owned();
    Ok(Ending { status: status?, last_words, has_timed_out })
}

/// Ends a command that has not `finished` in time. Returns whether it had to.
fn end_after(timeout: Duration, guard: &Guard, finished: &Receiver<()>) -> bool {
    let outlasts = |span| finished.recv_timeout(span) == Err(RecvTimeoutError::Timeout);
    let is_late = outlasts(timeout);
    if is_late {
        guard.tell("TERM");
        if outlasts(KILL_DELAY) {
            guard.tell("KILL");
        }
    }
    is_late
}

/// Copies a command's standard error to the worker's, and keeps its end.
fn pass_on(mut stderr: ChildStderr, last_words: &Mutex<Vec<u8>>) {
    let mut buffer = [0; 8192];
    while let Ok(count @ 1..) = stderr.read(&mut buffer) {
        let _ = io::stderr().write_all(&buffer[..count]);
        let mut kept = last_words.lock();
        kept.extend_from_slice(&buffer[..count]);
        let excess = kept.len().saturating_sub(LAST_WORDS);
        kept.drain(..excess);
    }
}

/// A JSON object of about `most` bytes at most, and the names that it lacks. The largest go first.
fn headers_within(headers: &BTreeMap<String, String>, most: usize) -> (String, Vec<&str>) {
    let quoted = |text: &str| Value::from(text).to_string().len() + 1;
    let mut by_size = Vec::from_iter(
        headers.iter().map(|(name, value)| (quoted(name) + quoted(value), &**name, &**value)),
    );
    by_size.sort_unstable();
    let mut total = 0;
    let (kept, left_out): (Vec<_>, Vec<_>) = by_size.into_iter().partition(|(size, ..)| {
        total += size;
        total <= most
    });
    let object = Value::from_iter(kept.into_iter().map(|(_, name, value)| (name, value)));
    (object.to_string(), left_out.into_iter().map(|(_, name, _)| name).collect())
}
