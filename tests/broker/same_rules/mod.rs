//! A message meets the same rules on every path.
//!
//! Each random script of sends and takes is played through every front end, one request at a time and
//! pipelined. Every reply, the queues' contents and the counts of drops must be those of one model.

mod model;

use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::support::Feature::{Cluster, Copies, Disk, Script, Tracing};
use crate::support::wire::http::{bodies, request};
use crate::support::wire::{QueueProtocol, lineup, msglite, queued, tinymq};
use crate::support::{Feature, Setup, Site, eventually};
use model::{End, Policy, Step, Verdict};

const DROPPED: &str = "quintet_messages_dropped_total";

/// The steps of a script, each with the name of its queue.
type Steps<'a> = [(&'a str, &'a Step)];

#[derive(Clone, Copy, Debug)]
enum FrontEnd {
    Wire(QueueProtocol),
    Http,
    Syslog,
}

fn check(features: &[Feature], cases: u32) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(13),
        max_shrink_iters: 0,
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&model::scripts(), |script| {
        let [first, second] = &script.policies;
        let site = Setup::start(
            features,
            &(first.table("first*") + &first.table("syslog") + &second.table("second*")),
        );
        let (steps, ends) = script.predict();
        let wires = QueueProtocol::ALL.map(FrontEnd::Wire);
        for front_end in wires.into_iter().chain([FrontEnd::Http, FrontEnd::Syslog]) {
            for window in [1, usize::MAX] {
                // A syslog listener has one queue.
                let names = match front_end {
                    FrontEnd::Syslog => vec!["syslog".to_owned()],
                    _ => ["first", "second"]
                        .map(|name| format!("{name}-{front_end:?}-{window}"))
                        .into(),
                };
                let steps = Vec::from_iter(
                    steps.iter().filter_map(|(queue, step)| Some((&**names.get(*queue)?, step))),
                );
                let queues = Vec::from_iter(names.iter().zip(&script.policies).zip(&ends));
                play_and_compare(&site, front_end, window, &steps, &queues);
            }
        }
        Ok(())
    });
    result.unwrap();
}

fn play_and_compare(
    site: &Site,
    front_end: FrontEnd,
    window: usize,
    steps: &Steps,
    queues: &[((&String, &Policy), &End)],
) {
    let mut http = site.http();
    for ((name, policy), _) in queues {
        if policy.has_leased {
            http.put(name, "l");
            assert_eq!(http.take(name, "lease=1h").len(), 1);
        }
        if policy.has_delayed {
            http.post(&format!("/v1/queues/{name}/messages?delay=1h"), "d").ok();
        }
    }
    let overflow = format!("{DROPPED}{{reason=\"overflow\"}}");
    let before = [site.metric(&overflow), site.metric(DROPPED)];
    // These two would wait for capacity instead of being refused, so they leave such sends out.
    let waits = matches!(front_end, FrontEnd::Syslog | FrontEnd::Wire(QueueProtocol::Msglite));
    let steps = Vec::from_iter(
        steps
            .iter()
            .copied()
            .filter(|(_, step)| !(waits && matches!(step, Step::Send(_, Verdict::Full)))),
    );
    let mut untold = 0;
    for steps in steps.chunks(window) {
        match front_end {
            FrontEnd::Wire(QueueProtocol::Msglite) => play_msglite(site, steps),
            FrontEnd::Wire(protocol) => play_confirmed(site, protocol, steps),
            FrontEnd::Http => play_http(site, steps),
            FrontEnd::Syslog => untold += play_syslog(site, steps),
        }
    }

    let pushed_out = queues.iter().map(|(_, end)| end.overflow).sum::<u64>();
    let expected = [before[0] + pushed_out, before[1] + pushed_out + untold];
    eventually(&format!("drops of {expected:?} with {front_end:?}"), || {
        [site.metric(&overflow), site.metric(DROPPED)] == expected
    });
    for ((name, policy), end) in queues {
        assert_eq!(
            http.counts(name),
            [end.ready.len() as u64, policy.has_leased.into(), policy.has_delayed.into()],
            "{name}"
        );
        assert_eq!(end.ready, http.drain(name), "{name}");
        http.call(&format!("DELETE /v1/queues/{name}/messages"), &[], "").ok();
    }
}

fn play_confirmed(site: &Site, protocol: QueueProtocol, steps: &Steps) {
    let (mut requests, mut replies, mut selected) = (Vec::new(), String::new(), "");
    for &(queue, step) in steps {
        if std::mem::replace(&mut selected, queue) != queue {
            let (request, reply) = protocol.select(queue);
            requests.extend(request.bytes());
            replies += reply;
        }
        requests.extend(match (step, protocol) {
            (Step::Send(body, _), _) => protocol.send_request(queue, body.as_bytes()),
            (_, QueueProtocol::TinyMq) => tinymq::get("L1", queue).into(),
            (_, QueueProtocol::Queued) => "DEQUE\n".into(),
            _ => "POP\r\n".into(),
        });
        replies += &match protocol {
            QueueProtocol::TinyMq => tinymq_reply(step),
            QueueProtocol::Queued => queued_reply(step),
            _ => lineup_reply(step),
        };
    }
    site.connect(protocol.listener()).send(requests).expect(replies);
}

