//! `quintet serve`: flags, environment variables, logs, failures at start, and signals.

use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::{DEBUG, LOGIN};
use crate::support::{Address, Broker, Client, GOD_TOKEN, Launch, Transport, eventually};

const ONE_LISTENER: &str = "serve --listen lineup=127.0.0.1:0";

#[test]
fn only_the_named_listeners_start() {
    let broker = Launch::quintet(ONE_LISTENER).start();
    assert_eq!(broker.listeners(), ["lineup"]);
    broker.lineup().ping();
}

#[test]
fn one_protocol_may_have_two_listeners() {
    let directory = TempDir::new().unwrap();
    let socket = directory.path().join("lineup");
    let broker = Launch::quintet("serve --listen")
        .arg(format!("lineup=unix:{}", socket.display()))
        .args("--listen lineup=127.0.0.1:0")
        .start();
    broker.lineup().push(1, "hi");
    Client::connect(&Address::Unix(socket)).send("POP\r\n").expect("$2\r\nhi\r\n");
}

#[test]
fn allow_dups_keeps_duplicates() {
    let by_flag = Launch::serve(Transport::Tcp).args("--allow-dups");
    let by_variable = Launch::serve(Transport::Tcp).env("QUINTET_ALLOW_DUPS", "true");
    for launch in [by_flag, by_variable] {
        let broker = launch.start();
        let mut client = broker.queued();
        client.enque("same");
        client.enque("same");
        for _ in 0..2 {
            assert!(client.has("same"));
            client.expect_deque("same");
        }
        assert!(!client.has("same"));
    }
}

#[test]
fn variables_stand_in_for_flags() {
    let broker = Launch::quintet("serve")
        .env("QUINTET_LISTEN", "lineup=127.0.0.1:0,ops=127.0.0.1:0")
        .env("QUINTET_LOG_FORMAT", "json")
        .env("QUINTET_MAX_MESSAGE", "1KiB")
        .start();
    assert_eq!(broker.listeners(), ["lineup", "ops"]);
    assert!(broker.process.log().starts_with('{'));
    broker.lineup().send("PUSH 1 1025\r\n").expect("-MESSAGE_SIZE_INVALID\r\n");
}

#[test]
fn an_empty_variable_counts_as_unset() {
    let launch =
        Launch::serve(Transport::Tcp).env("QUINTET_DATA_DIR", "").env("QUINTET_THREADS", "");
    assert!(!launch.start().metrics().contains("quintet_disk_"));
}

#[test]
fn the_god_token_has_a_variable_like_the_others() {
    let broker = Launch::serve(Transport::Tcp).env("QUINTET_GOD_TOKEN", "other").start();
    broker.user_in("other", "news");
}

#[test]
fn check_finds_the_mistakes_in_a_clusters_files() {
    let directory = tempfile::TempDir::new().unwrap();
    let check = |flag, contents: &str| {
        let file = directory.path().join("file");
        std::fs::write(&file, contents).unwrap();
        Launch::quintet("check --cluster nats://127.0.0.1").arg(flag).arg(file).run()
    };
    let seed = nkeys::KeyPair::new_user().seed().unwrap();
    let creds = format!(
        "\u{feff}---BEGIN JWT--- \r\na.b.c \r\n---END JWT---\r\n---BEGIN SEED---\r\n{seed} \r\n---END SEED---"
    );
    assert!(check("--cluster-credentials", &creds).status.success());
    assert!(
        check("--config", "cluster = ['nats://a', 'nats://b']\nallow_origin = 'https://a'")
            .status
            .success()
    );
    check("--cluster-credentials", &seed[..20]).expect_complaint("nkey seed");
    check("--cluster-import", "").expect_complaint("is not a directory");
}

#[test]
fn flags_beat_variables() {
    let broker = Launch::quintet(ONE_LISTENER)
        .args("--max-message 2KiB")
        .env("QUINTET_LISTEN", "queued=127.0.0.1:0")
        .env("QUINTET_MAX_MESSAGE", "1KiB")
        .start();
    assert_eq!(broker.listeners(), ["lineup"]);
    broker.lineup().push(1, [b'x'; 2048]);
}

