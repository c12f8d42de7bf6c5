//! The actors that hold messages: one for each queue and room, and the registry that starts them.

mod directory;
mod handle;
mod lifecycle;
mod patterns;
pub mod queue;
mod registry;
pub mod room;

pub use directory::{Directory, clear_caches};
pub use handle::{Handle, WeakHandle};
pub use registry::Purpose;
