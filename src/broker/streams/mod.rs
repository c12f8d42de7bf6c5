//! Streams, wherever they run: packing what they are sent, reading them, and taking space from them.

pub(super) mod follower;
pub(super) mod packing;
pub mod readers;
mod requests;
mod scan;
pub(super) mod space;

use std::sync::Arc;

pub(super) use requests::{answer_here, list_here};
pub use requests::{delete_before, describe, list};
pub use scan::{Collector, Progress, Scan, SearchPermits};

use super::Broker;

/// Starts the tasks that streams need for as long as the broker runs.
pub fn start_upkeep(broker: &Arc<Broker>) {
    let own = Arc::clone(broker);
    broker.runtime.workers.next().spawn_fn(move || {
        actix::spawn(readers::keep_running(Arc::clone(&own)));
        actix::spawn(space::keep_surveying(own));
    });
}
