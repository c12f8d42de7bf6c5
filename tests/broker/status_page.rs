//! The status page in a real browser. The checks are in `web/status-page.test.js`.

use std::process::Command;

use crate::support::Broker;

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

    let output = Command::new("node")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/web/status-page.test.js"))
        .env("OPS", broker.address("ops").tcp().to_string())
        .env("LINEUP", broker.address("lineup").tcp().to_string())
        .output()
        .expect("run node");
    print!("{}", String::from_utf8_lossy(&output.stdout));
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "the browser tests failed");
}
