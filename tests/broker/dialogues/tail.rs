//! Watching what arrives in a queue.

use serde_json::Value;

use crate::support::Site;

dialogues!(a_tail_shows_what_matches_and_consumes_nothing);

fn a_tail_shows_what_matches_and_consumes_nothing(site: &Site) {
    let mut http = site.http();
    http.put("q", "before");
    let mut all = site.tail("q", "");
    let mut some = site.tail("q", "?contains=%20500&header.service=shop&envelope=true");
    site.tinymq().put("L1", "q", "a 500");
    http.post("/v1/queues/q/batch?header.service=shop", "b 200\nc 500").ok();

    for body in ["a 500", "b 200", "c 500"] {
        assert_eq!(all.event(), format!("data: {body}"));
    }
    let shown: Value = serde_json::from_str(&some.event()["data: ".len()..]).unwrap();
    let taken = http.take("q", "max=9");
    assert_eq!((taken.len(), &shown["body"]), (4, &"c 500".into()));
    assert_eq!(shown["message_id"], taken[3].message_id);
    http.get("/v1/queues/q/events?max=1").fails(400, "max");
}
