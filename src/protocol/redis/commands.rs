//! From a request's arguments to the broker's commands.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;

use super::parser::{Limit, MAX_ARGUMENTS, integer};
use super::replies::{Expected, Shape};
use super::resp::{Version, put_array, put_bulk, put_error};
use super::table::{self, Known, Verb, is};
use super::{REDIS_VERSION, Redis, Repeat};
use crate::model::{
    Command, Destination, Fetch, Group, Kind, Message, Name, Op, Outcome, Refusal, Topic, Wildcard,
};
use crate::protocol::Foreign;
use crate::protocol::codec::{DecodeError, Frame, Request};
use crate::protocol::text::{LastName, number};

/// The most keys or channels in one command.
const MAX_NAMES: usize = 10_000;

/// `SCAN`'s `COUNT` is a hint, and is kept within these.
const PAGE: std::ops::RangeInclusive<i64> = 1000..=10_000;

/// How much of a client's words Redis repeats in an error.
const QUOTED: usize = 128;

const OK: &[u8] = b"+OK\r\n";
const SYNTAX: &str = "ERR syntax error";
const NO_INTEGER: &str = "ERR value is not an integer or out of range";

/// Why a request is not run.
pub enum Rejection {
    Error(Vec<u8>),
    TooLarge(Limit),
}

impl<T: Into<Vec<u8>>> From<T> for Rejection {
    fn from(text: T) -> Self {
        Self::Error(text.into())
    }
}

