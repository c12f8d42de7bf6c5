//! The running broker: thin actors around `model` and `protocol`, and the state that they share.

mod alarm;
mod askers;
mod clock;
mod connection;
mod core;
mod handle;
mod memory;
mod queue;
mod registry;
mod replies;
mod room;
mod roster;
mod session;
mod workers;

pub use self::core::Core;
pub use connection::{Client, Connection, Socket};
pub use roster::{Notice, Seat};
pub use workers::Workers;
