//! A message meets the same rules on every path.
//!
//! Each random script of sends and takes is played through every front end, one request at a time and
//! pipelined. Every reply, a tail, the queues' contents and the counts of drops must be those of one model.

mod model;
mod players;

use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::support::Feature::{Cluster, Copies, Disk, Script, Tracing};
use crate::support::wire::QueueProtocol;
use crate::support::{Feature, Setup, Site, eventually};
use model::{End, Policy, Step, Verdict};
use players::Steps;

const DROPPED: &str = "quintet_messages_dropped_total";

#[derive(Clone, Copy, Debug)]
enum FrontEnd {
    Wire(QueueProtocol),
    Http,
    /// Each send has headers and an idempotency key, and is made twice.
    KeyedHttp,
    Http2,
    Otlp,
    Loki,
    Forward,
    Redis,
    Syslog,
    Sqs,
}

impl FrontEnd {
    const OTHERS: [Self; 9] = [
        Self::Http,
        Self::KeyedHttp,
        Self::Http2,
        Self::Otlp,
        Self::Loki,
        Self::Forward,
        Self::Redis,
        Self::Syslog,
        Self::Sqs,
    ];

    /// Whether a send to a full queue waits, instead of being refused at once.
    fn waits(self) -> bool {
        matches!(
            self,
            Self::Syslog
                | Self::Otlp
                | Self::Loki
                | Self::Forward
                | Self::Redis
                | Self::Wire(QueueProtocol::Msglite)
        )
    }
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
            &(first.table("first*")
                + &first.table("syslog")
                + &first.table("logs")
                + &second.table("second*")),
        );
        let wires = QueueProtocol::ALL.map(FrontEnd::Wire);
        for front_end in wires.into_iter().chain(FrontEnd::OTHERS) {
            let (mut steps, mut ends) = script.predict();
            if let FrontEnd::Forward = front_end {
                let sent = steps.iter_mut().filter_map(|(_, step)| match step {
                    Step::Send(body, _) => Some(body),
                    Step::Take(body) => body.as_mut(),
                });
                sent.chain(ends.iter_mut().flat_map(|end| &mut end.ready)).for_each(make_json);
            }
            for window in [1, usize::MAX] {
                // These listeners have one queue each.
                let names = match front_end {
                    FrontEnd::Forward => vec!["logs".to_owned()],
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

/// Keeps its length. A body of one byte is a digit already.
fn make_json(body: &mut String) {
    if let Some(length) = body.len().checked_sub(2) {
        *body = format!("{:?}", &body[..length]);
    }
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
    let steps =
        Vec::from_iter(steps.iter().copied().filter(|(_, step)| {
            !(front_end.waits() && matches!(step, Step::Send(_, Verdict::Full)))
        }));
    let mut tail = site.tail(queues[0].0.0, "");
    let mut untold = 0;
    for steps in steps.chunks(window) {
        match front_end {
            FrontEnd::Wire(QueueProtocol::Msglite) => players::msglite(site, steps),
            FrontEnd::Wire(protocol) => players::confirmed(site, protocol, steps),
            FrontEnd::Http => players::http(site, steps),
            FrontEnd::KeyedHttp => players::keyed_http(site, steps),
            FrontEnd::Http2 => players::http2(site, steps),
            FrontEnd::Otlp => players::otlp(site, steps),
            FrontEnd::Loki => players::loki(site, steps),
            FrontEnd::Forward => untold += players::forward(site, steps),
            FrontEnd::Redis => players::redis(site, steps),
            FrontEnd::Sqs => players::sqs(site, steps),
            FrontEnd::Syslog => untold += players::syslog(site, steps),
        }
    }
    for (queue, step) in &steps {
        if let (true, Step::Send(body, Verdict::Accepted)) = (queue == queues[0].0.0, step) {
            assert_eq!(tail.event(), format!("data: {body}"), "the tail, with {front_end:?}");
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

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn through_any_replica() {
        check(&[Cluster], 3);
        check(&[Cluster, Script, Copies], 3);
    }
}
