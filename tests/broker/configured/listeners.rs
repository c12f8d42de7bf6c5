//! Which listeners start, where they listen, and how a probe finds them.

use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};

use rustix::process::Signal;
use serde_json::Value;

use super::{Files, listen};
use crate::support::tls::Authority;
use crate::support::{Address, Broker, Client, Launch, eventually};

const IMAGE: &str = "lineup=127.0.0.1:0,ops=127.0.0.1:0";

#[test]
fn the_defaults_of_an_image_yield_to_a_file_that_has_listeners() {
    for (config, started) in
        [(listen("http", ""), vec!["http"]), ("".into(), vec!["lineup", "ops"])]
    {
        let files = Files::new(config);
        let broker = files.serve_as_listed().env("QUINTET_DEFAULT_LISTEN", IMAGE).start();
        assert_eq!(broker.listeners(), started);
        assert!(!broker.process.log().contains("replaces"));
    }
}

#[test]
fn a_flag_or_a_variable_that_replaces_the_files_listeners_gets_a_warning() {
    let files = Files::new(listen("http", "tls = { cert = 'tls.crt', key = 'tls.key' }"));
    Authority::new("ours").install(files.0.path());
    let names_both = |log: &str| {
        let words = ["lineup=127.0.0.1:0", "http=127.0.0.1:0 (TLS)"];
        assert!(log.lines().any(|line| words.iter().all(|word| line.contains(word))), "{log}");
    };
    for launch in [
        files.serve_as_listed().env("QUINTET_LISTEN", IMAGE),
        files.serve_as_listed().arg("--listen").arg(IMAGE),
    ] {
        let broker = launch.start();
        assert_eq!(broker.listeners(), ["lineup", "ops"]);
        names_both(&broker.process.log());
    }
    let exit = files.check().env("QUINTET_LISTEN", IMAGE).run();
    names_both(&(exit.stdout + &exit.stderr));
}

#[test]
fn a_port_without_a_host_serves_every_family_that_the_machine_has() {
    let broker = Launch::quintet("serve --listen lineup=:0").start();
    let port = broker.address("lineup").tcp().port();
    let mut addresses = vec![(Ipv4Addr::LOCALHOST, port).into()];
    if TcpListener::bind("[::1]:0").is_ok() {
        addresses.push((Ipv6Addr::LOCALHOST, port).into());
    }
    for address in addresses {
        Client::connect(&Address::Tcp(address)).send("PING\r\n").expect("+PONG\r\n");
    }
}

#[test]
fn a_fatal_error_has_the_format_of_the_log() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let listen = format!("--listen http={}", taken.local_addr().unwrap());
    let files = Files::new("log_format = 'json'\nthreads = 'many'");
    for (launch, cause) in [
        (Launch::quintet("serve --log-format json").args(&listen), "in use"),
        (Launch::quintet("serve --log-format=json --threads many"), "many"),
        (Launch::quintet("serve --config absent").env("QUINTET_LOG_FORMAT", "json"), "absent"),
        (files.given_to(Launch::quintet("serve")), "threads"),
    ] {
        let exit = launch.run();
        let line: Value = serde_json::from_str(&exit.stderr).expect(&exit.stderr);
        assert_eq!(line["level"], "ERROR");
        exit.expect_complaint(cause);
    }
}

#[test]
fn health_finds_the_listener_and_exits_with_0_or_1() {
    let broker = Launch::quintet("serve --listen ops=127.0.0.1:0").start();
    let address = broker.address("ops").tcp();
    let files =
        Files::new(format!("[[listen]]\nprotocol = 'ops'\naddress = ':{}'", address.port()));
    let probes = || {
        [
            Launch::quintet(&format!("health --live --url http://{address}")),
            Launch::quintet("health").env("QUINTET_DEFAULT_LISTEN", &format!("ops={address}")),
            files.given_to(Launch::quintet("health")).env("QUINTET_DEFAULT_LISTEN", IMAGE),
        ]
        .map(|launch| launch.run().status.code().unwrap())
    };
    assert_eq!(probes(), [0; 3]);
    broker.stop();
    assert_eq!(probes(), [1; 3]);
}

#[test]
fn health_fails_while_the_broker_drains() {
    let mut broker = Broker::start("--drain 1m");
    broker.lineup().push(1, "waiting");
    broker.process.signal(Signal::TERM);
    eventually("the drain", || broker.get("/readyz").status == 503);
    let health =
        || Launch::quintet(&format!("health --url http://{}", broker.address("ops").tcp()));
    health().run().expect_complaint("draining");
    assert!(health().arg("--live").run().status.success());
}
