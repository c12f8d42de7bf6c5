//! Listening sockets, and the hand-over of each client to a worker.

mod clients;
mod listener;

pub use clients::serve_clients;
pub use listener::Bound;
