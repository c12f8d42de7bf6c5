//! The HTTP servers.

mod api;
mod ops;
mod page;

pub use api::Api;
pub use ops::Ops;
