//! Running a worker's command for one message.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::process::{Command, ExitStatus, Stdio};

use serde_json::Value;

use super::message::Message;
use crate::cli::complain;

/// Linux starts no program that has a variable of 128 KiB.
const MAX_VARIABLE: usize = 127 * 1024;

/// What senders chose goes on standard input and into the values of variables, never into the script.
pub fn run(
    script: &OsStr,
    url: &str,
    queue: &str,
    message: &Message,
    body: &[u8],
) -> io::Result<ExitStatus> {
    let mut command = Command::new("/bin/sh");
    command
        .arg("-c")
        .arg(script)
        .env("QUINTET_URL", url)
        .env("QUINTET_QUEUE", queue)
        .env("QUINTET_MESSAGE_ID", &message.content.message_id)
        .env("QUINTET_TIME", &message.content.time)
        .env("QUINTET_ATTEMPTS", message.attempts.to_string())
        .env("QUINTET_REPLY_TO", message.reply_to.as_deref().unwrap_or_default())
        .stdin(Stdio::piped());
    let mut most = MAX_VARIABLE;
    let (mut child, left_out) = loop {
        let (headers, left_out) = headers_within(&message.content.headers, most);
        match command.env("QUINTET_HEADERS", &headers).spawn() {
            // All variables together have a limit too.
            Err(error) if error.kind() == io::ErrorKind::ArgumentListTooLong && headers != "{}" => {
                most = headers.len() / 2;
            }
            spawned => break (spawned?, left_out),
        }
    };
    if !left_out.is_empty() {
        complain(&format!(
            "QUINTET_HEADERS is too long for a variable, so it lacks {left_out:.100?}"
        ));
    }
    if let Some(mut stdin) = child.stdin.take() {
        // A command need not read its input. Its exit status decides.
        let _ = stdin.write_all(body);
    }
    child.wait()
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
