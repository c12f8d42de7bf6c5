//! Memory for requests that are being unpacked and queued.
//!
//! Reserving it from the budget would count a request twice as its messages enter their queue. So
//! such requests take turns in a space of their own, the size of one largest request.
//!
//! A request that is only waiting for a commit or another replica moves to the main budget, so that
//! it blocks no other.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::memory::{Memory, Pool, Reservation};
use crate::allocator;
use crate::model::Spender;

/// How long a request may wait for its queue before it lets others have its permit.
const TIMEOUT: Duration = Duration::from_millis(50);

/// The semaphore counts in these units.
const UNIT: usize = 1024;

/// After a request of this size, the allocator is told to give back what was freed. It would keep
/// that for seconds, and seldom reuses such large blocks.
const HUGE: usize = 8 << 20;

pub struct Workspace {
    units: Arc<Semaphore>,
    size: u32,
    memory: Arc<Memory>,
}

/// One request's part of the workspace. The default is for a request that is too small to need one.
#[derive(Default)]
pub struct UnpackPermit {
    held: Option<(OwnedSemaphorePermit, Arc<Memory>)>,
    bytes: usize,
    is_alone: bool,
    _reservation: Option<Reservation>,
}

impl Workspace {
    pub fn new(bytes: usize, memory: Arc<Memory>) -> Self {
        let size = u32::try_from(bytes.div_ceil(UNIT)).unwrap_or(u32::MAX).min(1 << 28);
        Self { units: Arc::new(Semaphore::new(size as usize)), size, memory }
    }

    /// Waits until `bytes` are free. A request for more than there is waits to be alone.
    pub async fn permit(&self, bytes: usize) -> UnpackPermit {
        let units = u32::try_from(bytes.div_ceil(UNIT)).unwrap_or(u32::MAX).min(self.size);
        let units_held = Arc::clone(&self.units).acquire_many_owned(units).await.ok();
        let held = units_held.map(|units_held| (units_held, Arc::clone(&self.memory)));
        UnpackPermit { held, bytes, is_alone: units == self.size, _reservation: None }
    }
}

impl UnpackPermit {
    /// Gives back what is not needed. Returns false if the permit is too small for `bytes`.
    pub fn resize(&mut self, bytes: usize) -> bool {
        if bytes > self.bytes && !self.is_alone {
            return false;
        }
        self.bytes = bytes;
        self.return_freed_memory();
        if let Some((units_held, _)) = &mut self.held {
            drop(units_held.split(units_held.num_permits().saturating_sub(bytes.div_ceil(UNIT))));
        }
        true
    }

    fn return_freed_memory(&self) {
        if self.bytes >= HUGE {
            allocator::return_freed_memory();
        }
    }

    /// Lets others have the permit, and reserves from the budget instead, if that has plenty.
    pub fn move_to_main_budget(&mut self) {
        if let Some((_, memory)) =
            self.held.take_if(|(_, memory)| self.bytes <= memory.available(Spender::Sender) / 2)
        {
            self._reservation = Some(memory.reserve(Pool::Messages, self.bytes));
        }
    }

    /// Awaits `work`, and moves to the main budget if that takes long.
    pub async fn move_to_main_budget_if_slow<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        while self.held.is_some() {
            match tokio::time::timeout(TIMEOUT, &mut work).await {
                Ok(result) => return result,
                Err(_) => self.move_to_main_budget(),
            }
        }
        work.await
    }
}

impl Drop for UnpackPermit {
    fn drop(&mut self) {
        self.return_freed_memory();
    }
}
