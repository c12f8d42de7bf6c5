//! Plays the steps of a script through one front end, and expects the model's answers.

use prost::Message;
use serde_json::{Value, json};

use super::model::{Step, Verdict};
use crate::support::Site;
use crate::support::otlp::export;
use crate::support::wire::http::{bodies, request};
use crate::support::wire::http2::{Connection, run};
use crate::support::wire::{QueueProtocol, forward, lineup, msglite, queued, sqs, tinymq};

/// The steps of a script, each with the name of its queue.
pub type Steps<'a> = [(&'a str, &'a Step)];

pub fn confirmed(site: &Site, protocol: QueueProtocol, steps: &Steps) {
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
pub fn msglite(site: &Site, steps: &Steps) {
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

pub fn http(site: &Site, steps: &Steps) {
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
pub fn syslog(site: &Site, steps: &Steps) -> u64 {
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
            http(site, run);
        } else {
            site.connect("syslog").send(records).half_close().expect_closed();
        }
    }
    refused
}

impl Verdict {
    fn status(&self) -> u16 {
        match self {
            Self::Accepted => 200,
            Self::Full => 429,
            Self::TooLarge => 413,
        }
    }
}

/// A repeat gets the same answer, and neither adds a message nor pushes one out.
pub fn keyed_http(site: &Site, steps: &Steps) {
    let requests = steps.iter().flat_map(|(queue, step)| match step {
        Step::Send(body, _) => {
            let line = format!("POST /v1/queues/{queue}/messages?header.copy={body}");
            request(&line, &[&format!("Idempotency-Key: {body}")], body).repeat(2)
        }
        Step::Take(_) => request(&format!("POST /v1/queues/{queue}/take"), &[], ""),
    });
    let mut http = site.http();
    http.send(Vec::from_iter(requests));
    for (_, step) in steps {
        match step {
            Step::Send(_, verdict) => {
                let [first, repeat] = [(); 2].map(|()| http.answer());
                assert_eq!((first.status, &first.json), (verdict.status(), &repeat.json));
            }
            Step::Take(body) => {
                let taken = http.answer().messages();
                assert_eq!(bodies(&taken), body.as_slice());
                assert_eq!(taken.first().map(|message| &message.headers["copy"]), body.as_ref());
            }
        }
    }
}

/// Streams have no order, so each request waits for the one before.
pub fn http2(site: &Site, steps: &Steps) {
    run(async {
        let connection = Connection::open(site, "http", 65_535).await;
        for (queue, step) in steps {
            match step {
                Step::Send(body, verdict) => {
                    let line = format!("POST /v1/queues/{queue}/messages");
                    assert_eq!(connection.call(&line, &[], body.clone()).await.0, verdict.status());
                }
                Step::Take(body) => {
                    let line = format!("POST /v1/queues/{queue}/take");
                    let answer: Value = connection.call(&line, &[], "").await.1.parse().unwrap();
                    assert_eq!(answer["messages"][0]["body"].as_str(), body.as_deref());
                }
            }
        }
    });
}

/// Takes go over HTTP.
pub fn otlp(site: &Site, steps: &Steps) {
    let requests = steps.iter().flat_map(|(queue, step)| match step {
        Step::Send(body, _) => request(
            &format!("POST /v1/queues/{queue}/v1/logs"),
            &["Content-Type: application/x-protobuf"],
            export([body.clone()]).encode_to_vec(),
        ),
        Step::Take(_) => request(&format!("POST /v1/queues/{queue}/take"), &[], ""),
    });
    let mut http = site.http();
    http.send(Vec::from_iter(requests));
    for (_, step) in steps {
        let answer = http.answer();
        match step {
            // A partial success has a body, and a whole one has none.
            Step::Send(_, Verdict::Accepted) => {
                assert_eq!((answer.status, answer.bytes), (200, vec![]))
            }
            Step::Send(..) => assert!(String::from_utf8_lossy(&answer.bytes).contains("too large")),
            Step::Take(body) => assert_eq!(bodies(&answer.messages()), body.as_slice()),
        }
    }
}

pub fn redis(site: &Site, steps: &Steps) {
    let commands = steps.iter().map(|(queue, step)| match step {
        Step::Send(body, _) => format!("RPUSH {queue} {body}"),
        Step::Take(_) => format!("LPOP {queue}"),
    });
    let mut client = site.redis();
    client.say(&Vec::from_iter(commands).join(";"));
    for (_, step) in steps {
        let reply = client.value();
        match step {
            Step::Send(_, Verdict::Accepted) => assert!(reply.starts_with(':'), "{reply}"),
            Step::Send(..) => {
                assert!(reply.starts_with('-') && reply.contains("too large"), "{reply}")
            }
            Step::Take(Some(body)) => assert_eq!(reply, format!("${} {body}", body.len())),
            Step::Take(None) => assert_eq!(reply, "$-1"),
        }
    }
}

/// Takes go over HTTP.
pub fn loki(site: &Site, steps: &Steps) {
    let requests = steps.iter().flat_map(|(queue, step)| match step {
        Step::Send(body, _) => request(
            &format!("POST /v1/queues/{queue}/loki/api/v1/push"),
            &["Content-Type: application/json"],
            json!({ "streams": [{ "values": [["1", body]] }] }).to_string(),
        ),
        Step::Take(_) => request(&format!("POST /v1/queues/{queue}/take"), &[], ""),
    });
    let mut http = site.http();
    http.send(Vec::from_iter(requests));
    for (_, step) in steps {
        let answer = http.answer();
        match step {
            Step::Send(_, Verdict::Accepted) => assert_eq!(answer.status, 204),
            Step::Send(..) => assert!(String::from_utf8_lossy(&answer.bytes).contains("too large")),
            Step::Take(body) => assert_eq!(bodies(&answer.messages()), body.as_slice()),
        }
    }
}

/// Takes go over HTTP. Returns how many records were refused, which count as dropped.
pub fn forward(site: &Site, steps: &Steps) -> u64 {
    let mut refused = 0;
    for batch in steps.chunk_by(|a, b| matches!((a.1, b.1), (Step::Send(..), Step::Send(..)))) {
        let mut frames = Vec::new();
        let mut acks = Vec::new();
        for (_, step) in batch {
            if let Step::Send(body, verdict) = step {
                let id = rand::random::<u64>().to_string();
                let record = body
                    .parse()
                    .map_or_else(|_| forward::text(body.trim_matches('"')), |digit| vec![digit]);
                let entry = forward::array(&[forward::time(), record]);
                frames.extend(forward::chunk(&id, &[entry]));
                acks.extend(forward::ack(&id));
                refused += u64::from(*verdict == Verdict::TooLarge);
            }
        }
        if frames.is_empty() {
            http(site, batch);
        } else {
            site.connect("forward").send(frames).expect(acks);
        }
    }
    refused
}

/// Sends that follow each other to one queue are a batch. A take is a receive and a delete.
pub fn sqs(site: &Site, steps: &Steps) {
    let mut http = site.http();
    for batch in
        steps.chunk_by(|a, b| a.0 == b.0 && matches!((a.1, b.1), (Step::Send(..), Step::Send(..))))
    {
        let queue = batch[0].0;
        if let Step::Take(body) = batch[0].1 {
            let received = http.sqs("ReceiveMessage", queue, json!({})).received();
            assert_eq!(sqs::each(&received, "Body"), body.as_slice());
            received.into_iter().for_each(|it| _ = http.sqs("DeleteMessage", queue, it).ok());
            continue;
        }
        let sends = batch.iter().filter_map(|(_, step)| match step {
            Step::Send(body, verdict) => Some((body, verdict)),
            Step::Take(_) => None,
        });
        let entries = sqs::entries(sends.clone().map(|(body, _)| json!({ "MessageBody": body })));
        let answer = http.sqs("SendMessageBatch", queue, entries).ok();
        for (at, (_, verdict)) in sends.enumerate() {
            let failure =
                answer["Failed"].as_array().unwrap().iter().find(|it| it["Id"] == *at.to_string());
            let expected = match verdict {
                Verdict::Accepted => None,
                Verdict::Full => Some("RequestThrottled"),
                Verdict::TooLarge => Some("InvalidParameterValue"),
            };
            assert_eq!(failure.and_then(|it| it["Code"].as_str()), expected, "{answer}");
        }
    }
}
