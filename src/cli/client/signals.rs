//! SIGTERM and SIGINT, for a command that has no event loop.

use std::{io, thread};

use tokio::signal::unix::{SignalKind, signal};

/// From now on neither ends the process. Each calls `handle`, on a thread of its own.
pub fn on_termination(mut handle: impl FnMut() + Send + 'static) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (mut terminations, mut interrupts) = {
        let _inside = runtime.enter();
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?)
    };
    let listening = async move {
        loop {
            tokio::select! {
                _ = terminations.recv() => handle(),
                _ = interrupts.recv() => handle(),
            }
        }
    };
    thread::Builder::new().spawn(move || runtime.block_on(listening)).map(drop)
}
