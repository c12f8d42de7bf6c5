//! A sink's window, which a data directory stores only if it has to.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::files::{Files, reload};
use crate::support::log_lines::log_line;
use crate::support::streams::{append, stream};
use crate::support::{Destination, eventually, patiently};

fn with_sink(store: &Destination, keys: &str) -> String {
    stream("") + &store.sink("otlp", keys).replace("queue:logs", "room:logs")
}

#[test]
fn what_is_delivered_at_once_is_not_written_again() {
    const LINES: usize = 100_000;
    let files = Files::new(stream(""));
    let mut broker = files.serve().args("--data-dir data").start();
    append(&broker, 0..LINES);
    let before = broker.process.io("wchar");
    let store = Destination::accepting();
    files.write("quintet.toml", with_sink(&store, ""));
    reload(&mut broker);
    patiently("the sink", || broker.metric("quintet_sink_delivered_total") == LINES as u64);
    // The compressed requests count too. A second copy would be written twice, with its log.
    let written = broker.process.io("wchar") - before;
    assert!(written < LINES * log_line(0).len(), "{written} bytes");
}

#[test]
fn a_kill_in_the_middle_of_a_fill_loses_nothing() {
    const LINES: usize = 5000;
    let allowed = Arc::new(AtomicUsize::new(0));
    let store = Destination::start({
        let allowed = Arc::clone(&allowed);
        move |_| match allowed.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) {
            Ok(_) => "200 OK".to_owned(),
            Err(_) => "503 Away".to_owned(),
        }
    });
    let files = Files::new(stream(""));
    let start = || files.serve().args(&format!("--data-dir {}", files.path("data"))).start();
    let broker = start();
    append(&broker, 0..LINES);
    broker.stop();

    files.write("quintet.toml", with_sink(&store, "batch = 300"));
    for _ in 0..3 {
        allowed.store(4, Relaxed);
        let broker = start();
        eventually("the outage", || broker.metric("quintet_sink_failures_total") > 0);
        broker.kill();
    }
    allowed.store(usize::MAX, Relaxed);
    let _broker = start();
    eventually("the last line", || store.texts().last() == Some(&log_line(LINES - 1)));
    // Each delivery was stored before the next request, so none is repeated.
    assert!(store.texts() == Vec::from_iter((0..LINES).map(log_line)));
}
