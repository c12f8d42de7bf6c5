//! Every kind of stored thing: after a stop, after a kill, and in the fixture.
//!
//! `tests/fixtures/format-1` is what [`fill`] left at a clean stop. It must never be written anew.

use std::io::Read;
use std::net::TcpListener;
use std::path::Path;

use super::{Data, contents};
use crate::support::wire::http::bodies;
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::*;
use crate::support::{Broker, Launch, Process, TIMEOUT, binary, eventually, wait_for};

const CONFIG: &str = "queue = [{ match = 'rescued', max_attempts = 1 }]";
const SCRIPT: &str = "function on_drop(msg) quintet.send('rescued', msg.body) end";

/// 300 years.
const AGES: u64 = 300 * 365 * 86_400;
const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const TOKENS: [&str; 5] = ["the-guest", "the-writer", "the-reader", "the-admin", "the-banned"];

/// Also returns the socket that the broker's spans go to.
fn start(data: &Data, flags: &str) -> (Broker, TcpListener) {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    collector.set_nonblocking(true).unwrap();
    let launch = data
        .serve_with(flags, CONFIG, SCRIPT)
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("http://{}", collector.local_addr().unwrap()))
        .env("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json")
        .env("OTEL_EXPORTER_OTLP_TIMEOUT", "100")
        .env("OTEL_TRACES_SAMPLER", "parentbased_always_off")
        .env("OTEL_BSP_SCHEDULE_DELAY", "10");
    (launch.start(), collector)
}

fn await_trace(collector: &TcpListener) {
    wait_for("a span of the stored trace", || {
        let (mut socket, _) = collector.accept().ok()?;
        socket.set_nonblocking(false).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        // It ends when the exporter gives up on an answer.
        let mut request = Vec::new();
        socket.read_to_end(&mut request).unwrap();
        String::from_utf8_lossy(&request).contains(TRACE).then_some(())
    });
}

/// The released fixture has these bodies.
fn numbered(number: usize) -> String {
    format!("{number:07}.").repeat(128)
}

fn fill(broker: &Broker) {
    let (mut http, mut tinymq) = (broker.http(), broker.tinymq());
    (0..20).for_each(|number| http.put("numbered", &numbered(number)));
    assert_eq!(http.take("numbered", "max=3").len(), 3);
    tinymq.put("L1", "odd größe", "");
    tinymq.put("L1", "odd größe", Vec::from_iter(0..=255));
    for (priority, body) in [(9, "last"), (1, "first"), (5, "second"), (5, "third")] {
        http.post(&format!("/v1/queues/ranked/messages?priority={priority}"), body).ok();
    }
    for (option, queue) in [
        ("L3".to_owned(), "visits"),
        (format!("L3|T{AGES}000"), "either"),
        ("L3&T1".to_owned(), "both"),
        (format!("T{AGES}000"), "timed"),
    ] {
        tinymq.put(&option, queue, queue);
        tinymq.expect_get(queue, queue);
    }
    broker.msglite().send(format!("> 2 {AGES} asked back\r\nhi\r\n")).half_close().expect_closed();
    http.post(&format!("/v1/queues/delayed/messages?delay={AGES}"), "later").ok();
    let parent = format!("traceparent: 00-{TRACE}-00f067aa0ba902b7-01");
    http.call("POST /v1/queues/traced/messages", &[&parent], "traced").ok();
    http.post("/v1/queues/brief/messages?ttl=1ms", "rescued once").ok();
    broker.await_depth("rescued", 1);

    http.put("lapsed", "suspect\ninnocent");
    assert_eq!(http.take("lapsed", "lease=1ms").len(), 1);
    wait_for("the lease to lapse", || (http.counts("lapsed") == [2, 0, 0]).then_some(()));
    http.put("jobs", "acked\nnacked\npostponed\nheld\nfresh");
    let jobs = http.take("jobs", "max=4&lease=1h");
    assert_eq!(http.settle("jobs", "ack", &jobs[..1]), 1);
    assert_eq!(http.settle("jobs", "nack", &jobs[1..2]), 1);
    assert_eq!(http.settle("jobs", &format!("nack?delay={AGES}"), &jobs[2..3]), 1);
    http.put("purged", "gone");
    http.call("DELETE /v1/queues/purged/messages", &[], "").ok();

    let [guest, writer, reader, admin, banned] = TOKENS;
    let mut god = broker.god_in("news");
    god.ok(ADD_LOGIN, guest).ok(ADD_PUBLISH, writer).ok(ADD_SUBSCRIBE, reader).ok(ADD_ADMIN, admin);
    god.ok(ADD_PUBLISH, reader).ok(REVOKE_PUBLISH, reader);
    god.ok(ADD_LOGIN, banned).ok(REVOKE_LOGIN, banned).ok(ADD_PUBLISH, banned);
    god.ok(LINK, "copies").ok(LINK, "unlinked").ok(UNLINK, "unlinked");
}

