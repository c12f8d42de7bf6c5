//! The threads that actors run on.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use actix::{Arbiter, ArbiterHandle};

#[derive(Clone)]
pub struct Workers {
    threads: Arc<[ArbiterHandle]>,
    turn: Arc<AtomicUsize>,
}

impl Workers {
    pub fn start(count: NonZeroUsize) -> io::Result<Self> {
        let start = |index| {
            let arbiter =
                Arbiter::builder().name(move |_, _| format!("worker-{index}")).try_build()?;
            Ok(arbiter.handle())
        };
        Ok(Self {
            threads: (0..count.get()).map(start).collect::<io::Result<_>>()?,
            turn: Arc::default(),
        })
    }

    /// Each thread in turn.
    pub fn next(&self) -> &ArbiterHandle {
        &self.threads[self.turn.fetch_add(1, Relaxed) % self.threads.len()]
    }
}
