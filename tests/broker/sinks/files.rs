//! The file sink.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use flate2::read::MultiGzDecoder;
use rustix::fs::{XattrFlags, setxattr};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::DELIVERED;
use crate::support::files::{Files, reload};
use crate::support::{Broker, eventually};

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

fn with_content(extra: &str, content: impl AsRef<[u8]>) -> Files {
    let files = archive(extra);
    fs::create_dir_all(files.path("out/new")).unwrap();
    files.write("out/new/log", content);
    files
}

/// Leaves the note of a sink that was killed while it wrote these bytes.
fn note_write(files: &Files, range: &str) {
    let (path, name) = (files.path("out/new/log"), "user.quintet.writing");
    setxattr(path, name, range.as_bytes(), XattrFlags::empty()).unwrap();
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
fn it_removes_its_own_half_line_at_start_and_follows_a_move() {
    let files = with_content("", format!("whole\n{}", "x".repeat(10_000)));
    note_write(&files, "0 20000");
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

#[test]
fn it_never_removes_what_somebody_else_wrote() {
    for content in [&b"whole\nhalf"[..], b"\x1f\x8b\x08\0no line break"] {
        let files = with_content("", content);
        deliver(&files.serve().start(), "a");
        assert_eq!(fs::read(files.path("out/new/log")).unwrap(), [content, b"\na\n"].concat());
    }
}

#[test]
fn rotation_keeps_the_mode_the_owner_and_the_links() {
    for is_hard_link in [false, true] {
        let files = archive("rotate_size = 4");
        let (path, other) = (files.path("out/new/log"), files.path("other"));
        fs::create_dir_all(files.path("out/new")).unwrap();
        files.write("other", "");
        fs::set_permissions(&other, Permissions::from_mode(0o600)).unwrap();
        // Only root can give a file away.
        let _ = std::os::unix::fs::chown(&other, Some(4321), Some(4321));
        let set_up =
            |path: &str| fs::metadata(path).map(|it| (it.mode(), it.uid(), it.gid())).unwrap();
        let before = set_up(&other);
        if is_hard_link { fs::hard_link(&other, &path) } else { symlink(&other, &path) }.unwrap();

        deliver(&files.serve().start(), "one\ntwo");
        let rotated = format!("{}.1", if is_hard_link { &path } else { &other });
        let contents = [&path, &other, &rotated].map(|path| fs::read_to_string(path).unwrap());
        assert_eq!(contents, ["two\n", "two\n", "one\n"]);
        assert_eq!([set_up(&path), set_up(&rotated)], [before; 2]);
        assert_eq!(fs::symlink_metadata(&path).unwrap().is_symlink(), !is_hard_link);
    }
}

#[test]
fn a_limit_on_file_sizes_and_a_lock_are_outages() {
    let files = with_content("", "");
    let broker = files.serve().start();
    deliver(&broker, "a");
    let limit_to = |current| {
        let pid = Pid::from_raw(broker.process.pid() as i32);
        prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    };
    let await_failure =
        |cause: &str| eventually(cause, || broker.get("/v1/overview").body.contains(cause));
    limit_to(Some(7));
    broker.http().put("logs", "one\ntwo");
    await_failure("File too large");
    let file = File::open(files.path("out/new/log")).unwrap();
    file.lock().unwrap();
    await_failure("another program has locked it");
    assert_eq!(read(&files, "").unwrap(), "a\n");
    limit_to(None);
    drop(file);
    broker.await_metric(DELIVERED, 3);
    assert_eq!(read(&files, "").unwrap(), "a\none\ntwo\n");
}

#[test]
fn a_compressed_file_has_a_frame_for_each_batch_and_loses_a_torn_one() {
    for compression in ["gzip", "zstd"] {
        let files = archive(&format!("compression = '{compression}'"));
        deliver(&files.serve().start(), "a\nb");
        let whole = fs::read(files.path("out/new/log")).unwrap();
        files.write("out/new/log", [&whole, &whole[..9]].concat());
        note_write(&files, &format!("{} {}", whole.len(), 2 * whole.len()));
        deliver(&files.serve().start(), "c");

        let file = File::open(files.path("out/new/log")).unwrap();
        let mut text = String::new();
        match compression {
            "gzip" => MultiGzDecoder::new(file).read_to_string(&mut text),
            _ => zstd::Decoder::new(file).unwrap().read_to_string(&mut text),
        }
        .unwrap();
        assert_eq!(text, "a\nb\nc\n");
    }
}

#[test]
fn a_dated_path_follows_the_time_of_the_message() {
    let sink = "sink = [{ name = 'a', from = 'queue:logs', type = 'file', path = '${PLACE}/%Y/%m-%dT%H%z' }]";
    let files = Files::new("data_dir = 'data'");
    let broker = files.serve().start();
    broker.http().put("logs", "a");
    let time = broker.http().peek("logs").remove(0).time;
    broker.stop();
    files.write("quintet.toml", format!("data_dir = 'data'\n{sink}"));
    let broker = files.serve().env("PLACE", "100%d").env("TZ", "Asia/Tokyo").start();
    broker.await_metric(DELIVERED, 1);
    let path = files.path(&format!("100%d/{}/{}%z", &time[..4], &time[5..13]));
    assert!(fs::read_to_string(path).unwrap().contains(&time));
}
