//! What format 3 added, in a data directory and in a cluster.
//!
//! `tests/fixtures/format-3` and `cluster-format-3` are what [`fill`] left at a clean stop. They must
//! never be written anew, and so `fill` must not change.

use prost::Message;
use serde_json::{Value, json};

use super::Format;
use crate::support::files::Files;
use crate::support::otlp::export;
use crate::support::streams::{append, append_by, expect_history, expect_taken, is_error, page};
use crate::support::wire::http::bodies;
use crate::support::{Broker, Destination, eventually};

const CONFIG: &str = "stream = [{ match = 'logs' }, { match = 'otlp' }, { match = 'emptied' }]
queue = [
    { match = 'all', from = 'room:logs', max_length = 200 },
    { match = 'failing', dead_letter = 'dead', max_attempts = 5 },
]
[[user]]
name = 'anonymous'
send = ['queue:*', 'room:*']
receive = ['queue:*', 'room:*']
admin = ['queue:*', 'room:*']
";
const AGES: &str = "200years";
/// The first lines make compressed blocks, and the last ones loose blocks.
const PACKED: usize = 3000;
const LINES: usize = PACKED + 3;

fn fill(broker: &Broker) {
    let mut http = broker.http();
    append(broker, 0..PACKED);
    append_by(broker, PACKED..LINES, 1);
    let record = export(["typed".to_owned()]).encode_to_vec();
    http.call("POST /v1/rooms/otlp/v1/logs", &["Content-Type: application/x-protobuf"], record)
        .ok();
    http.post("/v1/rooms/emptied/batch", "a\nb").ok();
    assert_eq!(http.delete("/v1/rooms/emptied/messages").ok()["deleted"], 2);

    // This leaves one reader with a lease, a window and a bookmark, and one with only a stored policy.
    expect_taken(broker, "all", 0..10);
    let held = http.take("all", &format!("lease={AGES}"));
    http.patch("errors", json!({"from": "room:logs", "where": "severity>=error"})).ok();
    expect_taken(broker, "errors", (0..LINES).filter(is_error).take(3));

    http.patch("grouped", json!({"ordered": true, "max_leased": 5})).ok();
    http.put_in("grouped", "order-7", "created\nshipped");
    http.put_in("grouped", "order-8", "other");
    let first = http.take("grouped", &format!("lease={AGES}"));
    http.patch("paused", json!({"paused": true})).ok();
    http.put("paused", "waiting");

    http.put("failing", "fatal");
    let fatal = http.take("failing", "lease=1h");
    http.settle("failing", "nack?dead=true", &fatal);
    broker.await_depth("dead", 1);

    http.create_queue("jobs.fifo", json!({"FifoQueue": "true", "VisibilityTimeout": "77"})).ok();
    http.sqs("TagQueue", "jobs.fifo", json!({"Tags": {"team": "shop"}})).ok();
    let attributes = json!({"size": {"DataType": "Number", "StringValue": "7"}});
    let job = json!({
        "MessageBody": "resize",
        "MessageGroupId": "g",
        "MessageDeduplicationId": "d",
        "MessageAttributes": attributes,
    });
    http.sqs("SendMessage", "jobs.fifo", job).ok();

    // What a later broker has to agree with is stored beside the rest.
    let oldest = &page(broker, "max=1")["messages"][0];
    let notes = json!({"oldest": oldest, "in_window": held[0].id, "in_group": first[0].id});
    http.put("notes", &notes.to_string());
}

fn check(storage: &str) {
    let store = Destination::accepting();
    let sink = store.sink("otlp", "").replace("queue:logs", "room:otlp");
    let files = Files::new(format!("{CONFIG}{sink}"));
    let broker = files.serve().args(storage).start();
    let mut http = broker.http();
    let notes: Value = serde_json::from_slice(&http.take("notes", "")[0].body).unwrap();
    let mut acknowledge = |queue: &str, note: &str| {
        let ids = json!({"ids": [notes[note]]}).to_string();
        assert_eq!(http.post(&format!("/v1/queues/{queue}/ack"), ids).ok()["settled"], 1);
    };

    expect_history(&broker, 0..LINES);
    assert_eq!(page(&broker, "max=1")["messages"][0], notes["oldest"]);
    acknowledge("all", "in_window");
    expect_taken(&broker, "all", 11..LINES);
    expect_taken(&broker, "errors", (0..LINES).filter(is_error).skip(3));
    eventually("the record", || !store.exports().is_empty());
    assert_eq!(store.exports(), [export(["typed".to_owned()])]);

    assert_eq!(broker.http().drain("grouped"), ["other"]);
    acknowledge("grouped", "in_group");
    let rest = http.take("grouped", "max=9");
    assert_eq!(bodies(&rest), ["shipped"]);
    assert_eq!(rest[0].headers["quintet.group"], "order-7");
    let stored = http.get("/v1/queues/grouped/policy").ok()["stored"].take();
    assert_eq!(stored, json!({"ordered": true, "max_leased": 5}));
    assert_eq!((http.drain("paused").len(), http.counts("paused")), (0, [1, 0, 0]));

    let emptied = http.get("/v1/rooms/emptied").ok();
    assert_eq!([&emptied["first"], &emptied["next"]], [2, 2]);
    assert_eq!(http.take("dead", "")[0].headers["quintet.dead.reason"], "rejected");

    assert_eq!(http.sqs("ListQueueTags", "jobs.fifo", json!({})).ok()["Tags"]["team"], "shop");
    let all = json!({"AttributeNames": ["All"]});
    let attributes = http.sqs("GetQueueAttributes", "jobs.fifo", all).ok();
    assert_eq!(attributes["Attributes"]["VisibilityTimeout"], "77");
    let all = json!({"MessageAttributeNames": ["All"]});
    let job = &http.sqs("ReceiveMessage", "jobs.fifo", all).received()[0];
    assert_eq!([&job["Body"], &job["MessageAttributes"]["size"]["DataType"]], ["resize", "Number"]);
}

const FORMAT: Format = Format { number: 3, config: CONFIG, fill, check };

#[test]
fn a_new_directory_and_the_released_one_open_whole() {
    FORMAT.check_directories();
}

mod cluster {
    #[test]
    #[ignore = "needs nats-server"]
    fn new_streams_and_the_released_ones_open_whole() {
        super::FORMAT.check_clusters();
    }
}
