//! Finding the broker, trusting it and logging in.

use rcgen::{CertifiedKey, generate_simple_self_signed};

use super::{Restartable, configured, fails, file, shell, shell_at, url};
use crate::support::{Broker, Launch};

#[test]
fn a_refused_connection_says_what_to_do() {
    let mut broker = Restartable::on("127.0.0.4");
    broker.stop();
    for command in ["send q x", "take q", "queues", "subscribe r"] {
        let log = fails(broker.shell(&format!("quintet {command}")), 4, "`quintet serve`");
        assert_eq!(log.lines().count(), 1);
    }
}

#[test]
fn bad_arguments_and_the_wrong_listener_are_explained() {
    let broker = Broker::start("");
    for (arguments, cause) in [
        ("take q --lease 0s", "longer than zero"),
        ("take q --wait 99999999999y", "ten years"),
        ("take q --wait soon", "a duration"),
        ("purge ..", "cannot carry"),
    ] {
        fails(shell(&broker, &format!("quintet {arguments}")), 2, cause);
    }
    let ops = broker.address("ops").tcp();
    fails(shell_at(&format!("ftp://{ops}"), "quintet queues"), 2, "expected http://");
    fails(shell_at(&ops.to_string(), "quintet queues"), 1, "http listener?");
}

#[test]
fn loopback_is_not_reached_through_a_proxy() {
    let (broker, proxy) = (Broker::start(""), Broker::start(""));
    let send = Launch::quintet("send q direct --url").arg(url(&broker));
    let send = send.env("NO_PROXY", "").env("no_proxy", "").env("HTTP_PROXY", &url(&proxy));
    assert!(send.run().status.success());
    assert_eq!(broker.http().drain("q"), ["direct"]);
}

#[test]
fn a_missing_token_a_wrong_one_and_a_missing_right_are_not_retried() {
    let broker = configured(
        "[[user]]\nname = 'anonymous'\n[[user]]\nname = 'app'\ntoken = 'key'\nsend = ['queue:q']",
    );
    fails(shell(&broker, "echo x | quintet send q"), 5, "QUINTET_TOKEN");
    fails(shell(&broker, "echo x | quintet send q --token wrong"), 5, "unknown token");
    fails(shell(&broker, "quintet take q --follow --token key"), 5, "403");
    assert!(shell(&broker, "quintet send q x").env("QUINTET_TOKEN", "key").run().status.success());
    broker.await_depth("q", 1);
}

#[test]
fn tls_takes_a_private_authority_and_a_client_certificate() {
    let [server, client] = ["127.0.0.1", "client"].map(|name| {
        let CertifiedKey { cert, signing_key } =
            generate_simple_self_signed([name.to_owned()]).unwrap();
        file(cert.pem() + &signing_key.serialize_pem())
    });
    let (server, client) = (server.path().display(), client.path().display());
    let config = file(format!(
        "[[listen]]\nprotocol = 'http'\naddress = '127.0.0.1:0'
        tls = {{ cert = '{server}', key = '{server}', client_ca = '{client}' }}"
    ));
    let broker = Launch::quintet("serve --config").arg(config.path()).start();
    let secure = |script: &str| shell_at(&url(&broker).replace("http", "https"), script);

    fails(secure(&format!("echo x | quintet send q --ca-cert {client}")), 1, "--ca-cert");
    fails(secure("quintet queues --ca-cert /dev/null"), 1, "PEM");
    let trusted = format!("export QUINTET_CA_CERT={server} QUINTET_CLIENT_CERT={client}");
    assert_eq!(secure(&format!("{trusted}; quintet send q x; quintet take q")).run().stdout, "x\n");
}
