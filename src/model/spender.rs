//! Who wants memory or disk, which decides how close to a limit they may come.

use enum_map::Enum;

/// Each may go further than those before it, so a full broker can still be worked on. Whatever only
/// frees space, such as an acknowledgement or a purge, asks nobody: it has all that these leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Spender {
    /// New messages, names, keys and rights.
    Sender,
    /// Leases, and messages on their way to a consumer.
    Consumer,
    /// Messages that are leaving another queue. They free space too, but later, and perhaps less.
    Mover,
    /// The least that lets a queue be emptied: its front, and one batch of leases.
    LastResort,
    /// The end of leases that were granted, where that takes space of its own.
    Settlement,
}
