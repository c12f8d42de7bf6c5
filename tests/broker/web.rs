//! The status page and the console in a real browser. The checks are in `tests/web/`.

use std::process::Command;

use crate::support::Broker;
use crate::support::files::start;

#[test]
#[ignore = "needs Chromium, which tests/run installs"]
fn the_status_page_works_in_chromium() {
    let broker = Broker::start("");

    // More queues than the page shows, so that sorting and filtering in the browser would fail.
    let bulk = (0..150).map(|number| (format!("bulk-{number:03}"), 1));
    let named = [("deep", 5), ("<script>alert(1)</script>", 3), ("zebra", 2), ("a+b & c", 1)];
    let mut producer = broker.tinymq();
    for (queue, depth) in bulk.chain(named.map(|(name, depth)| (name.to_owned(), depth))) {
        for _ in 0..depth {
            producer.put("L1", &queue, "body");
        }
    }
    let _subscribers =
        ["news", "news", "<img src=x onerror=alert(2)>"].map(|room| broker.subscriber(room));

    run_checks("status-page", &broker);
}

#[test]
#[ignore = "needs Chromium, which tests/run installs"]
fn the_console_works_in_chromium() {
    let broker = start(
        "user = [
           { name = 'anonymous' },
           { name = 'sender', token = 'sender', send = ['queue:*'] },
           { name = 'operator', token = 'operator', send = ['queue:*'], receive = ['queue:*'], admin = ['queue:*'] },
         ]
         queue = [{ match = 'jobs', max_attempts = 1, dead_letter = 'dead' }]",
    );
    run_checks("console", &broker);
}

fn run_checks(page: &str, broker: &Broker) {
    let addresses = ["ops", "http", "lineup"]
        .map(|kind| (kind.to_uppercase(), broker.address(kind).tcp().to_string()));
    let script = format!("{}/tests/web/{page}.test.js", env!("CARGO_MANIFEST_DIR"));
    let output = Command::new("node").arg(script).envs(addresses).output().expect("run node");
    print!("{}", String::from_utf8_lossy(&output.stdout));
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "the browser tests failed");
}
