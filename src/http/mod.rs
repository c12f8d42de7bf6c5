//! The HTTP servers.

mod ops;

pub use ops::Ops;