#[test]
fn a_bad_value_gets_one_line_as_a_flag_or_as_a_variable() {
    for flag in [
        "threads",
        "max-memory",
        "max-message",
        "max-connections",
        "max-buffers",
        "max-subscriber-buffer",
        "max-destinations",
        "max-metric-labels",
        "metric-retention",
        "stall-timeout",
        "retire-after",
        "log-level",
        "log-format",
    ] {
        let launch = Launch::quintet(ONE_LISTENER).args(&format!("--{flag} plenty"));
        launch.run().expect_complaint(flag);

        let variable = format!("QUINTET_{}", flag.to_uppercase().replace('-', "_"));
        let launch = Launch::quintet(ONE_LISTENER).env(&variable, "plenty");
        launch.run().expect_complaint("plenty");
    }
}

#[test]
fn a_bad_command_line_gets_one_line() {
    for (args, cause) in [
        ("frobnicate", "frobnicate"),
        ("serve --frobnicate", "--frobnicate"),
        ("serve --listen smtp=127.0.0.1:0", "smtp"),
        ("serve --listen lineup", "lineup"),
        ("serve --listen lineup=127.0.0.1:99999", "99999"),
        ("serve --listen lineup=unix:missing/socket", "missing/socket"),
        ("serve --listen lineup=127.0.0.1:0 --threads 0", "threads"),
    ] {
        Launch::quintet(args).run().expect_complaint(cause);
    }
}

#[test]
fn a_port_in_use_gets_one_line() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let exit = Launch::quintet(&format!("{ONE_LISTENER} --listen queued={address}")).run();
    exit.expect_complaint(&address.to_string());
    exit.expect_complaint("in use");
}

#[test]
fn help_lists_the_commands() {
    let exit = Launch::quintet("--help").run();
    assert!(exit.status.success());
    for command in "serve tinymq queued lineupd msglite minimonkey send-msg".split(' ') {
        assert!(exit.stdout.contains(command), "{command}");
    }
}

#[test]
fn a_json_log_is_one_flat_object_a_line() {
    let mut broker = Broker::start("--log-level debug");
    broker.god_in("news").ok(DEBUG, "a \"line\"\nfrom a client");
    let log = broker.process.stop_with(Signal::TERM).stderr;
    assert!(log.contains("from a client"));
    for line in log.lines() {
        let json: Value = serde_json::from_str(line).unwrap();
        assert!(json["level"].is_string() && json["message"].is_string());
        assert!(!json.as_object().unwrap().values().any(Value::is_object));
    }
}

#[test]
fn the_log_level_hides_lesser_lines() {
    let mut process =
        Launch::quintet("serve --listen lineup=unix:socket --log-level error").spawn();
    let address = Address::Unix(process.path("socket"));
    eventually("the listener", || Client::try_connect(&address).is_ok());
    Client::connect(&address).send("PING\r\n").expect("+PONG\r\n");
    assert_eq!(process.stop_with(Signal::TERM).stderr, "");
}

#[test]
fn without_a_god_token_the_broker_says_so_and_has_none() {
    let broker = Launch::quintet("serve --listen minimonkey=127.0.0.1:0").start();
    eventually("a log line", || broker.process.log().contains("god_token"));
    let mut client = broker.minimonkey(LittleEndian);
    client.fails(LOGIN, GOD_TOKEN).fails(LOGIN, "");
}

#[test]
fn a_signal_closes_the_connections_and_removes_the_socket_files() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut broker = Launch::serve(Transport::Unix).start();
        let mut waiter = broker.msglite();
        waiter.ready("jobs");
        broker.await_waiters("jobs", 1);
        assert!(broker.process.path("msglite").exists());

        assert_eq!(broker.process.stop_with(signal).status.code(), Some(0));
        waiter.read_until_cut_off();
        for kind in broker.listeners() {
            assert!(!broker.process.path(kind).exists(), "{kind}");
        }
    }
}
