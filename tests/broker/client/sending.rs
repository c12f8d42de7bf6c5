//! `send`: whatever is on standard input, and whatever the broker answers.

use std::fs;
use std::fs::File;
use std::io::Write;

use tempfile::TempDir;

use super::{Restartable, configured, fails, file, output, shell, shell_at, url};
use crate::support::{Broker, Launch, Process, Site, eventually};

fn send(site: &Site, options: &str, input: impl AsRef<[u8]>) -> (Option<i32>, String) {
    let input = file(input);
    let script = format!("quintet send logs {options} < {}", input.path().display());
    let exit = shell(site, &script).run();
    (exit.status.code(), exit.stderr)
}

/// `quintet send logs`, and the pipe that it reads.
fn shipper(url: &str) -> (Process, File) {
    let directory = TempDir::new().unwrap();
    let pipe = directory.path().join("pipe");
    assert!(Launch::tool("mkfifo").arg(&pipe).run().status.success());
    let process = shell_at(url, &format!("exec quintet send logs < {}", pipe.display())).spawn();
    (process, File::options().write(true).open(pipe).unwrap())
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_body_is_one_message_with_its_terms() {
    let broker = Broker::start("");
    output(&broker, r"quintet send q $'two\nlines'; quintet send q urgent --priority 1");
    output(&broker, "quintet send q later --delay 1h; quintet send other stale --ttl 1ms");
    assert_eq!(broker.http().drain("q"), ["urgent", r"two\nlines"]);
    assert_eq!(broker.http().counts("q"), [0, 0, 1]);
    broker.await_dropped("expired", 1);
}

#[test]
fn marks_line_ends_and_utf16_make_no_difference() {
    let broker = Broker::start("");
    // In UTF-16, the second line holds the byte of a newline.
    let marked = "\u{feff}é\r\n\r\nĊ\u{a00}😀\r\nlast";
    let (little, big) = (utf16(marked, u16::to_le_bytes), utf16(marked, u16::to_be_bytes));
    for input in ["é\n\nĊ\u{a00}😀\nlast\n".into(), marked.into(), little, big] {
        assert_eq!(send(&broker, "", input), (Some(0), String::new()));
        assert_eq!(output(&broker, "quintet take logs --max 9"), "é\nĊ\u{a00}😀\nlast\n");
    }
}

#[test]
fn a_line_keeps_its_bytes_even_at_the_start_of_a_batch() {
    let broker = Broker::start("");
    assert_eq!(send(&broker, "", b"\n\xFF\xFE\xE9\r\r\n").0, Some(0));
    assert_eq!(broker.http().take("logs", "")[0].body, b"\xFF\xFE\xE9\r");
}

#[test]
fn input_that_would_be_misread_is_refused_by_name() {
    let broker = Broker::start("");
    for (input, name) in
        [(b"a\0b\0", "UTF-16"), (b"\xFF\xFE\0\0", "UTF-32"), (b"\x1F\x8B\x08\0", "gzip")]
    {
        let (code, log) = send(&broker, "", input);
        assert!(code == Some(1) && log.contains(name), "{log}");
    }
    assert_eq!(broker.http().counts("logs"), [0, 0, 0]);
}

#[test]
fn rejected_lines_are_named_and_cost_no_other() {
    let broker = Broker::start("--max-message 100 --max-request 1000");
    let [record, request, line] = [200, 2000, 600_000].map(|length| "x".repeat(length));
    let input = format!("\u{feff}a\n{record}\n\n{request}\nb\n{line}\nc");
    for input in [utf16(&input, u16::to_le_bytes), input.into()] {
        let (code, log) = send(&broker, "--max-line 5KB", input);
        assert_eq!(code, Some(1));
        for expected in ["line 2 was", "line 4 was", "line 6 was", "3 sent, 3 rejected"] {
            assert!(log.contains(expected), "{log}");
        }
        assert_eq!(broker.http().drain("logs"), ["a", "b", "c"]);
    }
}

#[test]
fn an_endless_line_is_not_held_in_memory() {
    let broker = Broker::start("");
    let (shipper, mut pipe) = shipper(&url(&broker));
    let mebibyte = vec![b'x'; 1 << 20];
    (0..200).for_each(|_| pipe.write_all(&mebibyte).unwrap());
    pipe.write_all(b"\nnext\n").unwrap();
    broker.await_depth("logs", 1);
    let status = fs::read_to_string(format!("/proc/{}/status", shipper.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    assert!(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() < 100 << 10, "{peak}");
}

#[test]
fn a_batch_larger_than_the_queue_is_split_and_waits_for_room() {
    let broker = configured("[[queue]]\nmatch = 'logs'\nmax_length = 30");
    let (mut shipper, mut pipe) = shipper(&url(&broker));
    let lines: Vec<_> = (0..50).map(|number| number.to_string()).collect();
    pipe.write_all((lines.join("\n") + "\n").as_bytes()).unwrap();
    drop(pipe);
    eventually("a full queue", || shipper.log().contains("429"));
    let mut received = broker.http().drain("logs");
    assert!(shipper.wait().status.success());
    received.extend(broker.http().drain("logs"));
    assert_eq!(received, lines);
}

#[test]
fn timeout_can_be_limited() {
    let broker = configured("[[queue]]\nmatch = 'logs'\nmax_length = 1");
    output(&broker, "quintet send logs first");
    assert!(!fails(shell(&broker, "quintet send logs second"), 4, "429").contains("retrying"));
    fails(shell(&broker, "echo second | quintet send logs --retry-for 1s"), 4, "429");
}

#[test]
fn a_shipper_is_prompt_and_rides_out_a_restart() {
    let mut broker = Restartable::on("127.0.0.2");
    let (mut shipper, mut pipe) = shipper(&broker.address);
    pipe.write_all(b"a\nhalf").unwrap();
    assert_eq!(broker.shell("quintet take logs --wait 15s").run().stdout, "a\n");

    broker.stop();
    pipe.write_all(b" a line\nduring\n").unwrap();
    eventually("the shipper to notice", || shipper.log().contains("connection refused"));

    broker.start();
    pipe.write_all(b"after").unwrap();
    drop(pipe);
    assert!(shipper.wait().status.success());
    assert_eq!(broker.shell("quintet peek logs").run().stdout, "half a line\nduring\nafter\n");
}

#[test]
fn the_nuls_that_copytruncate_leaves_are_skipped() {
    let broker = Broker::start("");
    let hole = "\0".repeat(1 << 20);
    assert_eq!(
        send(&broker, "--max-line 100", format!("{hole}a\n{hole}b\0c\n{hole}")),
        (Some(0), String::new())
    );
    assert_eq!(broker.http().drain("logs"), ["a", "b\\x00c"]);
}

#[test]
fn sigterm_has_it_send_what_it_was_given_and_exit() {
    let mut broker = Broker::start("");
    let (mut process, mut pipe) = shipper(&url(&broker));
    pipe.write_all(b"first\n").unwrap();
    broker.await_depth("logs", 1);
    broker.process.pause();
    (0..3000).for_each(|number| writeln!(pipe, "{number}").unwrap());
    process.signal(rustix::process::Signal::TERM);
    broker.process.signal(rustix::process::Signal::CONT);
    assert_eq!(process.wait().status.code(), Some(0));
    assert_eq!(broker.http().counts("logs")[0], 3001);
}

#[test]
fn multiline_joins_a_stack_trace_and_sends_it_after_a_quiet() {
    let broker = Broker::start("");
    let script = r"{ printf ' stray\r\n1 fine\n2 failed\n  at a\n\nCaused by: b\n3 last\n  at c\n'
        until quintet queues q --json | grep -q 'depth.:4'; do sleep 0.05; done
        printf '4 long\n'; seq -f ' %g' 1200; } | quintet send q --multiline '^\d '";
    super::output(&broker, script);
    let bodies = broker.http().drain("q");
    assert_eq!(
        bodies[..4],
        [" stray", "1 fine", r"2 failed\n  at a\n\nCaused by: b", r"3 last\n  at c"]
    );
    assert_eq!(Vec::from_iter(bodies[4..].iter().map(|it| it.split(r"\n").count())), [1000, 201]);
    super::fails(super::shell(&broker, "quintet send q --multiline '('"), 2, "unclosed group");
}
