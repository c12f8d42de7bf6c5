//! Mistakes in the keys of streams and their readers.

use crate::support::files::Files;
use crate::support::streams::{reader, stream};

#[test]
fn each_mistake_is_named() {
    let sink = |keys: &str| format!("{}[[sink]]\nname = 'out'\n{keys}", stream(""));
    let s3 = |keys: &str| sink(&format!("from = 'room:logs'\ntype = 's3'\n{keys}"));
    let queue = |keys: &str| format!("{}[[queue]]\n{keys}", stream(""));
    for (config, cause) in [
        (stream("max_age = 'long'"), "max_age"),
        (stream("when_full = 'grow'"), "when_full"),
        ("[[stream]]\nmatch = 'room:logs'".to_owned(), "without room: before it"),
        (reader("r", ""), "is no stream; add a [[stream]]"),
        (queue("match = 'r*'\nfrom = 'room:logs'"), "the name of one queue"),
        (queue("match = 'r'\nfrom = 'room:l*'"), "no pattern"),
        (queue("match = 'r'\nfrom = 'queue:logs'"), "a queue reads a stream"),
        (queue("match = 'r'\nwhere = 'a=b'"), "queue.where: this needs from"),
        (queue("match = 'r'\nstart = 'latest'"), "queue.start: this needs from"),
        (stream("") + &reader("r", "start = 'now'"), "start"),
        (stream("") + &reader("r", "") + &reader("r", ""), "already says what this queue reads"),
        (sink("from = 'queue:a'\ntype = 'file'\npath = 'a'\nwhere = 'a=b'"), "sink.where"),
        (sink("from = 'room:other'\ntype = 'file'\npath = 'a'"), "is no stream"),
        (sink("from = 'queue:a'\ntype = 's3'\nurl = 's3://b'"), "an s3 sink reads a stream"),
        (s3(""), "expected s3://BUCKET/PREFIX"),
        (s3("url = 'https://b'"), "expected s3://BUCKET/PREFIX"),
        (s3("url = 's3://b/a/../c'"), "the prefix has"),
        (s3("url = 's3://b'\nendpoint = 'minio:9000'"), "sink.endpoint"),
        (s3("url = 's3://b'\nconcurrency = 2"), "an s3 sink does not have this"),
    ] {
        Files::new(config).check().run().expect_complaint(cause);
    }
}

#[test]
fn a_route_from_a_reader_is_warned_of() {
    let route = "[[route]]\nfrom = 'queue:r'\nto = ['queue:copy']";
    let exit = Files::new(stream("") + &reader("r", "") + route).check().run();
    assert!(exit.status.success() && exit.stderr.contains("start it at the room"), "{exit:?}");
}
