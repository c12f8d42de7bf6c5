//! `take`, and the `query` that a worker answers.

use std::fs;

use super::{Restartable, configured, fails, output, shell};
use crate::support::{Broker, eventually, takes_at_least};

#[test]
fn it_prints_and_acknowledges_no_more_than_it_is_asked_to() {
    let broker = Broker::start("");
    broker.http().put("q", "a\nb\nc\nd");
    assert_eq!(output(&broker, "quintet take q"), "a\n");
    assert_eq!(output(&broker, "quintet take q --max 2"), "b\nc\n");
    assert_eq!(broker.http().counts("q"), [1, 0, 0]);
    assert_eq!(output(&broker, "quintet take q --max 5"), "d\n");
    takes_at_least(200, || {
        assert_eq!(fails(shell(&broker, "quintet take q --wait 200ms"), 3, ""), "");
    });
}

#[test]
fn bytes_that_are_not_text_survive() {
    let broker = Broker::start("");
    output(&broker, r"quintet send q $'\xff\e'");
    assert!(output(&broker, "quintet peek q --json").contains(r#""body_base64":"/xs=""#));
    assert_eq!(output(&broker, "quintet take q | od -An -tx1"), " ff 1b 0a\n");
}

#[test]
fn what_cannot_be_printed_stays_queued() {
    let broker = Broker::start("");
    broker.http().put("q", &format!("{}\nnext", "x".repeat(500_000)));
    fails(shell(&broker, "quintet take q > /dev/full"), 1, "cannot write");
    assert_eq!(output(&broker, "quintet take q --follow | head -c 3"), "xxx");
    assert_eq!(broker.http().counts("q"), [2, 0, 0]);
}

#[test]
fn a_command_gets_the_body_and_the_name_as_data() {
    let broker = Broker::start("");
    let script = r#"name='$(touch a);/"q"'
        quintet send "$name" '`touch b`'
        quintet take "$name" --exec 'cat; echo " $QUINTET_QUEUE $QUINTET_ATTEMPTS"'
        ls"#;
    assert_eq!(output(&broker, script), "`touch b` $(touch a);/\"q\" 1\n");
}

#[test]
fn a_failing_command_uses_up_the_attempts() {
    let broker = configured("[[queue]]\nmatch = 'q'\nmax_attempts = 2\ndead_letter = 'dead'");
    broker.http().put("q", "bad\ngood");
    let worker = "quintet take q --max 3 --wait 15s --retry-delay 50ms --exec 'grep -q good'";
    fails(shell(&broker, worker), 1, "failed for 2 of 3");
    broker.await_depth("dead", 1);
    assert_eq!(broker.http().drain("dead"), ["bad"]);
    assert_eq!(broker.http().counts("q"), [0, 0, 0]);
}

#[test]
fn a_mistyped_command_stops_the_worker() {
    let broker = Broker::start("");
    broker.http().put("q", "a\nb");
    let worker = "quintet take q --follow --retry-delay 1h --exec ./missing";
    fails(shell(&broker, worker), 1, "cannot run the command");
    assert_eq!(broker.http().counts("q"), [1, 0, 1]);
}

#[test]
fn the_lease_lasts_as_long_as_the_command() {
    let broker = Broker::start("");
    broker.http().put("q", "slow");
    let command = "until [ -e finish ] || ! kill -0 $PPID; do sleep 0.05; done";
    let mut worker =
        shell(&broker, &format!("exec quintet take q --lease 2s --exec '{command}'")).spawn();
    eventually("the lease", || broker.http().counts("q") == [0, 1, 0]);
    assert!(broker.http().take("q", "wait=5s").is_empty());
    fs::write(worker.path("finish"), "").unwrap();
    assert!(worker.wait().status.success());
    assert_eq!(broker.http().counts("q"), [0, 0, 0]);
}

#[test]
fn a_follower_rides_out_a_restart() {
    let mut broker = Restartable::on("127.0.0.3");
    assert!(broker.shell("quintet send q before").run().status.success());
    let mut worker = broker.shell("exec quintet take q --follow --max 2").spawn();
    eventually("the message to go", || broker.shell("quintet peek q").run().stdout.is_empty());
    broker.stop();
    eventually("the worker to notice", || worker.log().contains("retrying"));
    broker.start();
    assert!(broker.shell("quintet send q after").run().status.success());
    assert_eq!(worker.wait().stdout, "before\nafter\n");
}

#[test]
fn a_worker_answers_queries() {
    let broker = Broker::start("");
    let reply = r#"quintet send -- "$QUINTET_REPLY_TO" "$(tr a-z A-Z)""#;
    let _worker = shell(&broker, &format!("exec quintet take shout -f --exec '{reply}'")).spawn();
    assert_eq!(output(&broker, "quintet query shout hello"), "HELLO\n");
    assert_eq!(output(&broker, "printf 'a\nb' | quintet query shout"), "A\nB\n");
    fails(shell(&broker, "quintet query nobody hello --wait 50ms"), 3, "no reply");
}
