//! The commands that are known, and how many arguments each takes.

use std::ops::RangeInclusive;

use crate::model::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    /// A push or a publish.
    Send(Kind),
    Pop,
    BlockingPop,
    Length,
    Range,
    Delete,
    Exists,
    Type,
    Scan,
    Subscribe {
        to_patterns: bool,
    },
    Unsubscribe {
        from_patterns: bool,
    },
    Multi,
    Exec,
    Discard,
    Hello,
    Auth,
    Ping,
    Echo,
    Quit,
    Select,
    Info,
    Client,
    SetName,
    SetInfo,
}

/// A command's name, what it does, and how many arguments may follow the name.
pub type Known = (&'static str, Verb, RangeInclusive<usize>);

const MANY: usize = usize::MAX;

/// A queue has one way in and one way out, so left and right are the same.
static COMMANDS: [Known; 28] = [
    ("rpush", Verb::Send(Kind::Queue), 2..=MANY),
    ("lpush", Verb::Send(Kind::Queue), 2..=MANY),
    ("lpop", Verb::Pop, 1..=MANY),
    ("rpop", Verb::Pop, 1..=MANY),
    ("publish", Verb::Send(Kind::Room), 2..=2),
    ("blpop", Verb::BlockingPop, 2..=MANY),
    ("brpop", Verb::BlockingPop, 2..=MANY),
    ("ping", Verb::Ping, 0..=MANY),
    ("multi", Verb::Multi, 0..=0),
    ("exec", Verb::Exec, 0..=0),
    ("discard", Verb::Discard, 0..=0),
    ("llen", Verb::Length, 1..=1),
    ("lrange", Verb::Range, 3..=3),
    ("del", Verb::Delete, 1..=MANY),
    ("exists", Verb::Exists, 1..=MANY),
    ("type", Verb::Type, 1..=1),
    ("scan", Verb::Scan, 1..=MANY),
    ("subscribe", Verb::Subscribe { to_patterns: false }, 1..=MANY),
    ("psubscribe", Verb::Subscribe { to_patterns: true }, 1..=MANY),
    ("unsubscribe", Verb::Unsubscribe { from_patterns: false }, 0..=MANY),
    ("punsubscribe", Verb::Unsubscribe { from_patterns: true }, 0..=MANY),
    ("hello", Verb::Hello, 0..=MANY),
    ("auth", Verb::Auth, 1..=MANY),
    ("echo", Verb::Echo, 1..=1),
    ("quit", Verb::Quit, 0..=MANY),
    ("select", Verb::Select, 1..=1),
    ("info", Verb::Info, 0..=MANY),
    ("client", Verb::Client, 1..=MANY),
];

static CLIENT_COMMANDS: [Known; 2] =
    [("client|setname", Verb::SetName, 2..=2), ("client|setinfo", Verb::SetInfo, 3..=3)];

/// The command that a request starts with. It is [`Verb::Client`] if the subcommand is unknown.
pub fn resolve(words: &[&[u8]]) -> Option<&'static Known> {
    let known = find(words.first()?)?;
    let action = words.get(1).filter(|_| known.1 == Verb::Client);
    let subcommand = action.and_then(|action| {
        CLIENT_COMMANDS.iter().find(|(name, ..)| is(action, &name["client|".len()..]))
    });
    subcommand.or(Some(known))
}

pub fn find(word: &[u8]) -> Option<&'static Known> {
    COMMANDS.iter().find(|(name, ..)| is(word, name))
}

/// Whether `word` is `name`, in any letter case.
pub fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}
