//! Reloading without a signal, when a file changes.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::symlink;
use std::path::Path;

use rcgen::{CertificateParams, KeyPair, date_time_ymd};

use super::{Files, bearer, listen};
use crate::support::tls::Authority;
use crate::support::{Broker, eventually};

const TLS: &str = "tls = { cert = 'tls.crt', key = 'tls.key' }";
const USER: &str = "[[user]]\nname = 'worker'\ntoken_file = 'token'\nreceive = ['queue:*']";

/// Replaces files as a kubelet does: each is a link into `..data`, and that link is swapped.
fn project(files: &Files, version: &str, write: impl FnOnce(&Path)) {
    let root = files.0.path();
    fs::create_dir(root.join(version)).unwrap();
    write(&root.join(version));
    symlink(version, root.join("..data_tmp")).unwrap();
    fs::rename(root.join("..data_tmp"), root.join("..data")).unwrap();
    for name in fs::read_dir(root.join(version)).unwrap().map(|file| file.unwrap().file_name()) {
        if !root.join(&name).exists() {
            symlink(Path::new("..data").join(&name), root.join(&name)).unwrap();
        }
    }
}

fn accepts(broker: &Broker, token: &str) -> bool {
    broker.http().call("GET /v1/queues/jobs", &[&bearer(token)], "").status == 200
}

#[test]
fn a_swapped_link_brings_a_new_certificate_and_token() {
    let listeners = listen("lineup", TLS) + &listen("http", "");
    let files = Files::new(format!("watch = true\n{listeners}{USER}"));
    let renew = |version: &str| {
        let authority = Authority::new(version);
        project(&files, version, |directory| {
            authority.install(directory);
            fs::write(directory.join("token"), version).unwrap();
        });
        authority
    };
    renew("..1");
    let broker = files.serve_as_listed().start();
    for (old, new) in [("..1", "..2"), ("..2", "..3")] {
        let authority = renew(new);
        eventually("the new certificate", || {
            let mut stream = authority.connect(&broker, "lineup", None);
            stream.write_all(b"PING\r\n").and_then(|()| stream.read_exact(&mut [0; 7])).is_ok()
        });
        eventually("the new token", || accepts(&broker, new));
        assert!(!accepts(&broker, old));
    }
}

#[test]
fn a_bad_file_is_counted_once_and_loaded_when_what_it_lacks_appears() {
    let files = Files::new("");
    let broker = files.serve().arg("--watch").start();
    assert_eq!(broker.metric("quintet_last_reload_successful"), 1);
    files.write("quintet.toml", USER);
    broker.await_metric("quintet_last_reload_successful", 0);

    files.write("token", "secret");
    broker.await_metric("quintet_last_reload_successful", 1);
    assert!(accepts(&broker, "secret"));
    assert_eq!(broker.metric("quintet_failed_reloads_total"), 1);
}

#[test]
fn a_script_is_reloaded_only_for_a_change_of_its_own() {
    let script = |label: &str| {
        format!("local n = 0\nfunction on_send(msg) n += 1 msg.body = '{label}' .. n end")
    };
    let files = Files::new("hooks = 'hooks.luau'");
    files.write("hooks.luau", script("old"));
    let broker = files.serve().arg("--watch").start();
    let send_after_reloads = |reloads: usize| {
        eventually("the reload", || {
            broker.process.log().matches("reload finished").count() == reloads
        });
        broker.http().put("jobs", "x");
    };
    send_after_reloads(0);
    files.write("quintet.toml", "hooks = 'hooks.luau'\nmax_message = '2MiB'");
    send_after_reloads(1);
    assert!(broker.process.log().contains("takes effect only at a restart"));
    files.write("hooks.luau", script("new"));
    send_after_reloads(2);
    assert_eq!(broker.http().drain("jobs"), ["old1", "old2", "new1"]);
}

#[test]
fn a_metric_follows_when_the_certificate_expires() {
    let files = Files::new(listen("http", TLS) + &listen("ops", ""));
    let issue = |year: i32| {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.not_after = date_time_ymd(year, 1, 1);
        project(&files, &format!("..{year}"), |directory| {
            fs::write(directory.join("tls.crt"), params.self_signed(&key).unwrap().pem()).unwrap();
            fs::write(directory.join("tls.key"), key.serialize_pem()).unwrap();
        });
    };
    issue(2030);
    let broker = files.serve_as_listed().arg("--watch").start();
    let file = files.path("tls.crt");
    let series = format!("quintet_certificate_expiry_timestamp_seconds{{file={file:?}}}");
    assert_eq!(broker.metric(&series), 1_893_456_000);
    // From 2050 on, a certificate writes its dates in another form.
    issue(2060);
    broker.await_metric(&series, 2_840_140_800);
}

#[test]
fn an_emptied_file_is_not_reloaded_and_opening_up_is_logged() {
    let files = Files::new("user = [{ name = 'anonymous' }]");
    files.write("hooks.luau", "function on_send(msg) end");
    let broker = files.serve().args("--watch --hooks").arg(files.path("hooks.luau")).start();
    let may_send = || broker.http().post("/v1/queues/q/messages", "x").status == 200;
    files.write("quintet.toml", "");
    files.write("hooks.luau", "\u{feff}\r\n");
    eventually("both warnings", || {
        broker.process.log().matches("a watched file is empty").count() == 2
    });
    broker.redis().expect_silence(1500);
    assert!(!may_send() && !broker.process.log().contains("reload finished"));

    files.write("quintet.toml", "# No users.");
    eventually("the reload", may_send);
    assert!(broker.process.log().contains("gives anonymous clients rights"));
}
