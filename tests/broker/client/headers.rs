//! Ids, times and headers on the command line.

use serde_json::{Value, json};

use super::{fails, output, shell};
use crate::support::wire::http::{AWKWARD, segment};
use crate::support::{Broker, GOD_TOKEN};

#[test]
fn headers_go_in_as_options_and_come_out_as_json() {
    let broker = Broker::start("");
    let script = "seq 2 | quintet send q --header 'Ä b=c=\"d\"\ne' --header x=; quintet peek q --json --max 1";
    let mut shown: Value = serde_json::from_str(&output(&broker, script)).unwrap();
    let taken = broker.http().take("q", "max=2");
    assert_eq!(taken[1].own_headers(), json!({ "Ä b": "c=\"d\"\ne", "x": "" }));
    let fields = ["message_id", "time", "headers"].map(|field| shown[field].take());
    assert_eq!(json!(fields), json!([taken[0].message_id, taken[0].time, taken[0].headers]));
    fails(shell(&broker, "quintet send q x --header a"), 2, "NAME=VALUE");
    fails(shell(&broker, "quintet send q x --header quintet.a=1"), 2, "the broker's");
    fails(
        shell(&broker, &format!("quintet send q x --header a={}", "ä".repeat(20_000))),
        1,
        "too long for a URL",
    );
}

#[test]
fn a_subscriber_prints_the_envelope_as_json() {
    let broker = Broker::start("");
    let run = |script| shell(&broker, script).env("QUINTET_TOKEN", GOD_TOKEN).spawn();
    let mut subscriber = run("quintet subscribe r --json --max 1");
    broker.await_metric("quintet_room_subscribers{room=\"r\"}", 1);
    assert!(run("quintet publish r hi --header a=1").wait().status.success());
    let shown: Value = serde_json::from_str(&subscriber.wait().stdout).unwrap();
    assert_eq!([&shown["body"], &shown["headers"]["a"]], ["hi", "1"]);
    assert_eq!(shown["message_id"].as_str().unwrap().len(), 32);
}

#[test]
fn a_command_gets_the_envelope_whatever_the_headers_hold() {
    let broker = Broker::start("");
    let take = r#"quintet take q --exec 'printf "[\"%s\",\"%s\",%s]" "$QUINTET_MESSAGE_ID" "$QUINTET_TIME" "$QUINTET_HEADERS"'"#;
    let mut http = broker.http();
    http.post(
        &format!("/v1/queues/q/messages?header.PATH=/none&header.{0}={0}", segment(AWKWARD)),
        "",
    )
    .ok();
    let sent = http.peek("q").remove(0);
    let got: Value = serde_json::from_str(&output(&broker, take)).unwrap();
    assert_eq!(got, json!([sent.message_id, sent.time, sent.headers]));

    // Each of these characters takes six in JSON.
    let large = format!("Quintet-Header-Quotes: {}", "\"".repeat(40_000));
    http.call(
        &format!("POST /v1/queues/q/messages?header.a=1&header.nuls={}", "%00".repeat(20_000)),
        &[&large],
        "",
    )
    .ok();
    let exit = shell(&broker, take).run();
    assert!(exit.status.success() && exit.stderr.contains("lacks [\"nuls\"]"), "{}", exit.stderr);
    let got: Value = serde_json::from_str(&exit.stdout).unwrap();
    assert_eq!((&got[2]["a"], got[2]["quotes"].as_str().unwrap().len()), (&json!("1"), 40_000));
}
