//! The rules that all the protocols share.

use std::thread;
use std::time::Duration;

use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::{Dialect, ENTER, LOGIN, PUBLISH};
use crate::support::wire::{QueueProtocol, lineup, msglite, queued, tinymq};
use crate::support::{GOD_TOKEN, Site};

const MAX_BODY: usize = 1 << 20;
const NOTHING: &[&str] = &[];

dialogues! {
    requests_may_arrive_a_byte_at_a_time,
    a_thousand_requests_in_one_write_are_answered_in_order,
    a_client_that_half_closes_gets_its_replies,
    whole_requests_are_carried_out_after_a_close,
    a_request_cut_short_by_a_close_is_not_carried_out,
    a_half_close_ends_a_wait_at_once,
    after_a_half_close_waits_take_what_is_there_and_do_not_block,
    a_consumer_that_leaves_while_waiting_takes_nothing,
    tinymq_takes_what_people_type,
    queued_takes_what_people_type,
    lineup_takes_what_people_type,
    msglite_takes_what_people_type,
    bodies_are_opaque,
    a_body_may_be_one_mebibyte,
    the_error_for_a_larger_body_is_not_lost_to_a_reset,
    a_huge_length_is_refused_before_any_body_arrives,
    names_are_up_to_255_bytes_of_utf8,
    other_names_are_refused,
    a_command_line_may_be_nearly_4_kib,
    an_endless_command_line_is_refused,
    an_http_request_is_closed_and_not_run,
}

/// Requests to one listener and the replies they get.
struct Script {
    listener: &'static str,
    requests: Vec<u8>,
    replies: Vec<u8>,
}

impl Script {
    /// Every round has its own body, and the rounds move between destinations, so replies that
    /// come out of order do not match.
    fn new(
        listener: &'static str,
        rounds: usize,
        round: impl Fn(&str, &str) -> (Vec<u8>, Vec<u8>),
    ) -> Self {
        let (requests, replies): (Vec<_>, Vec<_>) =
            (0..rounds).map(|n| round(&format!("q{}", n % 3), &format!("{n:04}"))).unzip();
        Self { listener, requests: requests.concat(), replies: replies.concat() }
    }
}

/// A script for each protocol and dialect.
fn scripts(rounds: usize) -> Vec<Script> {
    let mut scripts = vec![
        Script::new("tinymq", rounds, |queue, body| {
            let requests = format!("PUT 1.0 L1 4 {queue}\r\n{body}GET 1.0 L1 0 {queue}\r\n");
            let replies = format!("REP 1.0 OK 0\r\nREP 1.0 OK 4\r\n{body}");
            (requests.into(), replies.into())
        }),
        Script::new("queued", rounds, |queue, body| {
            let body = queued::base64(body);
            let requests = format!("USE {queue}\r\nENQUE {body}\r\nDEQUE\r\n");
            (requests.into(), format!("OK\nOK\nITEM {body}\n").into())
        }),
        Script::new("lineup", rounds, |queue, body| {
            let requests = format!("USE {queue}\r\nPUSH 1 4\r\n{body}\r\nPING\r\nPOP\r\n");
            let replies = format!("+OK\r\n+OK\r\n+PONG\r\n$4\r\n{body}\r\n");
            (requests.into(), replies.into())
        }),
        Script::new("msglite", rounds, |queue, body| {
            let message = format!("> 4 60 {queue}\r\n{body}\r\n");
            (format!("{message}< 0 {queue}\r\n").into(), message.into())
        }),
    ];
    for dialect in Dialect::BOTH {
        let mut monkey = Script::new("minimonkey", rounds, |room, body| {
            let requests = [dialect.frame(ENTER, room), dialect.frame(PUBLISH, body)];
            let replies = [dialect.success("enter"), dialect.success("publish")];
            (requests.concat(), replies.concat())
        });
        monkey.requests = [dialect.frame(LOGIN, GOD_TOKEN), monkey.requests].concat();
        monkey.replies = [dialect.success("login"), monkey.replies].concat();
        scripts.push(monkey);
    }
    scripts
}

fn requests_may_arrive_a_byte_at_a_time(site: &Site) {
    for script in scripts(1) {
        let mut client = site.connect(script.listener);
        for byte in script.requests {
            client.send([byte]);
            // Without a pause the broker would find several bytes in one read.
            thread::sleep(Duration::from_millis(1));
        }
        client.expect(script.replies);
    }
}

fn a_thousand_requests_in_one_write_are_answered_in_order(site: &Site) {
    for script in scripts(500) {
        let mut client = site.connect(script.listener);
        client.send(script.requests).expect(script.replies);
    }
}

fn a_client_that_half_closes_gets_its_replies(site: &Site) {
    for script in scripts(50) {
        let mut client = site.connect(script.listener);
        client.send(script.requests).half_close();
        client.expect(script.replies).expect_closed();
    }
}

