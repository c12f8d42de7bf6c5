//! The running broker: thin actors around `model` and `protocol`, and the state that they share.

mod alarm;
mod askers;
mod clock;
mod cluster;
mod connection;
mod core;
mod feed;
mod handle;
mod memory;
mod queue;
mod recovery;
mod registry;
mod replies;
mod rights;
mod room;
mod roster;
mod script_keeper;
mod session;
mod workers;

pub use self::core::Core;
pub use alarm::{Driven, start_driving};
pub use cluster::{Cluster, import};
pub use connection::{Client, Connection, PEER_CHECK, Peer, Socket};
pub use feed::Feed;
pub use memory::ALLOWANCE;
pub use recovery::restore_queues;
pub use replies::Replies;
pub use room::Parcel;
pub use roster::{Notice, Seat, TLS_BUFFERS};
pub use script_keeper::ScriptKeeper;
pub use session::Session;
pub use workers::Workers;