/// What has become of the lease that was running.
#[derive(Clone, Copy)]
enum Lease {
    Running,
    Interrupted,
    /// Format 1 has only the attempt.
    Counted,
}

fn check(data: &Data, held: Lease) {
    let (broker, collector) = start(data, "--threads 2");
    check_messages(&broker, held);
    await_trace(&collector);
    check_rights(&broker);
    assert_eq!(broker.metric(super::ERRORS), 0);
}

fn check_messages(broker: &Broker, held: Lease) {
    let (mut http, mut tinymq) = (broker.http(), broker.tinymq());
    assert_eq!(http.drain("numbered"), Vec::from_iter((3..20).map(numbered)));
    tinymq.expect_get("odd größe", "");
    tinymq.expect_get("odd größe", Vec::from_iter(0..=255));
    http.post("/v1/queues/ranked/messages?priority=5", "new").ok();
    assert_eq!(http.drain("ranked"), ["first", "second", "third", "new", "last"]);
    for queue in ["visits", "either", "both"] {
        (0..2).for_each(|_| tinymq.expect_get(queue, queue));
        tinymq.expect_empty(queue);
    }
    (0..5).for_each(|_| tinymq.expect_get("timed", "timed"));
    let asked = broker.msglite().ready("asked").read_line("\r\n");
    assert_eq!(asked, format!("> 2 {AGES} asked back"));
    assert_eq!(http.counts("delayed"), [0, 0, 1]);

    assert_eq!(bodies(&http.take("lapsed", "max=9&lease=1h")), ["suspect"]);
    let expected = match held {
        Lease::Running => vec![("nacked", 2), ("fresh", 1)],
        Lease::Interrupted => vec![("nacked", 2), ("held", 1), ("fresh", 1)],
        Lease::Counted => vec![("nacked", 2), ("held", 2), ("fresh", 1)],
    };
    assert_eq!(http.counts("jobs"), [expected.len() as u64, 3 - expected.len() as u64, 1]);
    let jobs: Vec<_> = (0..3).flat_map(|_| http.take("jobs", "lease=1h")).collect();
    let jobs = jobs.iter().map(|job| (std::str::from_utf8(&job.body).unwrap(), job.attempts));
    assert_eq!(Vec::from_iter(jobs), expected);
    assert_eq!([http.drain("purged"), http.drain("brief")], [[""; 0]; 2]);

    // `on_drop` does not see a message that it has sent itself.
    let rescued = http.take("rescued", "lease=1h");
    assert_eq!(bodies(&rescued), ["rescued once"]);
    http.settle("rescued", "nack", &rescued);
    http.post("/v1/queues/brief/messages?ttl=1ms", "marker").ok();
    assert_eq!(bodies(&http.take("rescued", "max=9&wait=1h")), ["marker"]);
    assert_eq!(http.drain("traced"), ["traced"]);
}

