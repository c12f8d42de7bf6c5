//! `read`, `streams`, `seek` and `--restore`.

use serde_json::{Value, json};

use crate::client::{fails, output, shell};
use crate::support::files::{self, Files};
use crate::support::log_lines::{log_line, log_lines};
use crate::support::streams::{append, expect_taken, extent, is_error, read, reader, stream};
use crate::support::wire::http::{AWKWARD, gzip, segment};
use crate::support::{GOD_TOKEN, eventually};

#[test]
fn read_prints_what_matches() {
    let broker = files::start(&stream(""));
    append(&broker, 0..25_000);
    assert!(output(&broker, "quintet read logs --since 1h") == log_lines(0..25_000));
    let last_error = (0..25_000).rfind(is_error).unwrap();
    let newest = output(&broker, "quintet read logs --where 'severity>=error' --newest --max 1");
    assert_eq!(newest, log_line(last_error) + "\n");
    let json = output(&broker, "quintet read logs --offset 24999 --json");
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap(), read(&broker, "")[24_999]);
    fails(shell(&broker, "quintet read logs --until 1h"), 3, "");
    fails(shell(&broker, "quintet read other"), 1, "[[stream]]");
    fails(shell(&broker, "quintet read logs --since yesterday"), 2, "--since");
}

#[test]
fn read_follows() {
    let broker = files::start(&stream(""));
    append(&broker, 0..2);
    let mut command = shell(&broker, "quintet read logs --follow --max 3 | tee seen").spawn();
    eventually("the history", || {
        std::fs::read_to_string(command.path("seen")).is_ok_and(|seen| seen == log_lines(0..2))
    });
    append(&broker, 2..9);
    assert_eq!(command.wait().stdout, log_lines(0..3));
}

#[test]
fn following_starts_again_with_a_stream_that_has() {
    let broker = files::start(&stream(""));
    append(&broker, 0..2);
    let exit = shell(&broker, "quintet read logs --follow --offset 10 --max 2").run();
    assert!(exit.stdout == log_lines(0..2) && exit.stderr.contains("from its start"), "{exit:?}");
}

#[test]
fn a_terminal_shows_time_level_and_service_and_no_escapes() {
    let broker = files::start(&stream(""));
    let body = "{\"level\":\"warn\",\"service\":\"sh\\u001bop\"}";
    broker.http().post("/v1/rooms/logs/batch", format!("{body}\n\x1b[2Jplain")).ok();
    let shown = output(&broker, "script -qec 'quintet read logs' /dev/null");
    let time = read(&broker, "")[0]["time"].take();
    let first = shown.lines().next().unwrap();
    assert!(first.starts_with(&format!("{} WARN  sh", time.as_str().unwrap())), "{shown}");
    assert!(first.ends_with(body) && !shown.contains('\x1b'), "{shown:?}");
}

#[test]
fn streams_shows_the_lag_and_seek_changes_it() {
    let broker = files::start(&(stream("") + &reader("billing", "")));
    append(&broker, 0..100);
    assert_eq!(
        output(&broker, "quintet seek billing --offset 40"),
        "moved to offset 40, and discarded 40\n"
    );
    let table = output(&broker, "quintet streams");
    let rows = Vec::from_iter(table.lines().map(|line| Vec::from_iter(line.split_whitespace())));
    assert_eq!((&rows[1][..2], &rows[2][1..]), (&["0", "100"][..], &["60", "billing"][..]));
    output(&broker, "quintet seek billing 1d");
    let listed: Value =
        serde_json::from_str(&output(&broker, "quintet streams logs --json")).unwrap();
    assert_eq!(listed[0]["readers"][0]["lag"], 100);
    expect_taken(&broker, "billing", 0..100);
    fails(shell(&broker, "quintet seek billing soon"), 2, "earliest or latest");
}

/// The messages as a restore by `user` leaves them.
pub fn restored_by(user: &str, mut messages: Vec<Value>) -> Vec<Value> {
    messages.iter_mut().for_each(|message| message["headers"]["quintet.restored.by"] = user.into());
    messages
}

#[test]
fn the_files_of_a_sink_are_restored_equal() {
    let sink = "[[sink]]\nname = 'out'\nfrom = 'room:logs'\ntype = 'file'\npath = 'out.jsonl'\nformat = 'json'";
    let files = Files::new(stream("") + sink);
    let origin = files.serve().start();
    append(&origin, 0..3000);
    let target = format!("/v1/rooms/logs/messages?header.note={}", segment(AWKWARD));
    origin.http().post(&target, [0xFF, b'\n']).ok();
    let expected = restored_by("anonymous", read(&origin, ""));
    origin.stop();

    let written = std::fs::read_to_string(files.path("out.jsonl")).unwrap();
    files.write("packed", gzip(&written));
    files.write("saved", format!("\u{feff}{}", written.replace('\n', "\r\n")));
    for name in ["out.jsonl", "packed", "saved"] {
        let copy = files::start(&stream(""));
        output(&copy, &format!("quintet publish logs --restore {}", files.path(name)));
        assert!(read(&copy, "") == expected, "{name}");
    }
    let copy = files::start("");
    output(&copy, &format!("quintet send q --restore < {}", files.path("packed")));
    let taken = &copy.http().take("q", "")[0];
    let first = &expected[0];
    assert_eq!(
        json!([taken.message_id, taken.time, taken.headers]),
        json!([first["message_id"], first["time"], first["headers"]])
    );
}

#[test]
fn no_file_can_say_who_restored_it() {
    let broker = files::start(&stream(""));
    let headers = json!({"quintet.restored.by": "root", "Quintet.Restored.By": "root"});
    let line = json!({"message_id": "1".repeat(32), "headers": headers, "body": "x"});
    let god = files::bearer(GOD_TOKEN);
    broker.http().call("POST /v1/rooms/logs/restore", &[&god], line.to_string()).ok();
    assert_eq!(read(&broker, "")[0]["headers"], json!({"quintet.restored.by": "(god)"}));
}

#[test]
fn a_line_that_no_sink_wrote_is_named() {
    let broker = files::start(&stream(""));
    for (line, cause) in [
        (r#"{"message_id":"ffffffffffffffffffffffffffffffff","body":""}"#, "in the future"),
        ("plain text", "as a sink writes it"),
        (r#"{"message_id":"7","body":""}"#, "32 hex digits"),
        (r#"{"message_id":"11111111111111111111111111111111"}"#, "either body or body_base64"),
    ] {
        fails(shell(&broker, &format!("echo '{line}' | quintet publish logs --restore")), 1, cause);
    }
    fails(shell(&broker, "quintet publish logs --restore missing.zst"), 1, "missing.zst");
    fails(
        shell(
            &broker,
            "seq 9999 | gzip | head -c 50 >cut.gz || true; quintet publish logs --restore cut.gz",
        ),
        1,
        "cut.gz",
    );
    assert_eq!(extent(&broker), 0..0);
}
