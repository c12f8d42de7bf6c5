//! What time and traffic do across a restart.

use std::io::{BufRead, BufReader, Write};
use std::thread;

use super::{Data, expect_all, number_of, send};
use crate::support::wire::http::bodies;
use crate::support::{eventually, takes_at_least};

#[test]
fn deadlines_and_delays_run_on() {
    let data = Data::new();
    takes_at_least(1000, || {
        let broker = data.start("");
        broker.http().post("/v1/queues/brief/messages?ttl=1s", "expires").ok();
        broker.http().post("/v1/queues/late/messages?delay=1s", "appears").ok();
        broker.kill();
        let broker = data.start("");
        assert_eq!(bodies(&broker.http().take("late", "wait=1h")), ["appears"]);
        assert_eq!(broker.http().drain("brief"), [""; 0]);
    });
}

#[test]
fn a_lease_from_before_a_crash_does_not_settle_a_later_one() {
    let data = Data::new();
    let broker = data.start("");
    broker.http().put("q", "job");
    let old = broker.http().take("q", "lease=1h");
    broker.kill();

    let broker = data.start("");
    let mut http = broker.http();
    let new = http.take("q", "lease=1h");
    assert_eq!(http.settle("q", "ack", &old), 0);
    assert_eq!(http.settle("q", "ack", &new), 1);
}

#[test]
fn a_clean_stop_under_takes_repeats_nothing_and_loses_nothing() {
    const MESSAGES: usize = 6000;
    for sync in ["always", "1h"] {
        let data = Data::new();
        let flags = format!("--sync {sync} --threads 2");
        let mut broker = data.start(&flags);
        send(&broker, "default", 0..MESSAGES);
        let mut taken = 0;
        for _ in 0..3 {
            let mut socket = BufReader::new(broker.connect("lineup").writer());
            let consumer = thread::spawn(move || {
                let mut numbers = Vec::new();
                while numbers.len() < MESSAGES / 4 && socket.get_mut().write_all(b"POP\r\n").is_ok()
                {
                    let mut reply = String::new();
                    let _ = (socket.read_line(&mut reply), socket.read_line(&mut reply));
                    let Some(body) = reply.strip_prefix("$1024\r\n") else { break };
                    numbers.push(number_of(body.trim_end().as_bytes()));
                }
                numbers
            });
            eventually("some takes", || broker.metric("quintet_messages_delivered_total") > 50);
            broker.stop();
            let numbers = consumer.join().unwrap();
            assert_eq!(numbers, Vec::from_iter(taken..taken + numbers.len()));
            taken += numbers.len();
            broker = data.start(&flags);
        }
        expect_all(&broker, "default", taken..MESSAGES);
    }
}

#[test]
fn messages_whose_reply_was_never_written_are_not_recorded_as_taken() {
    let data = Data::new();
    let broker = data.start("");
    // Far more than a socket holds.
    let large = vec![b'x'; 1_000_000];
    broker.lineup().push(1, &large);
    let mut stalled = broker.lineup();
    stalled.send("POP\r\n").expect("$1000000\r\n");
    broker.http().put("other", "this commit would carry the take");
    broker.kill();
    data.start("").lineup().expect_pop(&large);
}