fn check_rights(broker: &Broker) {
    let [guest, writer, reader, admin, banned] = TOKENS;
    broker.user_in(guest, "news").fails(PUBLISH, "x").fails(SUBSCRIBE, "x");
    broker.user_in(admin, "news").ok(ADD_SUBSCRIBE, guest);
    broker.minimonkey(LittleEndian).fails(LOGIN, banned);
    let mut reader = broker.user_in(reader, "news");
    reader.fails(PUBLISH, "x").ok(SUBSCRIBE, "tag");
    let (mut copies, mut unlinked) = (broker.subscriber("copies"), broker.subscriber("unlinked"));
    broker.user_in(writer, "news").ok(PUBLISH, "hello");
    reader.expect_delivery("tag", "hello");
    copies.expect_delivery("copies", "hello");
    broker.god_in("unlinked").ok(PUBLISH, "marker");
    unlinked.expect_delivery("unlinked", "marker");
}

#[test]
fn all_of_it_survives_a_stop_and_a_kill() {
    for (sync, end, held) in [
        ("always", Broker::stop as fn(Broker), Lease::Running),
        ("always", Broker::kill, Lease::Interrupted),
        ("1h", Broker::kill, Lease::Interrupted),
    ] {
        let data = Data::new();
        let (broker, _collector) = start(&data, &format!("--sync {sync}"));
        fill(&broker);
        end(broker);
        for (name, bytes) in contents(&data.path()) {
            let text = String::from_utf8_lossy(&bytes);
            for token in TOKENS.iter().chain([&crate::support::GOD_TOKEN]) {
                assert!(!text.contains(token), "{name} holds {token}");
            }
        }
        check(&data, held);
    }
}

fn format_1() -> Data {
    Data::copy_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1"))
}

#[test]
fn a_directory_of_format_1_opens() {
    let data = format_1();
    let (broker, _collector) = start(&data, "");
    assert!(broker.process.log().contains("migrated the data directory"));
    let first = broker.http().peek("numbered").remove(0);
    broker.kill();
    assert_eq!(contents(&data.path())["FORMAT"], b"3\n");
    let (broker, _collector) = start(&data, "");
    assert_eq!(broker.http().peek("numbered")[0].identity(), first.identity());
    broker.kill();
    check(&data, Lease::Counted);
}

/// strace kills the broker at each call that changes the directory, until the migration is over.
#[test]
#[ignore = "needs strace"]
fn a_migration_survives_a_kill_at_any_point() {
    let mut kills = 0;
    for call in ["write", "pwrite64", "ftruncate", "fsync", "?rename,?renameat,?renameat2"] {
        for nth in 1.. {
            let data = format_1();
            let mut strace = Launch::tool("strace").args(&format!(
                "-D -f -qq -o /dev/null -e trace={call} -e inject={call}:signal=KILL:when={nth}"
            ));
            for file in ["", "FORMAT", "FORMAT.new", "progress", super::DATABASE, super::LOG] {
                strace = strace.arg("-P").arg(data.path().canonicalize().unwrap().join(file));
            }
            let mut process = strace
                .arg(binary())
                .args("serve --listen ops=127.0.0.1:0 --data-dir")
                .arg(data.path())
                .spawn();
            let is_over = |process: &Process| process.log().contains("migrated the data directory");
            eventually("a kill or the end", || process.has_exited() || is_over(&process));
            if is_over(&process) {
                break;
            }
            check(&data, Lease::Counted);
            kills += 1;
        }
    }
    assert!(kills >= 8, "{kills}");
}

#[test]
fn a_salvage_of_a_sound_directory_keeps_all_of_it() {
    let data = Data::new();
    let (broker, _collector) = start(&data, "");
    fill(&broker);
    broker.kill();
    let exit = data.salvage().run();
    assert!(exit.stdout.contains("over 0 damaged"), "{exit:?}");
    check(&data, Lease::Interrupted);
}
