//! Mixed traffic, which gives every metric something to show.

use crate::support::Site;
use crate::support::files::{Files, listen};
use crate::support::tls::Authority;
use crate::support::wire::QueueProtocol;
use crate::support::wire::minimonkey::PUBLISH;

/// A queue that is never read. Its name needs escaping in a label.
const BACKLOG: &str = r#"a "slow" \queue"#;

/// A configuration with a sink, a stream and a certificate, without which some metrics are absent.
pub fn full_configuration() -> Files {
    let sink = "[[sink]]\nname = 'archive'\nfrom = 'queue:logs'\ntype = 'file'\npath = 'logs'\n";
    let stream = "[[stream]]\nmatch = 'news'\n[[queue]]\nmatch = 'reader'\nfrom = 'room:news'\n";
    let listeners = ["tinymq", "queued", "lineup", "msglite", "minimonkey", "http", "ops"];
    let secure = listen("otlp", "tls = { cert = 'tls.crt', key = 'tls.key' }");
    let files =
        Files::new(listeners.map(|kind| listen(kind, "")).concat() + &secure + sink + stream);
    Authority::new("ours").install(files.0.path());
    files
}

/// Uses all five protocols, and leaves one more message queued.
pub fn mixed_round(site: &Site) {
    for protocol in QueueProtocol::ALL {
        protocol.send(site, "jobs", &["one", "two"]);
        protocol.expect_contents(site, "jobs", &["one", "two"]);
    }
    site.tinymq().put("L1", BACKLOG, "left behind");
    site.tinymq().put("L1", "logs", "for the sink");

    let mut subscriber = site.subscriber("news");
    site.god_in("news").ok(PUBLISH, "heard");
    subscriber.expect_delivery("news", "heard");
    site.god_in("empty").ok(PUBLISH, "dropped");
}
