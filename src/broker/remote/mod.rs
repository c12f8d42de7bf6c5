//! Reaching a queue that another replica may own.

pub mod forwarding;
pub mod owner;
