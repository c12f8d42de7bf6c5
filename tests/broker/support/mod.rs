//! The harness: starts brokers, connects to them and waits for conditions.

mod client;
mod cluster;
mod destination;
pub mod files;
mod launch;
pub mod line;
pub mod log_lines;
pub mod markdown;
pub mod moto;
mod nats;
pub mod numbered;
pub mod otlp;
mod process;
mod proxy;
pub mod receiver;
mod setup;
mod site;
pub mod streams;
pub mod tls;
pub mod wire;

use std::thread;
use std::time::{Duration, Instant};

pub use client::{Address, Client, assert_bytes};
pub use cluster::Cluster;
pub use destination::Destination;
pub use launch::{Broker, GOD_TOKEN, Launch, Transport, binary};
pub use nats::Nats;
pub use process::Process;
pub use proxy::{Flow, Proxy};
pub use setup::{Feature, Setup};
pub use site::Site;

/// How long a test waits before it calls something hung. This is below the default stall
/// timeout, so a close that comes only from that timeout does not pass for a deliberate one.
pub const TIMEOUT: Duration = Duration::from_secs(20);

/// The same for what may take several elections in NATS.
pub const LONG_TIMEOUT: Duration = Duration::from_secs(90);

/// Tests preload this, since the `faketime` command fails if a killed process had its id and left a
/// semaphore behind. The loader expands `$LIB` to the architecture's directory.
pub const LIBFAKETIME: &str = "/usr/$LIB/faketime/libfaketime.so.1";

/// Polls until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Polls until `probe` finds something, and returns it.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    poll(what, TIMEOUT, Duration::from_millis(5), probe)
}

/// As [`eventually`], with [`LONG_TIMEOUT`].
#[track_caller]
pub fn patiently(what: &str, mut condition: impl FnMut() -> bool) {
    poll(what, LONG_TIMEOUT, Duration::from_millis(25), || condition().then_some(()));
}

#[track_caller]
fn poll<T>(
    what: &str,
    timeout: Duration,
    pause: Duration,
    mut probe: impl FnMut() -> Option<T>,
) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < timeout, "gave up waiting for {what}");
        thread::sleep(pause);
    }
}

/// Runs `action` and checks that it did not finish early. There is no upper bound to match,
/// because a busy machine can delay anything.
#[track_caller]
pub fn takes_at_least(millis: u64, action: impl FnOnce()) {
    let start = Instant::now();
    action();
    let took = start.elapsed();
    assert!(took >= Duration::from_millis(millis), "took {took:?}, expected at least {millis} ms");
}
