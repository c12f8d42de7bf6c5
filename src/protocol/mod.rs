//! Wire protocols: bytes to commands, and outcomes to bytes. No I/O.

mod agenda;
pub mod batch;
mod lineup;
mod minimonkey;
mod msglite;
pub mod peer;
mod queued;
mod syslog;
#[cfg(test)]
mod tests;
mod text;
mod tinymq;

pub use agenda::{Agenda, Step};
pub use lineup::Lineup;
pub use minimonkey::MiniMonkey;
pub use msglite::Msglite;
pub use queued::Queued;
pub use syslog::Syslog;
pub use tinymq::TinyMq;

use crate::model::{FrontEnd, Outcome};

/// One connection's side of a wire protocol.
pub trait Protocol: Clone + Send + Unpin + 'static {
    const FRONT_END: FrontEnd;
    /// Whether a client that does not log in soon is disconnected.
    const NEEDS_LOGIN: bool = false;
    /// Whether a sender learns from a reply that its message went in.
    const CONFIRMS_SENDS: bool = true;

    /// Adds the request at the start of `input` to `agenda`, and returns how many bytes it took.
    ///
    /// Zero asks for more input. The next call must then start with the same bytes.
    fn decode(&mut self, input: &[u8], max_body: usize, agenda: &mut Agenda) -> usize;

    /// Is given what is left when the input ends. Returns whether that was a whole request after all.
    fn decode_last(&mut self, _input: &[u8], _max_body: usize, _agenda: &mut Agenda) -> bool {
        false
    }

    /// Writes a reply. Outcomes come in the order of the requests that they answer.
    fn encode(&mut self, reply: Reply<'_>, out: &mut Vec<u8>) -> Encoded;
}

/// Something to tell a client.
#[derive(Clone, Copy, Debug)]
pub enum Reply<'a> {
    /// The answer to a request, and the address that any message in it was sent to.
    Outcome(&'a Outcome, &'a str),
    /// A message from a room that the client subscribed to under `tag`.
    Published { tag: &'a [u8], body: &'a [u8] },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoded {
    Written,
    /// Written, and the protocol ends the connection after such a reply.
    Last,
    /// The protocol has no frame for it.
    Unfit,
}
