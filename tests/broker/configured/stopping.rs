//! A stop while senders that get no confirmation are at work.

use std::io::{Read, Write};
use std::net::UdpSocket;
use std::thread;

use rustix::process::Signal;
use serde_json::Value;

use super::{Files, listen};
use crate::support::tls::Authority;
use crate::support::wire::http::request;
use crate::support::wire::msglite;
use crate::support::{Broker, Cluster, Launch, Nats, Site, Transport, eventually, numbered};

fn stored(files: &Files, launch: Launch) -> Launch {
    launch.arg("--data-dir").arg(files.0.path().join("data"))
}

fn records(numbers: std::ops::Range<usize>) -> String {
    numbers.map(|n| format!("<13>secret {n}\n")).collect()
}

pub fn drain_all(site: &Site, queue: &str) -> Vec<String> {
    let mut http = site.http();
    let batches = std::iter::repeat_with(|| http.drain(queue));
    batches.take_while(|batch| !batch.is_empty()).flatten().collect()
}

/// Waits for the exit, and returns how many messages the log says were dropped.
#[track_caller]
fn await_exit(mut broker: Broker) -> usize {
    let exit = broker.process.wait();
    assert!(exit.status.success(), "{exit:?}");
    let lines = exit.stderr.lines().filter(|line| line.contains("dropped while stopping"));
    let count = |line| serde_json::from_str::<Value>(line).unwrap()["messages"].as_u64().unwrap();
    lines.map(count).sum::<u64>() as usize
}

#[test]
fn a_syslog_sender_is_told_at_once_and_what_it_sends_after_that_is_stored() {
    for tls in ["", "tls = { cert = 'tls.crt', key = 'tls.key' }"] {
        let files =
            Files::new([listen("syslog", tls), listen("http", ""), listen("ops", "")].concat());
        let authority = Authority::new("ours");
        authority.install(files.0.path());
        let mut broker = stored(&files, files.serve_as_listed()).start();
        let (mut sender, mut socket): (Box<dyn Write>, Box<dyn Read>) = if tls.is_empty() {
            let client = broker.connect("syslog");
            (Box::new(client.writer()), Box::new(client.writer()))
        } else {
            let stream = authority.connect(&broker, "syslog", None);
            let socket = stream.sock.try_clone().unwrap();
            (Box::new(stream), Box::new(socket))
        };
        sender.write_all(records(0..100).as_bytes()).unwrap();
        broker.await_depth("syslog", 100);

        broker.process.signal(Signal::TERM);
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
        sender.write_all(records(100..1000).as_bytes()).unwrap();
        sender.write_all(b"<13>cut sh").unwrap();
        sender.flush().unwrap();
        assert_eq!(await_exit(broker), 1);
        let broker = stored(&files, files.serve_as_listed()).start();
        assert_eq!(drain_all(&broker, "syslog"), Vec::from_iter(records(0..1000).lines()));
    }
}

#[test]
fn records_that_reached_the_kernel_before_the_stop_are_stored() {
    let kinds = ["syslog", "syslog-udp", "msglite", "http"];
    let files = Files::new(kinds.map(|kind| listen(kind, "")).concat());
    let mut broker = stored(&files, files.serve_as_listed()).start();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    broker.process.pause();
    broker.process.signal(Signal::TERM);
    for n in 0..50 {
        broker.connect("syslog").send(format!("<13>tcp {n}\n"));
        broker.connect("msglite").send(msglite::message(600, "syslog", format!("msglite {n}")));
        udp.send_to(b"<13>udp", broker.address("syslog-udp").tcp()).unwrap();
    }
    broker.process.signal(Signal::CONT);
    assert_eq!(await_exit(broker), 0);
    assert_eq!(
        stored(&files, files.serve_as_listed()).start().http().counts("syslog"),
        [150, 0, 0]
    );
}

const FULL: &str = "[[queue]]\nmatch = '*'\nmax_length = 700\nmax_bytes = '1MiB'\n";

/// Stops `broker` while a full queue holds a sender back. Returns the count of drops.
#[track_caller]
fn stop_with_a_held_back_sender(mut broker: Broker, records: &str) -> usize {
    let mut sender = broker.connect("syslog");
    sender.send(records);
    eventually("a full queue", || broker.http().counts("syslog")[0] == 700);
    broker.process.signal(Signal::TERM);
    sender.half_close();
    await_exit(broker)
}

