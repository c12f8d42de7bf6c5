//! `try`: what a broker would do with each line, without a broker.

use std::io::{self, Write};
use std::process::ExitCode;

use super::Failure;
use super::check::{Loaded, load};
use super::client::{args, printable};
use super::lines::{Line, Lines};
use crate::config::sinks::{Compression, Encoding, Sink};
use crate::config::{Config, Settings};
use crate::hooks::{Conn, Script, Verdict};
use crate::model::access::{Access, Principal, Router};
use crate::model::fields::{Fields, Fixed, Value};
use crate::model::{
    Custody, Delivery, Destination, Entry, Filter, FrontEnd, Headers, Kind, Message, Name, Refusal,
};
use crate::protocol::json::MessageWriter;
use crate::protocol::otlp;
use crate::runtime::clock::Clock;
use crate::sink::encoder;
use crate::storage::block::Record;

pub const EXAMPLES: &str = "Examples:
  quintet try --config quintet.toml queue:logs < app.log
  tail -n 20 app.log | quintet try logs --where 'severity>=warn'";

/// The lines are taken to come from this client, over HTTP.
const ADDRESS: &str = "127.0.0.1";

#[derive(clap::Args)]
pub struct Trial {
    /// Where the lines of standard input are sent: queue:NAME, room:NAME, or a queue's name
    #[arg(value_parser = destination)]
    destination: Destination,

    /// Also say whether each line passes this filter
    #[arg(long = "where", value_name = "FILTER", allow_hyphen_values = true)]
    filter: Option<Filter>,

    #[command(flatten)]
    headers: args::Headers,
    #[command(flatten)]
    settings: Settings,
}

fn destination(text: &str) -> Result<Destination, String> {
    if text.contains(':') { text.parse() } else { text.parse().map(Destination::queue) }
}

impl Trial {
    pub fn run(self) -> Result<ExitCode, Failure> {
        // What the script logs, and why it fails, appears between the lines.
        let log = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).with_ansi(false);
        let _ = log.without_time().with_target(false).with_writer(io::stdout).try_init();
        let Loaded { config, rules, script } = load(&self.settings)?;
        script.iter().for_each(|script| drop(script.take_outbox()));
        let who = Principal::user(Name::anonymous());
        let source = [
            ("quintet.source.address", ADDRESS),
            ("quintet.source.protocol", FrontEnd::Http.into()),
            ("quintet.source.user", who.label()),
        ];
        let given = self.headers.headers.iter().map(|(name, value)| (&**name, &**value));
        let headers = Headers::new(given.chain(source));
        let conn = Conn::new(FrontEnd::Http, format!("{ADDRESS}:0").into());
        let model = Model { access: Access::new(None, rules), config, script, conn, who };

        let unreadable = |error| format!("cannot read standard input: {error}");
        let mut input =
            Lines::new(io::stdin(), 8 * model.config.limits.max_message).map_err(unreadable)?;
        loop {
            let lines = input.read().map_err(unreadable)?;
            if lines.is_empty() {
                return Ok(ExitCode::SUCCESS);
            }
            match lines.into_iter().try_for_each(|line| self.show(&model, line, headers.clone())) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                    return Ok(ExitCode::SUCCESS);
                }
                other => other?,
            }
        }
    }

    fn show(&self, model: &Model, line: Line, headers: Option<Headers>) -> io::Result<()> {
        writeln!(io::stdout(), "line {}", line.number)?;
        let mut message = match line.text {
            Ok(text) if text.len() <= model.config.limits.max_message => Message::new(&text[..]),
            Err(cause) if !cause.contains("--max-line") => return row(1, "refused", cause),
            _ => return row(1, "refused", &Refusal::TooLarge.to_string()),
        };
        message.set_id(Clock::new_id());
        message.set_headers(headers);
        let fields = Fields::of(&message, &model.access.rules().field_names);
        row(1, "fields", &describe(&fields))?;
        if let Some(filter) = &self.filter {
            row(1, "where", if filter.matches(&fields) { "matches" } else { "does not match" })?;
        }
        drop(fields);
        let bound_for = model.screen(&self.destination, &mut message)?;
        bound_for.iter().try_for_each(|to| model.deliver(to, &message))?;
        for (to, mut message) in model.script.iter().flat_map(Script::take_outbox) {
            row(
                1,
                "script",
                &format!("sends to {to}: {}", String::from_utf8_lossy(&message.body)),
            )?;
            message.set_id(Clock::new_id());
            model.deliver(&to, &message)?;
        }
        Ok(())
    }
}

/// The parts of a broker that decide where a message goes.
struct Model {
    config: Config,
    access: Access,
    script: Option<Script>,
    conn: Conn,
    who: Principal,
}

