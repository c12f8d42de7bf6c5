//! The ways into the broker: listeners, TLS, the connection actor, HTTP and datagrams.

mod clients;
mod connection;
pub mod console;
mod datagrams;
pub mod http;
mod incoming;
mod listener;
mod overflow;
mod probation;
mod socket;

pub use clients::{Server, serve_clients};
pub use datagrams::serve_datagrams;
pub use listener::{Bound, Certificates, Raw};
