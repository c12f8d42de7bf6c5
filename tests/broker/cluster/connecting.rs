//! The flags, credentials and certificates that get a replica into NATS.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::Signal;

use super::Files;
use crate::support::{Launch, Nats, Site, Transport, eventually, wait_for};

/// Made for these tests, from 32 ones and from 32 twos.
const SEED: &str = "SUAACAIBAEAQCAIBAEAQCAIBAEAQCAIBAEAQCAIBAEAQCAIBAEAQCAN7EY";
const PUBLIC_KEY: &str = "UCFIRY65OQE7DFP5KLNS2PF2LVZMUZYJX4OZIEQ36N2IQANUB5XVZ45L";
const OTHER_SEED: &str = "SUAAEAQCAIBAEAQCAIBAEAQCAIBAEAQCAIBAEAQCAIBAEAQCAIBAEAT6EE";

/// `start` is what comes before the address in the URL.
pub fn replica(nats: &Nats, start: &str) -> Launch {
    let flags = format!("--cluster {start}{} --cluster-replicas 1", nats.address(0));
    Launch::serve(Transport::Unix).args(&flags)
}

/// Returns all that the replica logs.
#[track_caller]
pub fn expect_service(launch: Launch) -> String {
    let mut broker = launch.args("--log-level debug").start();
    broker.http().put("q", "hi");
    assert_eq!(broker.http().drain("q"), ["hi"]);
    broker.process.stop_with(Signal::TERM).stderr
}

/// Returns the one line of the complaint.
#[track_caller]
pub fn expect_fatal(launch: Launch, cause: &str) -> String {
    let exit = launch.args("--log-level error").run();
    exit.expect_complaint(cause);
    exit.stderr
}

#[test]
#[ignore = "needs nats-server"]
fn a_password_or_a_token_is_checked_and_never_logged() {
    for (config, user) in [("user: ann, password: hunter2", "ann:"), ("token: hunter2", "")] {
        let nats = Nats::start_with(1, &format!("authorization {{ {config} }}"));
        let logs = [
            expect_service(replica(&nats, &format!("nats://{user}hunter2@"))),
            expect_fatal(replica(&nats, &format!("nats://{user}hunter3@")), "NATS"),
            expect_fatal(replica(&nats, "nats://"), "NATS"),
        ];
        assert!(!logs.concat().contains("hunter"), "{logs:?}");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_password_stays_out_of_the_log_and_the_probe_while_nats_is_down() {
    let mut nats = Nats::start(1);
    nats.kill(0);
    let mut process = replica(&nats, "nats://ann:hunter2@").args("--log-level debug").spawn();
    let site = wait_for("the ops listener", || {
        Site::from_log(&(process.log() + "ready")).filter(|site| site.listeners() == ["ops"])
    });
    eventually("a reason", || site.get("/readyz").body.contains("NATS"));
    let shown = site.get("/readyz").body + &process.stop_with(Signal::TERM).stderr;
    assert!(!shown.contains("hunter"), "{shown}");
}

#[test]
#[ignore = "needs nats-server"]
fn an_nkey_is_checked() {
    let config = format!("authorization {{ users: [{{ nkey: {PUBLIC_KEY} }}] }}");
    let (nats, files) = (Nats::start_with(1, &config), Files::new());
    let with = |seed: &str| {
        let file = files.write("user.nk", format!("{seed}\n"));
        replica(&nats, "nats://").arg("--cluster-credentials").arg(file)
    };
    assert!(!expect_service(with(SEED)).contains(SEED));
    expect_fatal(with(OTHER_SEED), "NATS");
}

#[test]
#[ignore = "needs nats-server"]
fn tls_works_with_a_client_certificate() {
    let (files, mut params) = (Files::new(), CertificateParams::default());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "authority");
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let ca = files.write("ca.crt", authority.pem());
    let issue = |name: &str| {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        let certificate = params.signed_by(&key, &authority).unwrap();
        let certificate = files.write(&format!("{name}.crt"), certificate.pem());
        (certificate, files.write(&format!("{name}.key"), key.serialize_pem()))
    };

    let (cert, key) = issue("server");
    let tls = format!("cert_file: {cert:?}, key_file: {key:?}, ca_file: {ca:?}, verify: true");
    let nats = Nats::start_with(1, &format!("tls {{ {tls} }}"));
    let (cert, key) = issue("client");
    let flags = format!("--cluster-ca {ca} --cluster-cert {cert} --cluster-key {key}");
    expect_service(replica(&nats, "tls://").args(&flags));
    expect_fatal(replica(&nats, "tls://").args(&format!("--cluster-ca {cert}")), "certificate");
}

#[test]
#[ignore = "needs nats-server"]
fn the_file_can_hold_the_settings() {
    let (nats, files) = (Nats::start(1), Files::new());
    let config = format!(
        "cluster = 'nats://{}'\ncluster_replicas = 1\ncluster_prefix = 'filed'",
        nats.address(0)
    );
    let config = files.write("quintet.toml", config);
    expect_service(Launch::serve(Transport::Unix).arg("--config").arg(config));
    assert_eq!(nats.stream("filed_journal").0["config"]["num_replicas"], 1);
}

#[test]
#[ignore = "needs nats-server"]
fn settings_that_cannot_work_are_fatal() {
    let nats = Nats::start(1);
    let three_copies = format!("--cluster nats://{}", nats.address(0));
    expect_fatal(Launch::serve(Transport::Unix).args(&three_copies), "--cluster-replicas");
    for (flags, cause) in [
        ("--data-dir data", "--data-dir"),
        ("--sync always", "--sync"),
        ("--cluster-prefix a.b", "prefix"),
        ("--cluster-credentials absent.creds", "absent.creds"),
        ("--cluster-ca absent.crt", "absent.crt"),
    ] {
        expect_fatal(replica(&nats, "nats://").args(flags), cause);
    }
}

/// A server's greeting is all that the check reads.
#[test]
fn servers_that_are_too_old_or_that_deadlock_are_refused_by_name() {
    for (version, cause) in [("2.10.29", "2.11"), ("2.12.0", "2.12.2"), ("2.12.1", "2.12.2")] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let flags = format!("--cluster nats://{}", listener.local_addr().unwrap());
        let server = thread::spawn(move || {
            let (socket, _) = listener.accept().unwrap();
            write!(&socket, "INFO {{\"version\":\"{version}\",\"max_payload\":1048576}}\r\n")
                .unwrap();
            for _ in
                BufReader::new(&socket).lines().map_while(Result::ok).filter(|line| line == "PING")
            {
                let _ = write!(&socket, "PONG\r\n");
            }
        });
        assert!(expect_fatal(Launch::serve(Transport::Unix).args(&flags), cause).contains(version));
        server.join().unwrap();
    }
}
