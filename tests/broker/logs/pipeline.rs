//! Numbered records from three shippers to two sinks, through crashes and an outage.

use std::collections::HashSet;
use std::fs;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::Destination;
use super::peers::sdk;
use crate::support::files::{Files, listen};
use crate::support::{Launch, patiently};

/// No other test uses it, so the ports stay free while the broker is down.
const HOST: &str = "127.0.18.1";
const KILLS: usize = 5;
const BATCH: usize = 1000;

#[test]
#[ignore = "needs curl, rsyslog and opentelemetry-exporter-otlp"]
fn every_confirmed_record_arrives_and_a_kill_repeats_one_batch_at_most() {
    let is_full = std::env::var_os("QUINTET_TEST_FULL").is_some();
    let (total, outage) = if is_full { (1_000_000, 60) } else { (40_000, 3) };
    let (by_sdk, by_curl) = (total / 10, total / 20 * 9);
    let back_at = Instant::now() + Duration::from_secs(outage);
    let destination = Destination::start(move |_| {
        if Instant::now() < back_at { "" } else { "200 OK" }.to_owned()
    });
    let listeners = [("http", 7380), ("otlp", 4317), ("syslog", 5514)].map(|(kind, port)| {
        listen(kind, if kind == "syslog" { "to = 'queue:logs'" } else { "" })
            .replace("127.0.0.1:0", &format!("{HOST}:{port}"))
    });
    let files = Files::new(format!(
        "data_dir = 'data'\nroute = [{{ from = 'queue:logs', to = ['queue:file', 'queue:otlp'], keep = false }}]\n{}{}{}\
         [[sink]]\nname = 'file'\nfrom = 'queue:file'\ntype = 'file'\npath = 'all.jsonl'\n",
        listeners.concat(),
        listen("ops", ""),
        destination.sink("otlp", "").replace("queue:logs", "queue:otlp"),
    ));
    let mut broker = files.serve_as_listed().start();

    files.write(
        "app.log",
        String::from_iter((0..by_curl).map(|number| format!("record rsyslog {number}\n"))),
    );
    files.write(
        "rsyslog.conf",
        format!(
            r#"global(workDirectory="{}") module(load="imfile") input(type="imfile" File="{}" Tag="app")
            if $msg contains "record" then action(type="omfwd" target="{HOST}" port="5514" protocol="tcp"
                TCP_Framing="octet-counted" action.resumeRetryCount="-1" action.resumeInterval="1")"#,
            files.path(""),
            files.path("app.log"),
        ),
    );
    let rsyslog = Launch::tool("/usr/sbin/rsyslogd")
        .args("-n -i NONE -f")
        .arg(files.path("rsyslog.conf"))
        .spawn();
    let curl = format!(
        "for first in $(seq 0 {BATCH} {}); do
            until seq -f 'record curl %.0f' $first $((first + {BATCH} - 1)) | curl -fs --noproxy '*' -o /dev/null \
                -H \"Idempotency-Key: $first\" --data-binary @- {HOST}:7380/v1/queues/logs/batch; do sleep 0.05; done
        done",
        by_curl - 1
    );
    let mut senders = [
        Launch::tool("bash").arg("-c").arg(curl).spawn(),
        sdk("python", &format!("http http://{HOST}:4317 {by_sdk}")).spawn(),
    ];

    // A line has about 250 bytes, and rsyslog may lose many of its own.
    let written =
        || fs::metadata(files.path("all.jsonl")).map_or(0, |file| file.len() as usize / 250);
    for kill in 1..=KILLS {
        if kill == KILLS {
            patiently("the destination to be back", || {
                !destination.accepted.lock().unwrap().is_empty()
            });
        }
        patiently("progress", || written() >= kill * total / 12);
        broker.kill();
        broker = files.serve_as_listed().start();
    }
    patiently("the senders", || senders.iter_mut().all(|sender| sender.has_exited()));
    patiently("the sinks", || {
        let mut http = broker.http();
        ["file", "otlp"].iter().all(|queue| http.counts(queue) == [0, 0, 0])
    });
    drop(rsyslog);
    broker.stop();

    let archive = fs::read_to_string(files.path("all.jsonl")).unwrap();
    let (mut ids, mut archived) = (HashSet::new(), Vec::new());
    for message in archive.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        ids.insert(message["message_id"].to_string());
        archived.push(message["body"].as_str().unwrap().to_owned());
    }
    for (sink, bodies) in [("file", archived), ("otlp", destination.texts())] {
        let distinct = HashSet::<&str>::from_iter(bodies.iter().map(String::as_str));
        let count = |shipper| distinct.iter().filter(|body| body.contains(shipper)).count();
        assert_eq!([count("record curl"), count("record sdk")], [by_curl, by_sdk], "{sink}");
        // A sender's own repeat is another message.
        let repeats = bodies.len().saturating_sub(ids.len());
        println!(
            "{sink}: {repeats} repeats, and {} of rsyslog's {by_curl} unconfirmed records",
            count("record rsyslog")
        );
        assert!(repeats <= KILLS * BATCH && count("record rsyslog") > 0, "{sink}: {repeats}");
    }
}
