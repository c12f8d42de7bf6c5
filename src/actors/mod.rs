//! The actors that hold messages: one for each queue, room and stream, and the registry that starts them.

mod directory;
mod handle;
mod lifecycle;
mod patterns;
pub mod queue;
mod registry;
pub mod room;
pub mod stream;

pub use directory::{Directory, clear_caches};
pub use handle::{ActorMessage, Handle, WeakHandle};
pub use registry::{ABSENT, Purpose};