impl Model {
    /// Runs `on_send`. Returns where the message goes, unless it is dropped or refused.
    fn screen(&self, to: &Destination, message: &mut Message) -> io::Result<Option<Destination>> {
        let mut bound_for = to.clone();
        let Some(script) = &self.script else { return Ok(Some(bound_for)) };
        let before = message.clone();
        let mut spare = usize::MAX;
        let messages = std::slice::from_mut(message);
        let (_, verdict) =
            script.on_send(&mut bound_for, messages, &self.conn, &self.who, &mut spare);
        let (outcome, goes_on) = match (verdict, &self.access.rules().hook_failure_queue) {
            (Ok(Verdict::Accept), _) if *message == before && bound_for == *to => {
                ("leaves it unchanged".to_owned(), true)
            }
            (Ok(Verdict::Accept), _) if bound_for == *to => ("changes it".to_owned(), true),
            (Ok(Verdict::Accept), _) => (format!("sends it to {bound_for} instead"), true),
            (Ok(Verdict::Drop), _) => ("drops it".to_owned(), false),
            (Err(Refusal::HookFailed), Some(queue)) => {
                bound_for = Destination::queue(queue.clone());
                (format!("fails, so it goes unchanged to {bound_for}"), true)
            }
            (Err(Refusal::HookFailed), None) => ("fails, so it is refused".to_owned(), false),
            (Err(refusal), _) => (format!("refuses it: {refusal}"), false),
        };
        row(1, "script", &outcome)?;
        if message.body != before.body {
            row(2, "body", &String::from_utf8_lossy(&message.body))?;
        }
        if message.headers() != before.headers() {
            let own = Headers::pairs(message.headers()).filter(|it| !Headers::is_reserved(it.0));
            row(2, "headers", &join(own.map(|(name, text)| pair(name, Value::Text(text.into())))))?;
        }
        Ok(goes_on.then_some(bound_for))
    }

    /// Follows the routes, and has the sink of each queue encode the message.
    fn deliver(&self, to: &Destination, message: &Message) -> io::Result<()> {
        if self.access.is_too_large(to, message) {
            return row(
                1,
                "refused",
                "it is larger than the max_bytes of a queue that would get it",
            );
        }
        let mut router = Router::default();
        router.route(&self.access, to, message);
        if router.drops > 0 {
            row(1, "dropped", "by a route, and counted as filtered")?;
        }
        for target in &router.targets {
            row(1, "goes to", &target.to_string())?;
            match target.kind {
                Kind::Queue => self.consume(&target.name, message)?,
                Kind::Room => self.read_stream(&target.name, message)?,
            }
        }
        Ok(())
    }

    fn read_stream(&self, room: &Name, message: &Message) -> io::Result<()> {
        let rules = self.access.rules();
        if rules.retention(room).is_some() {
            row(2, "stream", "keeps it")?;
        }
        let fields = Fields::of(message, &rules.field_names);
        for (queue, source) in rules.readers_of(room) {
            if source.filter.as_ref().is_none_or(|filter| filter.matches(&fields)) {
                row(2, "reader", queue)?;
                self.consume(queue, message)?;
            } else {
                row(2, "reader", &format!("{queue} passes over it, by its where"))?;
            }
        }
        Ok(())
    }

    fn consume(&self, queue: &Name, message: &Message) -> io::Result<()> {
        let holds_failures = self.access.rules().holds_failures(queue);
        let reads =
            |sink: &&Sink| sink.from.matches(queue) && !(sink.from.has_star() && holds_failures);
        self.config.sinks.iter().find(reads).map_or(Ok(()), |sink| show_sink(sink, queue, message))
    }
}

fn show_sink(sink: &Sink, queue: &Name, message: &Message) -> io::Result<()> {
    let arrived = message.id().unwrap_or_default().time;
    let entry = Entry { arrived, message: message.clone() };
    let plain = Sink { compression: Compression::None, ..sink.clone() };
    let payload =
        encoder::encode(&plain, queue, &[&Delivery { entry, custody: Custody::CheckedOut }])?;
    row(2, "sink", &sink.name)?;
    match sink.encoding {
        Encoding::Otlp(_) => {
            otlp::show(&payload.bytes).iter().try_for_each(|(part, text)| row(2, part, text))
        }
        _ if sink.bucket().is_some() => {
            let mut line = Vec::new();
            MessageWriter::default().write_record(0, Record::of(message), &mut line);
            row(2, "sends", &String::from_utf8_lossy(&line))
        }
        _ => row(2, "sends", String::from_utf8_lossy(&payload.bytes).trim_end_matches('\n')),
    }
}

/// The fields of fixed meaning, and then the body's others.
fn describe(fields: &Fields) -> String {
    let fixed = enum_map::EnumMap::from_fn(Fixed::name).into_values();
    let mut pairs = Vec::from_iter(fixed.filter_map(|name| Some(pair(name, fields.get(name)?))));
    fields.for_each_in_body(|_, name, value| {
        pairs.extend(name.parse::<Fixed>().is_err().then(|| pair(&name, value)));
    });
    join(pairs.into_iter())
}

fn pair(name: &str, value: Value) -> String {
    match value {
        Value::Text(text) => format!("{name}={}", serde_json::Value::from(text)),
        other => format!("{name}={}", other.into_text()),
    }
}

fn join(pairs: impl Iterator<Item = String>) -> String {
    Vec::from_iter(pairs).join(" ")
}

fn row(depth: usize, label: &str, text: &str) -> io::Result<()> {
    let label = format!("{}{label}", "  ".repeat(depth));
    writeln!(io::stdout(), "{label:<16}{}", printable(text.as_bytes()))
}
