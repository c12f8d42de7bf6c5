//! The HTTP servers.

mod ops;
mod page;

pub use ops::Ops;
