//! Which messages a viewer wants to see.

use serde::{Deserialize, Serialize};

use super::Message;

/// A message must meet every condition.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TailFilter {
    /// What the body must contain.
    pub contains: Vec<u8>,
    /// The values that headers must have.
    pub headers: Vec<(String, String)>,
}

impl TailFilter {
    /// These keep it cheap, since it runs as messages are sent.
    pub const MAX_TEXT: usize = 1024;
    pub const MAX_HEADERS: usize = 16;

    pub fn matches(&self, message: &Message) -> bool {
        let has = |(name, value): &(String, String)| {
            message.headers().and_then(|headers| headers.get(name)) == Some(value)
        };
        self.headers.iter().all(has)
            && memchr::memmem::find(&message.body, &self.contains).is_some()
    }
}

/// What a viewer is shown next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sighting {
    /// A copy, which has its id.
    Message(Message),
    /// This many came while the viewer was too far behind.
    Missed(usize),
}
