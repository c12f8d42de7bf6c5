//! Finding messages by their id or by a filter, to show, purge or move them.

use serde_json::json;

use crate::support::Site;
use crate::support::wire::http::{Http, bodies};

dialogues!(
    one_message_is_shown_and_deleted_in_any_state,
    the_ids_of_a_batch_follow_from_its_first,
    a_peek_goes_on_where_it_ended,
    a_filter_chooses_what_is_moved_or_purged,
    a_move_by_id_takes_a_delayed_message_and_no_leased_one,
    a_bad_choice_removes_nothing,
);

const MESSAGES: &str = "/v1/queues/q/messages";

/// Puts a message in each state, with that state as its body. Returns their ids.
fn one_in_each_state(http: &mut Http) -> [(&'static str, String); 3] {
    let mut send = |state, options| {
        let answer = http.post(&format!("{MESSAGES}?{options}"), state).ok();
        (state, answer["message_id"].as_str().unwrap().to_owned())
    };
    let sent = [send("leased", ""), send("delayed", "delay=1h"), send("ready", "")];
    http.take("q", "lease=1h");
    sent
}

fn one_message_is_shown_and_deleted_in_any_state(site: &Site) {
    let mut http = site.http();
    for (state, id) in one_in_each_state(&mut http) {
        let target = format!("{MESSAGES}/{id}");
        let shown = site.http().get(&target).ok();
        assert_eq!([&shown["state"], &shown["body"], &shown["message_id"]], [state, state, &id]);
        assert_eq!(shown["due"].is_string(), state != "ready");
        assert_eq!(site.http().delete(&target).ok(), json!({ "purged": 1 }));
        http.get(&target).fails(404, &id);
        http.delete(&target).fails(404, &id);
    }
    assert_eq!(http.counts("q"), [0; 3]);
    site.await_dropped("purged", 3);

    // The wire protocols store no id.
    let mut lineup = site.lineup();
    lineup.use_queue("q");
    lineup.push(1, "plain");
    let id = http.peek("q").remove(0).message_id;
    assert_eq!(http.get(&format!("{MESSAGES}/{id}")).ok()["body"], "plain");
    http.get(&format!("/v1/queues/none/messages/{id}")).fails(404, "none");
}

fn the_ids_of_a_batch_follow_from_its_first(site: &Site) {
    let mut http = site.http();
    let answer = http.post("/v1/queues/q/batch", "a\nb\nc").ok();
    let first = u128::from_str_radix(answer["message_id"].as_str().unwrap(), 16).unwrap();
    let ids = (0..3).map(|place| format!("{:032x}", first + (place << 64)));
    assert!(ids.eq(http.peek("q").into_iter().map(|message| message.message_id)));
}

fn a_peek_goes_on_where_it_ended(site: &Site) {
    let mut http = site.http();
    for (state, options) in [("ready", ""), ("delayed", "delay=1h")] {
        http.post(&format!("/v1/queues/q/batch?{options}"), "n=1\nn=2\nn=3\nn=4\nn=5").ok();
        let mut page = |after: &str| {
            let answer = http.get(&format!("{MESSAGES}?state={state}&where=n!%3D2&max=2{after}"));
            (answer.json["next"].as_str().map(str::to_owned), answer.messages())
        };
        let (next, first) = page("");
        assert_eq!(bodies(&first), ["n=1", "n=3"]);
        for after in [&next.unwrap(), &first[1].message_id] {
            let (next, second) = page(&format!("&after={after}"));
            assert_eq!(bodies(&second), ["n=4", "n=5"]);
            assert_eq!(next, None);
        }
    }
}

fn a_filter_chooses_what_is_moved_or_purged(site: &Site) {
    let mut http = site.http();
    http.put("q", "n=1\nn=2\nn=3\nn=4\nn=5\nn=6");
    http.take("q", "lease=1h");
    let moved = http.post("/v1/queues/q/move?to=other&where=n!%3D3&max=2", "").ok();
    assert_eq!(moved, json!({ "moved": 2 }));
    assert_eq!(http.drain("other"), ["n=2", "n=4"]);
    assert_eq!(http.delete(&format!("{MESSAGES}?where=n%3D1,5")).ok(), json!({ "purged": 2 }));
    assert_eq!(http.counts("q"), [2, 0, 0]);
    assert_eq!(http.drain("q"), ["n=3", "n=6"]);
}

fn a_move_by_id_takes_a_delayed_message_and_no_leased_one(site: &Site) {
    let mut http = site.http();
    let ids = one_in_each_state(&mut http).map(|(_, id)| id).join(",");
    assert_eq!(http.post(&format!("/v1/queues/q/move?to=other&id={ids}"), "").ok()["moved"], 2);
    assert_eq!(http.counts("q"), [0, 1, 0]);
    assert_eq!(http.drain("other"), ["ready", "delayed"]);
}

fn a_bad_choice_removes_nothing(site: &Site) {
    let mut http = site.http();
    http.put("q", "a");
    for rest in ["?where=", "?where=a%3C", "?id=", "?id=7", "/7", "?max=1", "?filter=a"] {
        http.delete(&format!("{MESSAGES}{rest}")).fails(400, "");
    }
    http.get(&format!("{MESSAGES}?after=soon")).fails(400, "after");
    assert_eq!(http.drain("q"), ["a"]);
}