fn whole_requests_are_carried_out_after_a_close(site: &Site) {
    let bodies: Vec<_> = (0..100).map(|n| format!("job {n}")).collect();
    for protocol in QueueProtocol::ALL {
        let queue = protocol.listener();
        let mut requests = protocol.select(queue).0.into_bytes();
        for body in &bodies {
            requests.extend(protocol.send_request(queue, body.as_bytes()));
        }
        site.connect(protocol.listener()).send(requests);
        site.await_depth(queue, 100);
        protocol.expect_contents(site, queue, &bodies);
    }

    let mut subscriber = site.subscriber("news");
    let frames = [(LOGIN, GOD_TOKEN), (ENTER, "news"), (PUBLISH, "bye")];
    let frames = frames.map(|(code, payload)| LittleEndian.frame(code, payload));
    site.connect("minimonkey").send(frames.concat());
    subscriber.expect_delivery("news", "bye");
}

fn a_request_cut_short_by_a_close_is_not_carried_out(site: &Site) {
    for protocol in QueueProtocol::ALL {
        let request = protocol.send_request("default", b"twelve bytes");
        let mut client = site.connect(protocol.listener());
        client.send(&request[..request.len() - 5]).half_close();
        client.read_until_cut_off();
        protocol.expect_contents(site, "default", NOTHING);
    }
}

fn a_half_close_ends_a_wait_at_once(site: &Site) {
    let mut reader = site.tinymq();
    reader.send("GET 1.0 T3600000 0 jobs\r\n");
    let mut taker = site.msglite();
    taker.ready("jobs");
    site.await_waiters("jobs", 2);

    reader.half_close().expect("REP 1.0 FAIL 7\r\nTimeout");
    reader.expect_closed();
    taker.half_close().expect("*\r\n").expect_closed();
}

fn after_a_half_close_waits_take_what_is_there_and_do_not_block(site: &Site) {
    QueueProtocol::Lineup.send(site, "jobs", &["one"]);
    let mut reader = site.tinymq();
    reader.send("GET 1.0 T3600000 0 jobs\r\n".repeat(3));
    reader.half_close().expect("REP 1.0 OK 3\r\none");
    reader.expect("REP 1.0 FAIL 7\r\nTimeout".repeat(2));
    reader.expect_closed();

    QueueProtocol::Lineup.send(site, "jobs", &["two"]);
    let mut taker = site.msglite();
    taker.send("< 3600 other jobs\r\n".repeat(3)).half_close();
    taker.expect_delivery("jobs", "two");
    taker.expect("*\r\n*\r\n").expect_closed();
}

fn a_consumer_that_leaves_while_waiting_takes_nothing(site: &Site) {
    let mut reader = site.tinymq();
    reader.send("GET 1.0 T3600000 0 jobs\r\n");
    let mut taker = site.msglite();
    taker.ready("other jobs");
    site.await_waiters("jobs", 2);

    drop((reader, taker));
    site.await_waiters("jobs", 0);
    QueueProtocol::Lineup.send(site, "jobs", &["kept"]);
    QueueProtocol::Lineup.expect_contents(site, "jobs", &["kept"]);
}

fn tinymq_takes_what_people_type(site: &Site) {
    site.tinymq()
        .send("\u{feff}put  1.0   L1  2  jobs  \nhi\n\r\n\nGet 1.0 L1 0 jobs\n")
        .expect("REP 1.0 OK 0\r\nREP 1.0 OK 2\r\nhi");
}

fn queued_takes_what_people_type(site: &Site) {
    site.queued()
        .send("\u{feff}use   jobs \r\n\n\r\nEnque  aGk=  \nsize \nUSE jobs\ndeque  \r\n")
        .expect("OK\nOK\nSIZE 1\nOK\nITEM aGk=\n");
}

fn lineup_takes_what_people_type(site: &Site) {
    site.lineup()
        .send("\u{feff}ping\n\n\r\npush  7   2 \nhi\n\nPop  \n")
        .expect("+PONG\r\n+OK\r\n$2\r\nhi\r\n");
}

fn msglite_takes_what_people_type(site: &Site) {
    site.msglite()
        .send("\u{feff}>  2   60  jobs  \nhi\n\n\r\n<  0  other   jobs \n")
        .expect("> 2 60 jobs\r\nhi\r\n");
}

fn bodies_are_opaque(site: &Site) {
    let every_byte: Vec<u8> = (0..=255).collect();
    let bodies: [&[u8]; 7] = [
        &every_byte,
        b"",
        b"  blanks  ",
        b"\r\n",
        b"ends with a return\r",
        b"\xEF\xBB\xBFmarked",
        b"POP\r\n.\r\nGET / HTTP/1.1\r\n",
    ];
    for protocol in QueueProtocol::ALL {
        protocol.send(site, "jobs", &bodies);
        protocol.expect_contents(site, "jobs", &bodies);
    }

    let mut subscriber = site.subscriber("news");
    let mut publisher = site.god_in("news");
    for body in bodies {
        publisher.ok(PUBLISH, body);
        subscriber.expect_delivery("news", body);
    }
}

