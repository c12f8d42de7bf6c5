//! queued: first in, first out, without duplicates.

use crate::support::Site;
use crate::support::wire::queued::base64;

dialogues! {
    items_come_out_in_the_order_they_went_in,
    use_moves_one_connection_off_the_default_queue,
    an_item_may_be_empty,
    size_counts_the_items,
    has_finds_an_item_by_its_hash,
    a_duplicate_is_accepted_and_dropped,
    duplicates_are_judged_within_one_queue,
    bad_requests_get_an_error_and_the_connection_goes_on,
}

fn items_come_out_in_the_order_they_went_in(site: &Site) {
    site.queued().send("ENQUE b25l\n").expect("OK\n").send("ENQUE +/8=\n").expect("OK\n");
    site.queued()
        .send("DEQUE\n")
        .expect("ITEM b25l\n")
        .send("DEQUE\n")
        .expect("ITEM +/8=\n")
        .send("DEQUE\n")
        .expect("ERROR cXVldWUgaXMgZW1wdHk=\n");
}

fn use_moves_one_connection_off_the_default_queue(site: &Site) {
    let mut client = site.queued();
    client.enque("at home");
    client.use_queue("jobs");
    client.expect_empty();
    client.enque("away");

    site.queued().expect_deque("at home");
    client.use_queue("default");
    client.expect_empty();
    client.use_queue("jobs");
    client.expect_deque("away");
}

fn an_item_may_be_empty(site: &Site) {
    let mut client = site.queued();
    client.send("ENQUE \n").expect("OK\n");
    client.expect_size(1);
    assert!(client.has(""));
    client.send("DEQUE\n").expect("ITEM \n");
}

fn size_counts_the_items(site: &Site) {
    let mut client = site.queued();
    client.expect_size(0);
    for n in 0..12 {
        client.enque(n.to_string());
    }
    client.expect_size(12);
    client.expect_deque("0");
    client.expect_size(11);
}

fn has_finds_an_item_by_its_hash(site: &Site) {
    let has_hello = "HAS LPJNul+wow4m6DsqxbninhsWHlwfp0JecwQzYpOLmCQ=\n";
    let mut client = site.queued();
    client.send(has_hello).expect("FALSE\n");
    client.enque("hello");
    client.send(has_hello).expect("TRUE\n");
    assert!(!client.has("other"));
    client.expect_deque("hello");
    client.send(has_hello).expect("FALSE\n");
}

fn a_duplicate_is_accepted_and_dropped(site: &Site) {
    let mut client = site.queued();
    for body in ["one", "two", "one"] {
        client.enque(body);
    }
    site.queued().enque("two");
    client.expect_size(2);
    site.await_dropped("duplicate", 2);

    client.expect_deque("one");
    client.enque("one");
    client.expect_deque("two");
    client.expect_deque("one");
    client.expect_empty();
}

fn duplicates_are_judged_within_one_queue(site: &Site) {
    let mut client = site.queued();
    client.enque("same");
    client.use_queue("jobs");
    assert!(!client.has("same"));
    client.enque("same");
    client.expect_size(1);
}

fn bad_requests_get_an_error_and_the_connection_goes_on(site: &Site) {
    let mut client = site.queued();
    client.use_queue("jobs");
    client.enque("kept");
    for request in [
        "PEEK",
        "ENQUE",
        "ENQUE !!!!",
        "ENQUE aGk",
        "ENQUE -_8=",
        "HAS",
        "HAS !!!!",
        &format!("HAS {}", base64([0; 31])),
        &format!("HAS {}", base64([0; 33])),
        "USE",
        "USE ",
        "DEQUE aGk=",
    ] {
        client.send(format!("{request}\n"));
        client.expect_error();
        client.expect_size(1);
    }
}
