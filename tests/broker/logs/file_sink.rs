//! The file sink.

use std::fs;

use crate::support::files::{Files, reload};
use crate::support::{Broker, eventually};

const DELIVERED: &str = "quintet_sink_delivered_total";

fn archive(extra: &str) -> Files {
    Files::new(format!(
        "[[sink]]\nname = 'archive'\nfrom = 'queue:logs'\ntype = 'file'\npath = 'out/new/log'\nformat = 'body'\n{extra}"
    ))
}

#[track_caller]
fn deliver(broker: &Broker, lines: &str) {
    let before = broker.metric(DELIVERED);
    broker.http().put("logs", lines);
    broker.await_metric(DELIVERED, before + lines.lines().count() as u64);
}

fn read(files: &Files, suffix: &str) -> Option<String> {
    fs::read_to_string(files.path(&format!("out/new/log{suffix}"))).ok()
}

#[test]
fn it_makes_its_directory_and_rotates_between_lines() {
    let files = archive("rotate_size = 10\nkeep_files = 2");
    let broker = files.serve().start();
    deliver(&broker, "gone\ngone\none\ntwo\na line that is too long\nlast");
    let contents = ["", ".1", ".2", ".3"].map(|suffix| read(&files, suffix));
    let expected = [Some("last\n"), Some("a line that is too long\n"), Some("one\ntwo\n"), None];
    assert_eq!(contents.each_ref().map(Option::as_deref), expected);
}

#[test]
fn it_removes_half_a_line_at_start_and_follows_a_move() {
    let files = archive("");
    fs::create_dir_all(files.path("out/new")).unwrap();
    files.write("out/new/log", format!("whole\n{}", "x".repeat(10_000)));
    let mut broker = files.serve().start();
    eventually("the repair", || read(&files, "").unwrap() == "whole\n");
    deliver(&broker, "a");
    fs::rename(files.path("out/new/log"), files.path("out/new/log.old")).unwrap();
    reload(&mut broker);
    deliver(&broker, "b");
    assert_eq!([".old", ""].map(|suffix| read(&files, suffix).unwrap()), ["whole\na\n", "b\n"]);
}

#[test]
fn messages_stay_queued_while_the_file_cannot_be_written() {
    let files = archive("");
    files.write("out", "in the way");
    let broker = files.serve().start();
    broker.await_metric("quintet_sink_up", 0);
    broker.http().put("logs", "a");
    broker.await_depth("logs", 1);
    fs::remove_file(files.path("out")).unwrap();
    broker.await_metric(DELIVERED, 1);
    assert_eq!(
        (read(&files, "").unwrap(), broker.metric("quintet_sink_up")),
        ("a\n".to_owned(), 1)
    );
}