fn tinymq_reply(step: &Step) -> String {
    let (status, text) = match step {
        Step::Send(_, Verdict::Accepted) => ("OK", ""),
        Step::Send(_, Verdict::Full) => ("FAIL", "queue is full"),
        Step::Send(_, Verdict::TooLarge) => ("FAIL", "too large data length"),
        Step::Take(Some(body)) => ("OK", &**body),
        Step::Take(None) => ("FAIL", "Timeout"),
    };
    format!("REP 1.0 {status} {}\r\n{text}", text.len())
}

fn queued_reply(step: &Step) -> String {
    match step {
        Step::Send(_, Verdict::Accepted) => "OK\n".to_owned(),
        Step::Send(_, Verdict::Full) => format!("ERROR {}\n", queued::base64("queue is full")),
        Step::Send(_, Verdict::TooLarge) => {
            format!("ERROR {}\n", queued::base64("message is too large"))
        }
        Step::Take(Some(body)) => format!("ITEM {}\n", queued::base64(body)),
        Step::Take(None) => queued::EMPTY.to_owned(),
    }
}

fn lineup_reply(step: &Step) -> String {
    match step {
        Step::Send(_, Verdict::Accepted) => "+OK\r\n".to_owned(),
        Step::Send(_, Verdict::Full) => "-Out of memory\r\n".to_owned(),
        Step::Send(_, Verdict::TooLarge) => "-MESSAGE_SIZE_INVALID\r\n".to_owned(),
        Step::Take(Some(body)) => String::from_utf8(lineup::popped(body)).unwrap(),
        Step::Take(None) => "-NO_MESSAGES\r\n".to_owned(),
    }
}

/// A refusal ends the connection, so the script goes on with a new one.
fn play_msglite(site: &Site, steps: &Steps) {
    let is_refused = |step: &Step| matches!(step, Step::Send(_, Verdict::TooLarge));
    for steps in steps.split_inclusive(|(_, step)| is_refused(step)) {
        let requests = steps.iter().flat_map(|(queue, step)| match step {
            Step::Send(body, _) => msglite::message(3600, queue, body),
            Step::Take(_) => format!("< 0 {queue}\r\n").into(),
        });
        let mut client = site.msglite();
        client.send(Vec::from_iter(requests.chain(*b".\r\n")));
        for (queue, step) in steps {
            match step {
                Step::Take(Some(body)) => _ = client.expect_delivery(queue, body),
                Step::Take(None) => _ = client.expect("*\r\n"),
                refused if is_refused(refused) => _ = client.expect("- message is too large\r\n"),
                Step::Send(..) => {}
            }
        }
        client.expect_closed();
    }
}

fn play_http(site: &Site, steps: &Steps) {
    let requests = steps.iter().flat_map(|(queue, step)| match step {
        Step::Send(body, _) => request(&format!("POST /v1/queues/{queue}/messages"), &[], body),
        Step::Take(_) => request(&format!("POST /v1/queues/{queue}/take"), &[], ""),
    });
    let mut http = site.http();
    http.send(Vec::from_iter(requests));
    for (_, step) in steps {
        match step {
            Step::Send(_, Verdict::Accepted) => _ = http.answer().ok(),
            Step::Send(_, Verdict::Full) => _ = http.answer().fails(429, "queue is full"),
            Step::Send(_, Verdict::TooLarge) => _ = http.answer().fails(413, "too large"),
            Step::Take(body) => assert_eq!(bodies(&http.answer().messages()), body.as_slice()),
        }
    }
}

/// Takes go over HTTP. Returns how many records were refused, which syslog counts as dropped.
fn play_syslog(site: &Site, steps: &Steps) -> u64 {
    let mut refused = 0;
    for run in steps.chunk_by(|a, b| matches!((a.1, b.1), (Step::Send(..), Step::Send(..)))) {
        let mut records = String::new();
        for (_, step) in run {
            if let Step::Send(body, verdict) = step {
                records += &format!("{body}\n");
                refused += u64::from(*verdict == Verdict::TooLarge);
            }
        }
        if records.is_empty() {
            play_http(site, run);
        } else {
            site.connect("syslog").send(records).half_close().expect_closed();
        }
    }
    refused
}

#[test]
fn on_the_plain_path() {
    check(&[], 12);
}

#[test]
fn with_a_script() {
    check(&[Script], 12);
}

#[test]
fn with_a_route() {
    check(&[Copies], 12);
}

#[test]
fn with_tracing() {
    check(&[Tracing], 6);
}

#[test]
fn with_a_data_directory() {
    check(&[Disk], 6);
}

#[test]
fn with_all_of_those() {
    check(&[Script, Copies, Tracing, Disk], 6);
}

#[test]
#[ignore = "needs nats-server"]
fn in_a_cluster() {
    check(&[Cluster], 3);
    check(&[Cluster, Script, Copies], 3);
}
