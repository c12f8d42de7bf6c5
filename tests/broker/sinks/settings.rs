//! Checking a sink's settings, and the variables in them.

use super::DELIVERED;
use crate::support::Destination;
use crate::support::files::Files;

const FILE: &str = "type = 'file'\npath = 'f'";
const HTTP: &str = "type = 'http'\nurl = 'http://h/hunter2'";

fn sink(keys: &str) -> String {
    format!("[[sink]]\nname = 'a'\nfrom = 'queue:q'\n{keys}\n")
}

#[test]
fn check_names_what_is_wrong_with_a_sink() {
    let second = |from: &str| sink(HTTP).replace("'a'", "'b'").replace("queue:q", from);
    for (config, cause) in [
        (sink("type = 'file'"), "sink.path"),
        (sink("type = 'otlp'\nurl = 'h:4318/hunter2'"), "sink.url"),
        (sink("type = 'otlp'\nurl = '${ABSENT}/hunter2'"), "sink.url: the variable ABSENT"),
        (sink(&format!("{FILE}\nurl = 'http://h'")), "sink.url: a file sink"),
        (sink(&format!("{FILE}\nkeep_files = 1")), "rotate_size"),
        (sink(&format!("{HTTP}\nbatch = 100001")), "100000"),
        (sink(&format!("{HTTP}\nconcurrency = 257")), "256"),
        (sink(&format!("{HTTP}\nheaders = {{ 'a b' = 'hunter2' }}")), "sink.headers"),
        (sink(&format!("{HTTP}\ntoken_env = 'ABSENT'")), "ABSENT"),
        (sink(&format!("{HTTP}\nca = 'ca.crt'")), "https"),
        (sink(&format!("{HTTP}\nsigning_secret = 'whsec_aGk='")), "batch = 1"),
        (sink(&format!("{HTTP}\nbatch = 1\nsigning_secret = 'hunter2!'")), "Base64"),
        (sink(&format!("{HTTP}\nbatch = 1\nsigning_secret = '${{ABSENT}}'")), "ABSENT"),
        (sink(&format!("{HTTP}\nbatch = 1\nforward_headers = ['Host']")), "cannot be forwarded"),
        (sink(FILE).replace("queue:q", "room:q"), "is no stream"),
        (sink(FILE) + &second("queue:q"), "same queue"),
        (sink(FILE) + &second("queue:*"), "same queue"),
        (sink(FILE).replace("queue:q", "queue:a/*") + &second("queue:*/b"), "same queue"),
        ("route = [{ from = 'queue:q', to = [], keep = false }]".to_owned(), "nowhere"),
    ] {
        let exit = Files::new(config).check().run();
        exit.expect_complaint(cause);
        assert!(!exit.stderr.contains("hunter"), "{exit:?}");
    }
    let apart = sink(FILE).replace("queue:q", "queue:a/*") + &second("queue:b/*");
    assert!(Files::new(apart).check().run().status.success());
}

#[test]
fn check_warns_of_what_is_unlikely_to_be_meant() {
    for (keys, flags, warning) in [
        (FILE, "--cluster nats://127.0.0.1:1", "outlives the replica"),
        ("type = 'file'\npath = '~/f'", "", "quintet.toml:5: sink.path: ~ is taken as a name"),
        ("type = 'file'\npath = '${ABSENT}'", "", "ABSENT is not set, so it stays as written"),
        ("type = 'file'\npath = 'f'\nconcurrency = 2", "", "one batch at a time"),
    ] {
        let exit = Files::new(sink(keys)).check().args(flags).run();
        assert!(exit.status.success() && exit.stderr.contains(warning), "{exit:?}");
    }
}

#[test]
fn variables_are_filled_in() {
    let destination = Destination::accepting();
    let keys = "type = 'http'\nurl = 'http://${STORE}/$in'\ntoken = '${TOKEN}'\n\
                headers = { x-login = 'Basic ${TOKEN} ${ABSENT}' }";
    let files = Files::new(sink(keys));
    let address = destination.receiver.address.to_string();
    let broker = files.serve().env("STORE", &address).env("TOKEN", "t0").start();
    broker.http().put("q", "a");
    broker.await_metric(DELIVERED, 1);
    let fields = destination.accepted.lock().unwrap().remove(0).fields;
    assert_eq!(
        ["", "authorization", "x-login"].map(|name| &fields[name]),
        ["POST /$in HTTP/1.1", "Bearer t0", "Basic t0 ${ABSENT}"]
    );
}