fn a_body_may_be_one_mebibyte(site: &Site) {
    let bodies = [vec![b'x'; MAX_BODY]];
    for protocol in QueueProtocol::ALL {
        protocol.send(site, "jobs", &bodies);
        protocol.expect_contents(site, "jobs", &bodies);
    }
}

/// The client writes the whole body before it reads, so a hasty close would be a reset.
fn the_error_for_a_larger_body_is_not_lost_to_a_reset(site: &Site) {
    let body = vec![b'x'; MAX_BODY + 1];

    let mut client = site.tinymq();
    client.send(tinymq::put("L1", "default", &body));
    client.expect_failure("too large data length");
    client.expect_closed();

    let mut client = site.lineup();
    client.send(lineup::push(1, &body));
    client.expect("-MESSAGE_SIZE_INVALID\r\n").expect_closed();

    let mut client = site.msglite();
    client.send(msglite::message(60, "default", &body));
    client.expect_error();

    let mut client = site.queued();
    client.send(queued::enque(&body));
    client.expect_error();
    client.expect_size(0);
}

fn a_huge_length_is_refused_before_any_body_arrives(site: &Site) {
    let mut client = site.tinymq();
    client.send("PUT 1.0 L1 999999999999 jobs\r\n");
    client.expect_failure("too large data length");
    client.expect_closed();

    let mut client = site.lineup();
    client.send("PUSH 1 999999999999\r\n");
    client.expect("-MESSAGE_SIZE_INVALID\r\n").expect_closed();

    let mut client = site.msglite();
    client.send("> 999999999999 60 jobs\r\n");
    client.expect_error();
}

fn names_are_up_to_255_bytes_of_utf8(site: &Site) {
    for name in ["x", "größe/日本", &"n".repeat(255)] {
        for protocol in QueueProtocol::ALL {
            protocol.send(site, name, &["hi"]);
            protocol.expect_contents(site, name, &["hi"]);
        }
        let mut subscriber = site.subscriber(name);
        site.god_in(name).ok(PUBLISH, "hi");
        subscriber.expect_delivery(name, "hi");
    }
}

fn other_names_are_refused(site: &Site) {
    let (long, long_in_bytes) = ("n".repeat(256), "é".repeat(128));
    let names: [&[u8]; 6] =
        [long.as_bytes(), long_in_bytes.as_bytes(), b"a\x00b", b"a\x1bb", b"a\x7fb", b"a\xffb"];
    for name in names {
        let line = |start: &str| [start.as_bytes(), name, b"\r\n"].concat();

        let mut client = site.tinymq();
        client.send(line("PUT 1.0 L1 0 "));
        client.reply().unwrap_err();

        let mut client = site.queued();
        client.send(line("USE "));
        client.expect_error();

        let mut client = site.lineup();
        client.send(line("USE "));
        client.expect_error(if name.len() > 255 {
            "too long name"
        } else {
            "name is not UTF-8 or has a control character"
        });
        client.ping();

        let mut client = site.msglite();
        client.send(line("> 0 60 "));
        client.expect_error();

        site.god_in("news").fails(ENTER, name);
    }
}

fn a_command_line_may_be_nearly_4_kib(site: &Site) {
    let blanks = " ".repeat(4000);
    site.tinymq().send(format!("PUT 1.0{blanks}L1 0 jobs\r\n")).expect(tinymq::OK);
    site.lineup().send(format!("PING{blanks}\r\n")).expect("+PONG\r\n");
    site.msglite().send(format!("< 0{blanks}other\r\n")).expect("*\r\n");
}

fn an_endless_command_line_is_refused(site: &Site) {
    let filler = "x".repeat(5000);

    let mut client = site.tinymq();
    client.send(format!("PUT 1.0 L1 0 {filler}"));
    client.reply().unwrap_err();
    client.expect_closed();

    let mut client = site.lineup();
    client.send(format!("USE {filler}"));
    client.expect_error("INVALID_COMMAND");

    let mut client = site.msglite();
    client.send(format!("< 0 {filler}"));
    client.expect_error();

    let mut client = site.queued();
    client.send("ENQUE ").send("x".repeat(MAX_BODY / 3 * 4));
    client.send(&filler);
    client.expect_error();
}

fn an_http_request_is_closed_and_not_run(site: &Site) {
    for start in ["POST / HTTP/1.1", "GET /a?b HTTP/1.1", "PUT /x HTTP/1.0"] {
        let head = format!("{start}\r\nHost: localhost\r\n\r\n");
        for protocol in QueueProtocol::ALL {
            let command = protocol.send_request("default", b"smuggled");
            let mut client = site.connect(protocol.listener());
            client.send([head.as_bytes(), &command].concat());
            client.read_until_cut_off();
            protocol.expect_contents(site, "default", NOTHING);
        }
        site.connect("minimonkey").send(head).read_until_cut_off();
    }
}
