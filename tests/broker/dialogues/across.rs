//! What one protocol sees of the messages that another sent.

use crate::support::Site;
use crate::support::wire::QueueProtocol;
use crate::support::wire::QueueProtocol::{Lineup, Msglite, Queued, TinyMq};
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::wire::tinymq::get;

dialogues! {
    any_protocol_takes_what_any_other_sent,
    the_default_queue_is_an_ordinary_name,
    messages_without_a_priority_have_1024,
    a_take_removes_a_message_that_has_visits_left,
    readers_and_takers_wait_in_one_line,
    msglite_shows_the_time_to_live_of_other_messages,
    has_and_enque_see_messages_from_every_protocol,
    other_protocols_keep_duplicates_and_has_counts_them,
    an_expired_message_is_no_longer_a_duplicate,
    a_queue_and_a_room_with_one_name_are_unrelated,
}

fn any_protocol_takes_what_any_other_sent(site: &Site) {
    for sender in QueueProtocol::ALL {
        for taker in QueueProtocol::ALL {
            let bodies = [format!("from {sender:?}"), format!("to {taker:?}")];
            sender.send(site, "jobs", &bodies);
            taker.expect_contents(site, "jobs", &bodies);
        }
    }
}

fn the_default_queue_is_an_ordinary_name(site: &Site) {
    site.queued().enque("one");
    site.lineup().push(1024, "two");
    TinyMq.expect_contents(site, "default", &["one", "two"]);
}

fn messages_without_a_priority_have_1024(site: &Site) {
    let mut client = site.lineup();
    client.push(1025, "last");
    client.push(1024, "a");
    TinyMq.send(site, "default", &["b"]);
    Queued.send(site, "default", &["c"]);
    Msglite.send(site, "default", &["d"]);
    client.push(1024, "e");
    client.push(1023, "first");
    let order = ["first", "a", "b", "c", "d", "e", "last"];
    Queued.expect_contents(site, "default", &order);
}

fn a_take_removes_a_message_that_has_visits_left(site: &Site) {
    for taker in [Queued, Lineup, Msglite] {
        for option in ["L5", "T3600000", "L5&T3600000"] {
            site.tinymq().put(option, "jobs", "hi");
            taker.expect_contents(site, "jobs", &["hi"]);
        }
    }
}

fn readers_and_takers_wait_in_one_line(site: &Site) {
    let mut first = site.tinymq();
    first.send(get("T3600000", "jobs"));
    site.await_waiters("jobs", 1);
    let mut second = site.msglite();
    second.ready("jobs");
    site.await_waiters("jobs", 2);
    let mut third = site.tinymq();
    third.send(get("T3600000", "jobs"));
    site.await_waiters("jobs", 3);

    site.tinymq().put("L5", "jobs", "one");
    first.expect("REP 1.0 OK 3\r\none");
    second.expect_delivery("jobs", "one");
    Queued.send(site, "jobs", &["two"]);
    third.expect("REP 1.0 OK 3\r\ntwo");
}

fn msglite_shows_the_time_to_live_of_other_messages(site: &Site) {
    let mut receiver = site.msglite();
    for (option, timeout) in [("T59999", 60), ("L2|T60000", 60), ("L1", 2_147_483_647)] {
        receiver.ready("jobs");
        site.await_waiters("jobs", 1);
        site.tinymq().put(option, "jobs", "hi");
        receiver.expect(format!("> 2 {timeout} jobs\r\nhi\r\n"));
    }
    for sender in [Queued, Lineup] {
        sender.send(site, "jobs", &["hi"]);
        receiver.ready("jobs").expect("> 2 2147483647 jobs\r\nhi\r\n");
    }
}

fn has_and_enque_see_messages_from_every_protocol(site: &Site) {
    let mut client = site.queued();
    for (sent, sender) in [TinyMq, Lineup, Msglite].into_iter().enumerate() {
        let body = sender.listener();
        sender.send(site, "default", &[body]);
        assert!(client.has(body));
        client.enque(body);
        client.expect_size(sent + 1);
    }
}

fn other_protocols_keep_duplicates_and_has_counts_them(site: &Site) {
    let mut client = site.queued();
    client.enque("same");
    for sender in [TinyMq, Lineup, Msglite] {
        sender.send(site, "default", &["same"]);
    }
    client.expect_size(4);
    for _ in 0..4 {
        assert!(client.has("same"));
        site.tinymq().expect_get("default", "same");
    }
    assert!(!client.has("same"));
}

fn an_expired_message_is_no_longer_a_duplicate(site: &Site) {
    let mut client = site.queued();
    assert!(!client.has("brief"));
    site.tinymq().put("T50", "default", "brief");
    site.await_dropped("expired", 1);
    assert!(!client.has("brief"));
    client.enque("brief");
    client.expect_size(1);
}

fn a_queue_and_a_room_with_one_name_are_unrelated(site: &Site) {
    let mut subscriber = site.subscriber("jobs");
    Lineup.send(site, "jobs", &["queued"]);
    site.god_in("jobs").ok(PUBLISH, "published");
    subscriber.expect_delivery("jobs", "published");
    Lineup.expect_contents(site, "jobs", &["queued"]);
}
