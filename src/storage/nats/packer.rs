//! The one thread that packs and unpacks the runs of all slots.
//!
//! Each thread that does this keeps a compressor and a heap of several runs' size, which nothing counts.

use std::io;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

use super::Error;

static PACKER: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_current_thread().max_blocking_threads(1).thread_name("packer").build()
});

pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Error> {
    let packer = PACKER.as_ref().map_err(Error::passing)?;
    packer.spawn_blocking(work).await.map_err(Error::passing)
}
