//! Loading a script, at the start and on SIGHUP.

use std::fs;

use tempfile::TempDir;

use super::scripted::{FILE, Scripted};
use crate::support::wire::lineup::push;
use crate::support::{Launch, eventually};

/// Signs messages with `name`, and tells of its start, stop and timer.
fn edition(name: &str) -> String {
    format!(
        "function on_start() quintet.send('notes', '{name} started') end
        function on_stop() quintet.send('notes', '{name} stopped') end
        function on_send(msg, conn) msg.body = '{name} ' .. conn.protocol end
        quintet.every(1, function() quintet.count('{name}') end)"
    )
}

#[test]
fn a_bad_script_stops_serve_and_check_with_its_file_and_line() {
    let directory = TempDir::new().unwrap();
    // Luau itself would shorten a path of this length.
    let folder = directory.path().join("long".repeat(62));
    fs::create_dir(&folder).unwrap();
    let path = folder.join(FILE);
    for (script, complaint) in [
        (&b"\n\nfunction on_send( end"[..], ":3: Expected"),
        (b"\xEF\xBB\xBF\r\n\r\nx = = 1\r\n", ":3: Expected"),
        (b"\nerror('broken')", ":2: broken"),
        (b"function on_start()\nerror('broken') end", ":2: broken"),
        (b"\nwhile true do end", ":2: instruction budget exceeded"),
        (b"\nquintet.every(0, print)", ":2: the period must be at least 1 ms"),
        (b"on_send = 1", ": on_send is not a function"),
        (b"\n-- caf\xE9", ": line 2 is not UTF-8"),
        (b"\x06\x03\x00\x00\x01", ": attempt to load a binary chunk"),
    ] {
        fs::write(&path, script).unwrap();
        for command in ["check --hooks", "serve --listen lineup=127.0.0.1:0 --hooks"] {
            let exit = Launch::quintet(command).arg(&path).run();
            exit.expect_complaint(&format!("{}{complaint}", path.display()));
        }
    }
    Launch::quintet("check --hooks absent.luau").run().expect_complaint("absent.luau");
}

#[test]
fn a_script_loads_however_it_was_saved() {
    let script = "-- Signs.\nfunction on_send(msg)\nmsg.body = [[é\n]]\nend\n";
    let windows = format!("\u{FEFF}{}", script.replace('\n', "\r\n"));
    for saved in [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        script.replace('\n', "\r").into_bytes(),
        format!("#!/usr/bin/env luau\n{script}").into_bytes(),
    ] {
        let broker = Scripted::start(saved);
        broker.lineup().push(1, "a");
        broker.expect_queued("default", &["é\n"]);
    }
}

#[test]
fn a_reload_keeps_connections_and_messages_and_ends_the_old_timers() {
    let mut broker = Scripted::with(edition("old"), "", "--threads 3");
    let mut client = broker.lineup();
    client.push(1, "a");
    broker.reload(&edition("new"));
    client.push(1, "b");
    broker.expect_queued("default", &["old lineup", "new lineup"]);
    broker.expect_queued("notes", &["old started", "old stopped", "new started"]);

    let (old, new) = (broker.counted("old"), broker.counted("new"));
    eventually("the new timer", || broker.counted("new") > new + 5);
    assert_eq!(broker.counted("old"), old);
}

#[test]
fn a_broken_reload_leaves_the_old_script_and_its_timers() {
    let mut broker = Scripted::start(edition("old"));
    let mut client = broker.lineup();
    broker.reload("\nfunction on_send(");
    broker.reload(&format!("{} error('broken')", edition("new")));
    broker.reload("function on_start() quintet.send('notes', 'never') error('broken') end");
    assert_eq!(broker.metric("quintet_failed_reloads_total"), 3);
    assert!(broker.broker.process.log().contains(&format!("{FILE}:2: ")));

    client.push(1, "a");
    broker.expect_queued("default", &["old lineup"]);
    broker.expect_queued("notes", &["old started"]);
    let ticks = broker.counted("old");
    eventually("the old timer", || broker.counted("old") > ticks);
}

#[test]
fn a_reload_adds_and_removes_hooks_on_open_connections() {
    let mut broker = Scripted::start("");
    let mut client = broker.lineup();
    client.push(1, "before");
    broker.reload("function on_send() return false end");
    client.send(push(1, "during")).expect("-refused by a hook\r\n");
    broker.reload("");
    client.push(1, "after");
    broker.expect_queued("default", &["before", "after"]);
}
