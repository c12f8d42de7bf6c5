//! Each hook: what it is given, and what is made of its results.

use std::cell::{Cell, RefCell, RefMut};

use mlua::{Function, LuaString, Table, Value};

use super::{MAX_REASON, Script};
use crate::hooks::api::Interval;
use crate::hooks::envelope::{Purpose, ScriptHeaders, ShownRun};
use crate::hooks::{Hook, fields};
use crate::model::access::Principal;
use crate::model::{
    Destination, DropReason, Entry, Envelope, FrontEnd, Message, MessageId, Name, Refusal, Stamper,
};

const MAX_RUN_LENGTH: usize = 256;

/// A client as scripts see it. Its table lasts as long as the connection and the script do.
pub struct Conn {
    /// That of its current request.
    pub front_end: Cell<FrontEnd>,
    pub peer: Box<str>,
    /// The cached Lua table, after the edition of the script that made it and the user and protocol that
    /// it shows. It is made anew for another edition, and updated for others of those.
    table: RefCell<(Option<u64>, Option<Shown>, Value)>,
}

type Shown = (Principal, FrontEnd);

impl Conn {
    pub fn new(front_end: FrontEnd, peer: Box<str>) -> Self {
        Self { front_end: front_end.into(), peer, table: RefCell::default() }
    }
}

/// What `on_send` made of a message that it did not refuse.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    Drop,
}

impl Script {
    pub fn fire(&self, timer: &Interval) {
        let _ = self.guard("timer", &timer.action, |action| action.call::<()>(()));
    }

    pub fn on_stop(&self) {
        let _ = self.call(Hook::Stop, |hook| hook.call::<()>(()));
    }

    pub fn on_connect(&self, conn: &Conn, who: &Principal) -> Result<(), Refusal> {
        let verdict = self.call(Hook::Connect, |hook| hook.call(&*self.table(conn, who)?))?;
        verdict.map_or(Ok(()), |(verdict, reason)| accepted(&verdict, &reason))
    }

    pub fn on_disconnect(&self, conn: &Conn, who: &Principal) {
        let _ = self.call(Hook::Disconnect, |hook| hook.call::<()>(&*self.table(conn, who)?));
    }

    /// The name of the user whom the script takes the token for.
    pub fn on_auth(&self, conn: &Conn, who: &Principal, token: &[u8]) -> Option<Name> {
        let user = self.call(Hook::Auth, |hook| {
            match hook.call((&*self.table(conn, who)?, self.lua.create_string(token)?))? {
                Value::String(user) => fields::name(&user, "user").map(Some),
                _ => Ok(None),
            }
        });
        user.ok()??
    }

    /// Calls `on_send` for the first of `messages`, and perhaps for more. Returns the position of the
    /// last one, with its verdict. Those before it were accepted unchanged, and `to` is only its own.
    /// New headers come out of `spare` bytes.
    pub fn on_send(
        &self,
        to: &mut Destination,
        messages: &mut [Message],
        conn: &Conn,
        who: &Principal,
        spare: &mut usize,
    ) -> (usize, Result<Verdict, Refusal>) {
        // A hook that changes every message would have the rest of each run packed in vain.
        let length = fields::run_length(&messages[..messages.len().min(self.run_limit.get())]);
        let messages = &mut messages[..length];
        let mut last = 0;
        // A call can fail up to its very end, and must then leave the message as it was.
        let mut edited = None;
        let verdict = self.call(Hook::Send, |hook| {
            let Some(run) = messages.split_first() else { return Ok(Ok(Verdict::Accept)) };
            self.run.raw_set("at", 1)?;
            let mut id = run.0.id();
            let results = self.call_with(hook, to, run, &mut id, &*self.table(conn, who)?);
            last = self.run.raw_get::<usize>("at")?.clamp(1, length) - 1;
            if let Some(id) = id.filter(|_| run.0.id().is_none()) {
                // The script has seen this id, so the messages must keep it.
                let mut stamper = Stamper::new(Envelope { id, headers: None }, last + 1);
                messages[..=last].iter_mut().for_each(|message| stamper.stamp(message));
            }
            let (verdict, reason, changed) = results?;
            let Some(changed) = changed.filter(|_| accepted(&verdict, &reason).is_ok()) else {
                return Ok(accepted(&verdict, &reason).map(|()| Verdict::Accept));
            };
            if changed.raw_get("drop")? {
                return Ok(Ok(Verdict::Drop));
            }
            let bound_for = fields::read_destination(&changed)?;
            let (_, message) =
                edited.insert((bound_for, fields::with_body(&changed, &messages[last])?));
            fields::read_options(&changed, message)?;
            if let Some(headers) =
                ScriptHeaders::read(&changed, message.headers(), &self.host, Purpose::Edit)?
            {
                let (headers, size) =
                    headers.pack(message.headers(), &mut self.requests.lock().recent_headers);
                let Some(left) = spare.checked_sub(size) else { return Ok(Err(Refusal::TooLarge)) };
                *spare = left;
                message.set_headers(headers);
            }
            Ok(if message.body.len() > self.host.max_message {
                Err(Refusal::TooLarge)
            } else {
                Ok(Verdict::Accept)
            })
        });
        self.run_limit.set(if last + 1 == length {
            (2 * length).max(self.run_limit.get()).min(MAX_RUN_LENGTH)
        } else {
            last + 1
        });
        let verdict = verdict.and_then(|verdict| verdict.unwrap_or(Ok(Verdict::Accept)));
        if let Some((bound_for, message)) = edited.filter(|_| verdict.is_ok()) {
            *to = bound_for;
            messages[last] = message;
        }
        (last, verdict)
    }