type Arguments<'a> = &'a [&'a [u8]];

impl Redis {
    /// `bytes` is the request as it came, unless it was inline.
    pub(super) fn request(&mut self, words: Arguments, bytes: &[u8]) -> Result<Frame, DecodeError> {
        let Some((word, arguments)) = words.split_first() else {
            return Ok(Frame::Several(Vec::new()));
        };
        if is(word, "post") || is(word, "host:") {
            return Err(Foreign::Http.into());
        }
        let frame = match table::resolve(words) {
            Some((_, Verb::Client, _)) if let [action, ..] = arguments => {
                Err([b"ERR unknown subcommand '", quoted(action, QUOTED), b"'. Try CLIENT HELP."]
                    .concat()
                    .into())
            }
            Some(known) => self.dispatch(known, words, bytes),
            None => Err(unknown_command(word, arguments)),
        };
        Ok(frame.unwrap_or_else(|rejection| {
            self.fail_transaction();
            self.reject(rejection).into()
        }))
    }

    fn dispatch(
        &mut self,
        known: &Known,
        words: Arguments,
        bytes: &[u8],
    ) -> Result<Frame, Rejection> {
        let verb = known.1;
        let arguments = &words[1..];
        if let Some(cause) = self.obstacle(known, arguments) {
            if verb != Verb::Exec {
                return Err(format!("ERR {cause}").into());
            }
            self.transaction = None;
            return Err(format!("EXECABORT Transaction discarded because of: {cause}").into());
        }
        if self.parser.cuts_oversized
            && !matches!(verb, Verb::Send(_))
            && arguments.iter().any(|argument| argument.len() > self.parser.longest())
        {
            return Err(Rejection::TooLarge(Limit::Body));
        }
        let request = match (verb, self.transaction.is_some(), arguments) {
            (Verb::Quit, ..) => return Ok(Frame::Several(vec![self.say(OK), Request::Close])),
            (Verb::Exec, ..) if let Some(transaction) = self.transaction.take() => {
                return Ok(Frame::Several(self.exec(&transaction)));
            }
            (Verb::Multi, true, _) => self.error("ERR MULTI calls can not be nested"),
            (Verb::Discard, true, _) => {
                self.transaction = None;
                self.say(OK)
            }
            (_, true, _) => self.queue(verb, words)?,
            (Verb::Pop, _, [key]) => {
                self.name.parse(key).map_err(bad_name)?;
                self.remember(bytes, Repeat::Pop);
                return Ok(self.frame(Repeat::Pop, &[]));
            }
            // A subscriber may get its own publications, each of which must come before its own reply.
            (Verb::Send(kind), _, [_, value])
                if !self.is_subscriber() && value.len() <= self.parser.max_body =>
            {
                self.check_send(arguments)?;
                let before_value = &bytes[..bytes.len().saturating_sub(value.len() + 2)];
                let start = memchr::memrchr(b'$', before_value).unwrap_or(0);
                self.remember(&bytes[..start], Repeat::Send(kind));
                return Ok(self.frame(Repeat::Send(kind), value));
            }
            _ => self.command(known, arguments, true)?,
        };
        Ok(request.into())
    }

    fn remember(&mut self, start: &[u8], repeat: Repeat) {
        self.repeat.0.extend_from_slice(start);
        self.repeat.1 = repeat;
    }

    /// What keeps the command from running now, whatever its arguments say.
    fn obstacle(&self, (name, verb, counts): &Known, arguments: Arguments) -> Option<String> {
        let is_for_subscribers = matches!(
            verb,
            Verb::Subscribe { .. } | Verb::Unsubscribe { .. } | Verb::Ping | Verb::Quit
        );
        if !counts.contains(&arguments.len()) {
            Some(wrong_count(name))
        } else if self.is_only_listening() && !is_for_subscribers {
            Some(format!(
                "Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
            ))
        } else {
            None
        }
    }

    /// In RESP2, a subscriber could not tell most replies from messages.
    fn is_only_listening(&self) -> bool {
        self.version == Version::Resp2 && self.is_subscriber()
    }

    fn is_subscriber(&self) -> bool {
        self.channels.len() + self.patterns.len() > 0
    }

    pub(super) fn check_send(&mut self, arguments: Arguments) -> Result<(), Rejection> {
        let [name, values @ ..] = arguments else { return Err(SYNTAX.into()) };
        self.name.parse(name).map_err(bad_name)?;
        match self.parser.cuts_oversized
            || values.iter().all(|value| value.len() <= self.parser.max_body)
        {
            true => Ok(()),
            false => Err(Rejection::TooLarge(Limit::Body)),
        }
    }

    pub(super) fn command(
        &mut self,
        &(name, verb, _): &Known,
        arguments: Arguments,
        may_block: bool,
    ) -> Result<Request, Rejection> {
        let whole = |key, ops: &[Op]| {
            Ok::<_, Rejection>(Command::Whole { name: parse_name(key)?, ops: ops.to_vec().into() })
        };
        let each = |op| Ok::<_, Rejection>(Command::Each { names: parse_names(arguments)?, op });
        let (shape, command) = match (verb, arguments) {
            (Verb::Send(kind), _) => {
                self.check_send(arguments)?;
                let send = parse_send(kind, arguments, &mut self.name)?;
                return self.send_together(&mut vec![send]).ok_or(SYNTAX.into());
            }
            (Verb::Pop, [key]) => (Shape::Value, whole(key, &[Op::TAKE])?),
            (Verb::Pop, [key, count]) => match integer(count).map(usize::try_from) {
                Some(Ok(0)) => (Shape::Values, whole(key, &[Op::Count])?),
                Some(Ok(most)) => (
                    Shape::Values,
                    whole(key, &[Op::Gather(Fetch::Take, most.min(MAX_ARGUMENTS))])?,
                ),
                _ => return Err("ERR value is out of range, must be positive".into()),
            },
            (Verb::BlockingPop, [keys @ .., timeout]) => {
                let wait = Some(parse_timeout(timeout)?).filter(|_| may_block).unwrap_or_default();
                (
                    Shape::KeyAndValue,
                    Command::Wait { names: parse_names(keys)?, fetch: Fetch::Take, wait },
                )
            }
            (Verb::Length, [key]) => (Shape::Value, whole(key, &[Op::Count])?),
            (Verb::Range, [key, first, last]) => {
                let (first, last) = integer(first).zip(integer(last)).ok_or(NO_INTEGER)?;
                let most =
                    usize::try_from(last).map_or(MAX_ARGUMENTS, |last| MAX_ARGUMENTS.min(last + 1));
                (Shape::Range(first, last), whole(key, &[Op::Count, Op::Peek(most)])?)
            }
            (Verb::Delete, _) => (Shape::Found, each(Op::Purge)?),
            (Verb::Exists, _) => (Shape::Found, each(Op::Count)?),
            (Verb::Type, _) => (Shape::Type, each(Op::Count)?),
            (Verb::Scan, [cursor, options @ ..]) => self.scan(cursor, options)?,
            (Verb::Subscribe { to_patterns }, _) => {
                let names = parse_names(arguments)?;
                let tagged = names.iter().map(|name| {
                    let tag = Arc::from(if to_patterns { name.as_bytes() } else { &[] });
                    (Topic::new(name.clone(), to_patterns), tag)
                });
                let command = Command::Subscribe(tagged.collect());
                (Shape::Subscribed { to_patterns, names }, command)
            }
            (Verb::Unsubscribe { from_patterns }, _) => {
                let names = match arguments {
                    [] => Vec::from_iter(
                        if from_patterns { &self.patterns } else { &self.channels }.iter().cloned(),
                    ),
                    _ => parse_names(arguments)?,
                };
                let topics = names.iter().map(|name| Topic::new(name.clone(), from_patterns));
                let command = Command::Unsubscribe(topics.collect());
                (Shape::Unsubscribed { from_patterns, names }, command)
            }
            (Verb::Auth, [token] | [_, token]) => {
                (Shape::LoggedIn, Command::Login((*token).into()))
            }
            (Verb::Hello, _) => match parse_hello(arguments, self.version)? {
                (version, Some(token)) => (Shape::Hello(version), Command::Login(token.into())),
                (version, None) => return Ok(self.answer(Shape::Hello(version))),
            },
            _ => return self.local_command(name, verb, arguments),
        };
        self.expect(shape);
        Ok(Request::Run(command))
    }

    /// The commands that need no queue or room.
    fn local_command(
        &mut self,
        name: &str,
        verb: Verb,
        arguments: Arguments,
    ) -> Result<Request, Rejection> {
        let mut out = BytesMut::new();
        match (verb, arguments) {
            (Verb::Ping, [] | [_]) if self.is_only_listening() => {
                put_array(
                    &mut out,
                    [b"pong", arguments.first().copied().unwrap_or_default()].into_iter(),
                );
            }
            (Verb::Ping, []) => return Ok(self.say(b"+PONG\r\n")),
            (Verb::Ping | Verb::Echo, [text]) => put_bulk(&mut out, text),
            (Verb::Multi, _) => {
                self.transaction = Some(Box::default());
                return Ok(self.say(OK));
            }
            (Verb::Exec, _) => return Err("ERR EXEC without MULTI".into()),
            (Verb::Discard, _) => return Err("ERR DISCARD without MULTI".into()),
            (Verb::Auth, _) => return Err(SYNTAX.into()),
            (Verb::Select, [index]) => {
                return match integer(index).ok_or(NO_INTEGER)? {
                    0 => Ok(self.say(OK)),
                    _ => Err("ERR DB index is out of range".into()),
                };
            }
            (Verb::Info, _) => self.version.put_text(&mut out, &info(arguments)),
            // Clients say who they are when they connect. Nothing shows that.
            (Verb::SetName, [_, name]) => return check_client_name(name).map(|()| self.say(OK)),
            (Verb::SetInfo, _) => return Ok(self.say(OK)),
            _ => return Err(format!("ERR {}", wrong_count(name)).into()),
        }
        Ok(self.answer(Shape::Fixed(out.to_vec().into())))
    }

    fn scan(&self, cursor: &[u8], options: Arguments) -> Result<(Shape, Command), Rejection> {
        let after = number(cursor).and_then(|cursor| self.shared.cursors.lock().find(cursor));
        let after = after.ok_or("ERR invalid cursor")?;
        let mut pattern = None;
        let mut count = 0;
        let mut wants_lists = true;
        for option in options.chunks(2) {
            match option {
                [key, value] if is(key, "match") => pattern = Some(parse_name(value)?),
                [key, value] if is(key, "type") => wants_lists = is(value, "list"),
                [key, value] if is(key, "count") && integer(value).ok_or(NO_INTEGER)? > 0 => {
                    count = integer(value).unwrap_or(0);
                }
                _ => return Err(SYNTAX.into()),
            }
        }
        let prefix = pattern.as_deref().map_or("", Wildcard::literal_start).to_owned();
        let limit = if wants_lists { count.clamp(*PAGE.start(), *PAGE.end()) as usize } else { 0 };
        Ok((Shape::Page(pattern), Command::List { after, prefix, limit }))
    }

    fn expect(&mut self, shape: Shape) {
        self.awaits_outcome |= shape.changes_state();
        self.expected.push_back(Expected::Whole(shape));
    }

    pub(super) fn answer(&mut self, shape: Shape) -> Request {
        self.expect(shape);
        Request::Answer(Outcome::Done)
    }

    pub(super) fn say(&mut self, reply: &'static [u8]) -> Request {
        self.answer(Shape::Fixed(Cow::Borrowed(reply)))
    }

    pub(super) fn error(&mut self, text: impl Into<Vec<u8>>) -> Request {
        self.reject(text.into().into())
    }

    pub(super) fn too_large(&mut self, limit: Limit) -> Request {
        self.fail_transaction();
        self.reject(Rejection::TooLarge(limit))
    }

    pub(super) fn reject(&mut self, rejection: Rejection) -> Request {
        let (text, refusal) = match rejection {
            Rejection::Error(text) => (text, Refusal::Malformed("a Redis command was rejected")),
            Rejection::TooLarge(limit) => {
                let (what, most, unit) = match limit {
                    Limit::Body => ("message", self.parser.max_body, "bytes"),
                    Limit::Request => ("request or transaction", self.parser.max_request, "bytes"),
                    Limit::Arguments => ("request or transaction", MAX_ARGUMENTS, "arguments"),
                };
                (
                    format!("ERR {what} is too large; the limit is {most} {unit}").into(),
                    Refusal::TooLarge,
                )
            }
        };
        let mut out = BytesMut::new();
        put_error(&mut out, text);
        self.expect(Shape::Fixed(out.to_vec().into()));
        Request::Answer(Outcome::Refused(refusal))
    }
}

pub fn parse_send(
    kind: Kind,
    arguments: Arguments,
    last: &mut LastName,
) -> Result<Group, Rejection> {
    let [name, values @ ..] = arguments else { return Err(SYNTAX.into()) };
    let name = last.parse(name).map_err(bad_name)?.clone();
    Ok((Destination { kind, name }, values.iter().map(|&value| Message::new(value)).collect()))
}

fn bad_name(bad: crate::model::BadName) -> Rejection {
    format!("ERR invalid key or channel: {bad}").into()
}

fn parse_name(bytes: &[u8]) -> Result<Name, Rejection> {
    Name::parse(bytes).map_err(bad_name)
}

fn parse_names(arguments: Arguments) -> Result<Vec<Name>, Rejection> {
    if arguments.len() > MAX_NAMES {
        return Err(format!("ERR a command may name at most {MAX_NAMES} keys or channels").into());
    }
    arguments.iter().map(|bytes| parse_name(bytes)).collect()
}

fn parse_timeout(text: &[u8]) -> Result<Duration, Rejection> {
    let seconds = std::str::from_utf8(text).ok().and_then(|text| text.parse::<f64>().ok());
    match seconds
        .filter(|seconds| !seconds.is_nan())
        .ok_or("ERR timeout is not a float or out of range")?
    {
        0.0 => Ok(Duration::MAX),
        ..0.0 => Err("ERR timeout is negative".into()),
        seconds => {
            Duration::try_from_secs_f64(seconds).map_err(|_| "ERR timeout is out of range".into())
        }
    }
}

/// The version that the client asks for, and its token.
fn parse_hello<'a>(
    arguments: &[&'a [u8]],
    current: Version,
) -> Result<(Version, Option<&'a [u8]>), Rejection> {
    let Some((version, mut options)) = arguments.split_first() else { return Ok((current, None)) };
    let version =
        match integer(version).ok_or("ERR Protocol version is not an integer or out of range")? {
            2 => Version::Resp2,
            3 => Version::Resp3,
            _ => return Err("NOPROTO unsupported protocol version".into()),
        };
    let mut token = None;
    loop {
        options = match options {
            [] => return Ok((version, token)),
            [key, _user, password, rest @ ..] if is(key, "auth") => {
                token = Some(*password);
                rest
            }
            [key, name, rest @ ..] if is(key, "setname") => {
                check_client_name(name).map(|()| rest)?
            }
            [key, ..] => {
                return Err([b"ERR Syntax error in HELLO option '", quoted(key, QUOTED), b"'"]
                    .concat()
                    .into());
            }
        };
    }
}

fn check_client_name(name: &[u8]) -> Result<(), Rejection> {
    match name.iter().all(u8::is_ascii_graphic) {
        true => Ok(()),
        false => {
            Err("ERR Client names cannot contain spaces, newlines or special characters.".into())
        }
    }
}

/// What clients look for before they use a server.
fn info(wanted: Arguments) -> String {
    let server = format!(
        "redis_version:{REDIS_VERSION}\r\nquintet_version:{}\r\nredis_mode:standalone",
        env!("CARGO_PKG_VERSION")
    );
    let sections = [
        ("Server", &*server),
        ("Persistence", "loading:0"),
        ("Replication", "role:master"),
        ("Cluster", "cluster_enabled:0"),
    ];
    let is_wanted = |title| {
        wanted.is_empty()
            || wanted.iter().any(|word| {
                [title, "all", "default", "everything"].iter().any(|name| is(word, name))
            })
    };
    let shown = sections.iter().filter(|(title, _)| is_wanted(*title));
    Vec::from_iter(shown.map(|(title, lines)| format!("# {title}\r\n{lines}\r\n"))).join("\r\n")
}

fn wrong_count(name: &str) -> String {
    format!("wrong number of arguments for '{name}' command")
}

fn unknown_command(word: &[u8], arguments: Arguments) -> Rejection {
    let mut shown = Vec::new();
    for argument in arguments {
        let Some(space @ 1..) = QUOTED.checked_sub(shown.len()) else { break };
        shown.extend([b"'", quoted(argument, space), b"' "].concat());
    }
    [b"ERR unknown command '", quoted(word, QUOTED), b"', with args beginning with: ", &shown]
        .concat()
        .into()
}

/// As C would print it.
fn quoted(word: &[u8], most: usize) -> &[u8] {
    &word[..memchr::memchr(0, word).unwrap_or(word.len()).min(most)]
}
