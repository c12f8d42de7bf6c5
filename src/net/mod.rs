//! Listening sockets, and the hand-over of each client to a worker.

mod clients;
mod datagrams;
mod listener;
mod overflow;

pub use clients::{Server, serve_clients};
pub use datagrams::serve_datagrams;
pub use listener::{Bound, Certificates, Raw};