    pub fn on_deliver(&self, from: &Destination, entry: &Entry, conn: &Conn, who: &Principal) {
        let _ =
            self.call(Hook::Deliver, |hook| self.show(hook, from, entry, &*self.table(conn, who)?));
    }

    pub fn on_drop(&self, from: &Destination, entry: &Entry, reason: DropReason) {
        let sent_before = self.requests.lock().outbox.len();
        let reason = || self.lua.create_string(<&str>::from(reason)).map(Value::String);
        let _ = self.call(Hook::Drop, |hook| self.show(hook, from, entry, &reason()?));
        for (_, message) in &mut self.requests.lock().outbox[sent_before..] {
            message.history_mut().sent_by_on_drop = true;
        }
    }

    /// `None` if the script does not know the command either.
    pub fn on_command(
        &self,
        conn: &Conn,
        who: &Principal,
        word: &[u8],
        rest: &[u8],
    ) -> Result<Option<Box<str>>, Refusal> {
        let answer = self.call(Hook::Command, |hook| {
            let word = self.lua.create_string(word.to_ascii_uppercase())?;
            let (answer, reason): (Value, Value) =
                hook.call((&*self.table(conn, who)?, word, self.lua.create_string(rest)?))?;
            let text = self.lua.coerce_string(answer.clone())?;
            Ok(accepted(&answer, &reason)
                .map(|()| text.map(|text| clip(&text, self.host.max_message))))
        })?;
        answer.unwrap_or(Ok(None))
    }

    /// Calls a hook that cannot change its message.
    fn show(
        &self,
        hook: &Function,
        from: &Destination,
        entry: &Entry,
        second: &Value,
    ) -> mlua::Result<()> {
        let mut id = Some(entry.id(&from.name));
        self.call_with(hook, from, (&entry.message, &[]), &mut id, second).map(drop)
    }

    /// `id` is that of the run's first message. If there is none and the hook asks, one is made.
    fn call_with(
        &self,
        hook: &Function,
        to: &Destination,
        run: (&Message, &[Message]),
        id: &mut Option<MessageId>,
        second: &Value,
    ) -> mlua::Result<(Value, Value, Option<Table>)> {
        let mut latest = self.destination.borrow_mut();
        let (_, names) = match &mut *latest {
            Some(known) if known.0 == *to => known,
            other => other.insert((
                to.clone(),
                [
                    self.lua.create_string(<&str>::from(to.kind))?,
                    self.lua.create_string(&*to.name)?,
                ],
            )),
        };
        let arguments = fields::arguments(&self.lua, hook, second, names, run)?;
        self.requests.lock().shown = ShownRun { id: *id, headers: run.0.headers().cloned() };
        let results = self.with_message.call(arguments);
        *id = std::mem::take(&mut self.requests.lock().shown).id;
        results
    }

    fn table<'a>(&self, conn: &'a Conn, who: &Principal) -> mlua::Result<RefMut<'a, Value>> {
        let mut cached = conn.table.borrow_mut();
        let (edition, known, value) = &mut *cached;
        if *edition != Some(self.edition) {
            *value = Value::Table(self.lua.create_table_from([("peer", &*conn.peer)])?);
            *edition = Some(self.edition);
            *known = None;
        }
        let front_end = conn.front_end.get();
        let is_current =
            known.as_ref().is_some_and(|shown| shown.0 == *who && shown.1 == front_end);
        if let (Value::Table(table), false) = (&*value, is_current) {
            table.raw_set("user", who.label())?;
            table.raw_set("protocol", <&str>::from(front_end))?;
            *known = Some((who.clone(), front_end));
        }
        Ok(RefMut::map(cached, |(.., value)| value))
    }
}

/// Only `false` refuses.
fn accepted(verdict: &Value, reason: &Value) -> Result<(), Refusal> {
    match (verdict, reason) {
        (Value::Boolean(false), Value::String(reason)) if !reason.as_bytes().is_empty() => {
            Err(Refusal::Hook(clip(reason, MAX_REASON)))
        }
        (Value::Boolean(false), _) => Err(Refusal::Hook("refused by a hook".into())),
        _ => Ok(()),
    }
}

fn clip(text: &LuaString, limit: usize) -> Box<str> {
    let text = text.as_bytes();
    String::from_utf8_lossy(&text[..text.len().min(limit)]).into()
}
