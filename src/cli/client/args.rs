//! The options and kinds of value that the commands share.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::Url;

use super::error::Error;
use crate::config::Span;
use crate::model;
use crate::model::{Filter, MessageId, Name};

/// Keeps every deadline within what a clock can hold.
pub const LONGEST: Duration = Duration::from_hours(10 * 365 * 24);

/// Keeps an endless input from filling memory.
const MAX_INPUT: usize = 64 << 20;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The broker's http listener
    #[arg(long, env = "QUINTET_URL", default_value = "http://127.0.0.1:7380", value_parser = url)]
    pub url: Url,

    /// A user's token. Prefer the variable: other users of a machine can see arguments
    #[arg(long, env = "QUINTET_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    pub token: Option<String>,

    /// Trust the authorities in this PEM file instead of the system's
    #[arg(long, env = "QUINTET_CA_CERT", value_name = "FILE")]
    pub ca_cert: Option<PathBuf>,

    /// A PEM file with a certificate and its key, for a listener that asks for one
    #[arg(long, env = "QUINTET_CLIENT_CERT", value_name = "FILE")]
    pub client_cert: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Headers {
    /// Give each message this header. May be repeated
    #[arg(long = "header", value_name = "NAME=VALUE", value_parser = header)]
    pub headers: Vec<(String, String)>,
}

fn header(text: &str) -> Result<(String, String), String> {
    let (name, value) = pair(text)?;
    model::Headers::check([(&*name, &*value)], None).map_err(|bad| bad.to_string())?;
    Ok((name, value))
}

pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

/// A bare `host:port` means plain HTTP.
pub fn url(text: &str) -> Result<Url, &'static str> {
    let url = if text.contains("://") { text.parse() } else { format!("http://{text}").parse() };
    url.ok()
        .filter(|url: &Url| matches!(url.scheme(), "http" | "https"))
        .filter(|url| !url.authority().contains('@') && url.query().is_none())
        .ok_or("expected http://HOST:PORT or https://HOST:PORT")
}

pub fn name(text: &str) -> Result<Name, String> {
    if matches!(text, "." | "..") {
        return Err("a URL cannot carry this name".to_owned());
    }
    Name::parse(text.as_bytes()).map_err(|bad| bad.to_string())
}

/// Which messages of a queue are meant.
#[derive(clap::Args)]
pub struct Choice {
    /// Only the message with this message_id, even if it is delayed; may be repeated
    #[arg(long = "id", value_name = "MESSAGE_ID", value_delimiter = ',', value_parser = message_id)]
    pub ids: Vec<MessageId>,

    /// Only messages that pass this filter, such as 'customer=42'
    #[arg(long = "where", value_name = "FILTER", allow_hyphen_values = true)]
    pub filter: Option<Filter>,
}

fn message_id(text: &str) -> Result<MessageId, &'static str> {
    MessageId::parse(text).ok_or("expected 32 hex digits")
}

/// A duration such as `500ms`, or a number of seconds, as in the HTTP API.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let Span(span) = text.parse()?;
    if span > LONGEST { Err("must be ten years at most") } else { Ok(span) }
}

pub fn period(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|span| !span.is_zero()).ok_or("must be longer than zero")
}

/// Whether the last `-` among the arguments follows a `--`, and so does not stand for standard input.
pub fn is_dash_literal(args: &[OsString]) -> bool {
    args.iter().skip_while(|arg| *arg != "--").any(|arg| arg == "-")
}

/// All of a file, or of standard input for `-`.
pub fn read_whole(path: &Path) -> Result<Vec<u8>, Error> {
    let mut body = Vec::new();
    let mut read = |input: &mut dyn Read| input.take(MAX_INPUT as u64 + 1).read_to_end(&mut body);
    let (what, length) = match path.to_str() {
        Some("-") => ("standard input".to_owned(), read(&mut io::stdin())),
        _ => (path.display().to_string(), File::open(path).and_then(|mut file| read(&mut file))),
    };
    let cause = match length {
        Ok(..=MAX_INPUT) => return Ok(body),
        Ok(_) => format!("it is over {} MiB", MAX_INPUT >> 20),
        Err(error) => error.to_string(),
    };
    Err(Error::Failed(format!("cannot read {what}: {cause}")))
}
