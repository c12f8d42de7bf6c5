//! Wire protocols, as `tokio-util` codecs: bytes to commands, and outcomes to bytes. No I/O.

pub mod batch;
mod codec;
pub mod compression;
mod forward;
pub mod json;
mod lineup;
pub mod loki;
mod minimonkey;
mod msglite;
pub mod otlp;
pub mod preview;
pub mod proxy;
mod queued;
pub mod records;
mod redis;
mod requests;
pub mod restore;
pub mod sqs;
mod syslog;
#[cfg(test)]
mod tests;
mod text;
mod tinymq;

pub use codec::{Foreign, Protocol, Reply, Request, Unfit};
pub use forward::Forward;
pub use lineup::Lineup;
pub use minimonkey::MiniMonkey;
pub use msglite::Msglite;
pub use queued::Queued;
pub use redis::Redis;
pub use requests::PendingRequests;
pub use syslog::Syslog;
pub use tinymq::TinyMq;