#[test]
fn held_back_records_pass_the_limits_of_their_queues() {
    for route in ["", "route = [{ from = 'queue:syslog', to = ['queue:copy'] }]\n"] {
        let (files, sent) = (Files::new([route, FULL].concat()), records(0..2000));
        let start = || stored(&files, files.serve()).start();
        assert_eq!(stop_with_a_held_back_sender(start(), &sent), 0);
        let broker = start();
        assert_eq!(drain_all(&broker, "syslog"), Vec::from_iter(sent.lines()));
        assert_eq!(drain_all(&broker, "copy").len(), if route.is_empty() { 0 } else { 2000 });
    }
}

#[test]
fn held_back_records_do_not_pass_the_limit_of_the_disk_and_the_rest_are_counted() {
    let files = Files::new(FULL);
    let start = || stored(&files, files.serve().args("--max-disk 4MiB")).start();
    let mut broker = start();
    let mut sender = broker.connect("syslog").writer();
    // These do not compress, and hold no line ends.
    let noise = Vec::from_iter(
        numbered::noise(6_000_000)
            .into_iter()
            .map(|byte| if byte < b' ' { byte + 64 } else { byte }),
    );
    let records =
        Vec::from_iter(noise.chunks(1000).map(|text| [b"<13>", text, b"x\n"].concat())).concat();
    let sending = thread::spawn(move || sender.write_all(&records).unwrap());
    broker.await_depth("syslog", 700);
    broker.process.signal(Signal::TERM);
    sending.join().unwrap();
    let dropped = await_exit(broker);
    let kept = start().http().counts("syslog")[0] as usize;
    assert!((701..4000).contains(&kept), "{kept} were kept");
    assert_eq!(kept + dropped, 6000);
}

#[test]
fn every_record_passes_the_hook_or_is_refused_and_counted() {
    const SLOW_REDACTION: &str = "function on_send(msg)
        local started = os.clock()
        while os.clock() - started < 0.002 do end
        msg.body = msg.body:gsub('secret', '***')
    end";
    let files = Files::new("hooks = 'hooks.luau'");
    files.write("hooks.luau", SLOW_REDACTION);
    let mut broker = stored(&files, files.serve()).start();
    broker.connect("syslog").send(records(0..10)).half_close();
    broker.await_depth("syslog", 10);
    broker.connect("syslog").send(records(10..6000)).half_close();
    broker.process.signal(Signal::TERM);
    let dropped = await_exit(broker);

    let kept = drain_all(&stored(&files, files.serve()).start(), "syslog");
    assert!(kept.iter().all(|record| record.starts_with("<13>*** ")));
    assert!(kept.len() > 10 && dropped > 0, "{} kept and {dropped} dropped", kept.len());
    assert_eq!(kept.len() + dropped, 6000);
}

#[test]
fn a_batch_that_is_in_the_hook_gets_its_answer() {
    let files = Files::new("hooks = 'hooks.luau'");
    files.write(
        "hooks.luau",
        "function on_send(msg)
            quintet.count('seen')
            local started = os.clock()
            while os.clock() - started < 0.01 do end
        end",
    );
    let mut broker = stored(&files, files.serve()).start();
    let mut http = broker.http();
    http.send(request("POST /v1/queues/q/batch", &[], records(0..350)));
    eventually("the hook", || broker.metric("quintet_hook_events_total") > 0);
    broker.process.signal(Signal::TERM);
    let accepted = http.answer().ok()["accepted"].as_u64().unwrap();
    assert_eq!(await_exit(broker), 0);
    assert_eq!(stored(&files, files.serve()).start().http().counts("q"), [accepted, 0, 0]);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn held_back_records_pass_the_limits_of_their_queues() {
        let (files, sent) = (Files::new(FULL), records(0..2000));
        let flags = format!("--config {}", files.0.path().join("quintet.toml").display());
        let mut cluster = Cluster::on(Nats::start(1), Transport::Tcp, 3, &flags);
        // First through a replica that passes them on, and then through the owner.
        for through_owner in [false, true] {
            cluster.http().put("syslog", "first");
            assert_eq!(cluster.http().drain("syslog"), ["first"]);
            let index =
                (cluster.owner("syslog") + usize::from(!through_owner)) % cluster.replicas.len();
            assert_eq!(stop_with_a_held_back_sender(cluster.remove(index), &sent), 0);
            assert_eq!(drain_all(&cluster, "syslog"), Vec::from_iter(sent.lines()));
        }
    }
}
