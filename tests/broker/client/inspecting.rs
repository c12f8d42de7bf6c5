//! `queues`, `peek`, `purge`, rooms, help and completions.

use serde_json::{Value, json};

use super::{configured, fails, output, shell};
use crate::support::{Broker, Launch};

#[test]
fn queues_are_listed_peeked_at_and_purged() {
    let broker = Broker::start("");
    output(
        &broker,
        "seq 3 | quintet send 'a/b %?é'; quintet send $'z\\xe2\\x80\\xae' x --delay 1h",
    );
    let table = output(&broker, "quintet queues");
    let rows: Vec<_> = table.lines().collect();
    assert!(rows[0].starts_with("DEPTH  LEASED  DELAYED") && rows.len() == 3, "{table}");
    assert!(rows[1].starts_with("    3       0        0") && rows[1].ends_with("  a/b %?é"));
    assert!(rows[2].starts_with("    0       0        1") && rows[2].ends_with(r"z\u{202e}"));

    assert_eq!(output(&broker, "quintet peek 'a/b %?é' --max 2"), "1\n2\n");
    assert_eq!(output(&broker, "quintet purge 'a/b %?é'"), "purged 3\n");
    fails(shell(&broker, "quintet peek 'a/b %?é'"), 3, "");
}

#[test]
fn the_list_goes_past_one_page() {
    let broker = Broker::start("");
    let mut http = broker.http();
    http.put("other", "x");
    (0..1001).for_each(|number| http.put(&format!("q{number:04}"), "x"));
    let rows: Vec<Value> =
        serde_json::from_str(&output(&broker, "quintet queues q --json")).unwrap();
    assert_eq!(rows.len(), 1001);
    assert_eq!([&rows[1000]["name"], &rows[1000]["depth"]], [&json!("q1000"), &json!(1)]);
}

#[test]
#[ignore = "needs script"]
fn a_body_cannot_steer_a_terminal() {
    let broker = Broker::start("");
    output(&broker, r"quintet send q $'\e[2Ja\rb\xff'");
    let screen = output(&broker, "script -qec 'quintet peek q' /dev/null");
    assert_eq!(screen.trim_end(), r"\u{1b}[2Ja\rb\xff");
}

#[test]
fn a_subscriber_prints_what_is_published() {
    let broker =
        configured("[[user]]\nname = 'anonymous'\nsend = ['room:*']\nreceive = ['room:*']");
    let mut subscriber = shell(&broker, "exec quintet subscribe news --max 5").spawn();
    broker.await_metric("quintet_room_subscribers", 1);
    let script = r"quintet publish news $' a\n\nb'; quintet publish news $'c\r'
        quintet publish news ''; seq 2 | quintet publish news";
    output(&broker, script);
    let exit = subscriber.wait();
    assert!(exit.status.success(), "{exit:?}");
    assert_eq!(exit.stdout, " a\n\nb\nc\r\n\n1\n2\n");
}

#[test]
fn help_has_examples_and_never_the_token() {
    for command in "send take publish subscribe query queues peek purge completions".split(' ') {
        let help = Launch::quintet(command).arg("--help").env("QUINTET_TOKEN", "s3cret").run();
        assert!(help.stdout.contains("Examples:") && !help.stdout.contains("s3cret"), "{help:?}");
    }
}

#[test]
fn every_shell_has_completions() {
    for name in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let exit = Launch::quintet("completions").arg(name).run();
        assert!(exit.status.success() && exit.stdout.contains("retry-delay"), "{exit:?}");
    }
}
