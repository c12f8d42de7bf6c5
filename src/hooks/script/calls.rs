//! Each hook: what it is given, and what is made of its results.

use std::cell::{RefCell, RefMut};

use mlua::{Function, LuaString, Table, Value};

use super::{MAX_REASON, Script};
use crate::hooks::api::Timer;
use crate::hooks::{Hook, fields};
use crate::model::access::Principal;
use crate::model::{Destination, DropReason, FrontEnd, Message, Name, Refusal};

const MAX_RUN_LENGTH: usize = 256;

/// A client as scripts see it. Its table lasts as long as the connection and the script do.
pub struct Conn {
    pub front_end: FrontEnd,
    pub peer: Box<str>,
    /// Also the edition of the script that has it, and the user that it shows.
    table: RefCell<(Option<u64>, Option<Principal>, Value)>,
}

impl Conn {
    pub fn new(front_end: FrontEnd, peer: Box<str>) -> Self {
        Self { front_end, peer, table: RefCell::default() }
    }
}

/// What `on_send` made of a message that it did not refuse.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    Drop,
}

impl Script {
    pub fn fire(&self, timer: &Timer) {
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
    pub fn on_send(
        &self,
        to: &mut Destination,
        messages: &mut [Message],
        conn: &Conn,
        who: &Principal,
    ) -> (usize, Result<Verdict, Refusal>) {
        // A hook that changes every message would have the rest of each run packed in vain.
        let length = fields::run_length(&messages[..messages.len().min(self.run_limit.get())]);
        let (messages, mut last) = (&mut messages[..length], 0);
        let verdict = self.call(Hook::Send, |hook| {
            let Some(run) = messages.split_first() else { return Ok(Ok(Verdict::Accept)) };
            self.run.raw_set("at", 1)?;
            let results = self.call_with(hook, to, run, &*self.table(conn, who)?);
            last = self.run.raw_get::<usize>("at")?.clamp(1, length) - 1;
            let (verdict, reason, changed) = results?;
            let Some(changed) = changed.filter(|_| accepted(&verdict, &reason).is_ok()) else {
                return Ok(accepted(&verdict, &reason).map(|()| Verdict::Accept));
            };
            if changed.raw_get("drop")? {
                return Ok(Ok(Verdict::Drop));
            }
            let message = &mut messages[last];
            *to = fields::read_destination(&changed)?;
            fields::read_body(&changed, message)?;
            fields::read_terms(&changed, message)?;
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
        (last, verdict.and_then(|verdict| verdict.unwrap_or(Ok(Verdict::Accept))))
    }

    pub fn on_deliver(&self, from: &Destination, message: &Message, conn: &Conn, who: &Principal) {
        let _ = self.call(Hook::Deliver, |hook| {
            self.call_with(hook, from, (message, &[]), &*self.table(conn, who)?)
        });
    }

    pub fn on_drop(&self, from: &Destination, message: &Message, reason: DropReason) {
        let sent_before = self.requests.lock().outbox.len();
        let reason = || self.lua.create_string(<&str>::from(reason)).map(Value::String);
        let _ =
            self.call(Hook::Drop, |hook| self.call_with(hook, from, (message, &[]), &reason()?));
        for (_, message) in &mut self.requests.lock().outbox[sent_before..] {
            message.history_mut().salvaged = true;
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

    fn call_with(
        &self,
        hook: &Function,
        to: &Destination,
        run: (&Message, &[Message]),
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
        self.with_message.call(fields::arguments(&self.lua, hook, second, names, run)?)
    }

    fn table<'a>(&self, conn: &'a Conn, who: &Principal) -> mlua::Result<RefMut<'a, Value>> {
        let mut cached = conn.table.borrow_mut();
        let (edition, known, value) = &mut *cached;
        if *edition != Some(self.edition) {
            *value =
                Value::Table(self.lua.create_table_from([
                    ("protocol", conn.front_end.into()),
                    ("peer", &*conn.peer),
                ])?);
            (*edition, *known) = (Some(self.edition), None);
        }
        if let (Value::Table(table), false) = (&*value, known.as_ref() == Some(who)) {
            table.raw_set("user", who.label())?;
            *known = Some(who.clone());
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
