//! From the last release to this one, under load. `tests/run upgrade` builds that release.

use std::env;

use serde_json::json;

use super::traffic::{SEATS, Traffic};
use super::{JOURNAL, start};
use crate::support::{Launch, patiently};

/// The traffic needs no others, and that release does not have them all.
const LISTENERS: [&str; 3] = ["lineup", "http", "ops"];

#[test]
#[ignore = "needs nats-server"]
fn replicas_are_replaced_one_at_a_time_and_then_migrate() {
    let last_release = env::var("QUINTET_TEST_LAST_RELEASE").expect("see tests/run upgrade");
    let mut cluster = start(0, "");
    for seat in SEATS {
        let old = Launch::tool(&last_release).args("serve --log-format json");
        let old =
            LISTENERS.iter().fold(old, |old, kind| old.arg(format!("--listen={kind}=127.0.0.1:0")));
        cluster.insert(seat, old.args(&cluster.nats.flags()).start());
    }
    let backlog = Vec::from_iter((0..5000).map(|number| format!("from before {number}")));
    cluster.http().post("/v1/queues/backlog/batch", backlog.join("\n")).ok();
    let queues = ["default", "a", "b", "c"].map(str::to_owned);
    let mut traffic = Traffic::through(&cluster, queues.into());

    for seat in SEATS {
        let format = cluster.nats.stream(JOURNAL).0["config"]["metadata"]["quintet.format"].take();
        assert_eq!(format, "2");
        traffic.around(|traffic| {
            cluster.remove(seat).stop();
            traffic.follow(&cluster);
            cluster.insert(seat, cluster.launch().start());
            traffic.follow(&cluster);
        });
    }
    traffic.around(|_| {
        patiently("the migration", || {
            cluster.http().patch("a", json!({ "max_attempts": 9 })).status == 200
        });
    });
    traffic.audit(&cluster);
    let kept = (0..5).flat_map(|_| cluster.http().drain("backlog"));
    assert_eq!(Vec::from_iter(kept), backlog);
}
