//! `MULTI` and `EXEC`.

use bytes::BytesMut;

use super::Redis;
use super::commands::{Rejection, parse_send};
use super::parser::{self, Limit, MAX_ARGUMENTS};
use super::replies::{Expected, Shape};
use super::resp::put_array;
use super::table::{self, Verb};
use crate::model::{Command, Group};
use crate::protocol::codec::Request;

#[derive(Clone, Debug, Default)]
pub struct Transaction {
    /// The queued commands, as arrays of strings.
    bytes: BytesMut,
    commands: usize,
    arguments: usize,
    has_failed: bool,
}

impl Transaction {
    pub fn memory_size(&self) -> usize {
        self.bytes.capacity()
    }
}

impl Redis {
    pub(super) fn fail_transaction(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            **transaction = Transaction { has_failed: true, ..Transaction::default() };
        }
    }

    pub(super) fn queue(&mut self, verb: Verb, words: &[&[u8]]) -> Result<Request, Rejection> {
        match verb {
            Verb::Subscribe { .. } | Verb::Unsubscribe { .. } | Verb::Hello | Verb::Auth => {
                return Err("ERR Command not allowed inside a transaction".into());
            }
            // One bad push must keep the others out too.
            Verb::Send(_) => self.check_send(&words[1..])?,
            _ => {}
        }
        if let Some(transaction) = self.transaction.as_mut().filter(|it| !it.has_failed) {
            put_array(&mut transaction.bytes, words.iter());
            transaction.commands += 1;
            transaction.arguments += words.len();
            if transaction.bytes.len() > self.parser.max_request {
                return Err(Rejection::TooLarge(Limit::Request));
            } else if transaction.arguments > MAX_ARGUMENTS {
                return Err(Rejection::TooLarge(Limit::Arguments));
            }
        }
        Ok(self.say(b"+QUEUED\r\n"))
    }

    /// Neighbouring pushes and publishes become one send, which is all or nothing.
    pub(super) fn exec(&mut self, transaction: &Transaction) -> Vec<Request> {
        if transaction.has_failed {
            return vec![self.error("EXECABORT Transaction discarded because of previous errors.")];
        }
        let mut requests = vec![self.answer(Shape::Elements(transaction.commands))];
        let mut bytes = &transaction.bytes[..];
        let mut sends = Vec::new();
        while !bytes.is_empty() {
            let words;
            (words, bytes) = parser::arguments(bytes);
            let (Some(known), [_, arguments @ ..]) = (table::resolve(&words), &words[..]) else {
                break;
            };
            if let Verb::Send(kind) = known.1
                && let Ok(send) = parse_send(kind, arguments, &mut self.name)
            {
                sends.push(send);
                continue;
            }
            requests.extend(self.send_together(&mut sends));
            let request = self.command(known, arguments, false);
            requests.push(request.unwrap_or_else(|rejection| self.reject(rejection)));
        }
        requests.extend(self.send_together(&mut sends));
        requests
    }

    pub(super) fn send_together(&mut self, sends: &mut Vec<Group>) -> Option<Request> {
        let (first, _) = sends.first()?;
        self.expected.push_back(Expected::Each(first.kind, sends.len()));
        Some(Request::Run(Command::Submit(std::mem::take(sends))))
    }
}
