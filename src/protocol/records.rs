//! The messages that a shipper's batch of records becomes.

use crate::model::{Headers, Message, Refusal, Time};

/// The header with a record's own time, in RFC 3339.
pub const TIMESTAMP: &str = "timestamp";

/// Roughly what a rejected record takes until it has been counted.
const REJECTION_SIZE: usize = 128;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_message: usize,
    /// For all the messages together.
    pub memory: usize,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("its records would take more than {0} bytes of memory; send smaller batches")]
pub struct TooMuch(pub usize);

pub struct Records {
    pub limits: Limits,
    pub messages: Vec<Message>,
    /// The records that were left out, by position in the batch.
    pub rejected: Vec<(usize, Refusal)>,
    pub memory_size: usize,
}

impl Records {
    pub fn new(limits: Limits) -> Self {
        Self { limits, messages: Vec::new(), rejected: Vec::new(), memory_size: 0 }
    }

    /// The headers that many records share. `common` have been checked, and hide the others.
    pub fn shared(
        &mut self,
        pairs: &[(&str, &str)],
        common: Option<&Headers>,
    ) -> Result<Headers, Refusal> {
        let set_by_sender = Headers::pairs(common).filter(|(name, _)| !Headers::is_reserved(name));
        check(pairs.iter().copied().chain(set_by_sender))?;
        let mut pairs = Vec::from_iter(pairs.iter().copied().chain(Headers::pairs(common)));
        let headers = Headers::layer(&mut pairs, Box::default(), None);
        self.memory_size += headers.layer_memory_size();
        Ok(headers)
    }

    /// Adds a record with its time, in nanoseconds since 1970, and with its `own` headers on top of `shared`.
    pub fn add(
        &mut self,
        body: &[u8],
        time: u64,
        own: &[(&str, &str)],
        shared: &Headers,
    ) -> Result<(), TooMuch> {
        if body.len() > self.limits.max_message {
            return self.reject(Refusal::TooLarge);
        }
        let set_by_sender = shared.iter().filter(|(name, _)| !Headers::is_reserved(name));
        if !own.is_empty()
            && let Err(refusal) = check(own.iter().copied().chain(set_by_sender))
        {
            return self.reject(refusal);
        }
        let time = Time(time).display_exactly().to_string();
        let mut pairs = [own, &[(TIMESTAMP, &time)]].concat();
        let headers = Headers::layer(&mut pairs, Box::default(), Some(shared.clone()));
        self.count(headers.layer_memory_size())?;
        self.push(body, headers)
    }

    /// The memory of `headers` must have been counted.
    pub fn push(&mut self, body: &[u8], headers: Headers) -> Result<(), TooMuch> {
        let mut message = Message::new(body);
        message.set_headers(Some(headers));
        self.count(message.memory_size())?;
        self.messages.push(message);
        Ok(())
    }

    pub fn reject(&mut self, refusal: Refusal) -> Result<(), TooMuch> {
        self.rejected.push((self.messages.len() + self.rejected.len(), refusal));
        self.count(REJECTION_SIZE)
    }

    pub fn count(&mut self, bytes: usize) -> Result<(), TooMuch> {
        self.memory_size += bytes;
        if self.memory_size > self.limits.memory {
            Err(TooMuch(self.limits.memory))
        } else {
            Ok(())
        }
    }
}

fn check<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Result<(), Refusal> {
    Headers::check(pairs, None).map_err(|bad| Refusal::Malformed(bad.cause))
}
