//! TinyMQ: lifetimes, waiting reads and the reasons for failure.

use crate::support::wire::tinymq::{TinyMq, get, put};
use crate::support::{Site, eventually, takes_at_least};

dialogues! {
    put_and_get,
    a_name_may_hold_spaces,
    a_second_put_lines_up_behind_the_first,
    the_last_visit_deletes_a_message,
    visits_do_not_delete_a_message_that_lives_by_time,
    time_deletes_a_message_however_often_it_is_read,
    time_alone_does_not_delete_a_message_that_needs_both,
    a_short_lifetime_behind_a_long_one_ends_with_nobody_connected,
    get_waits_for_the_time_in_any_option_form,
    get_counts_one_visit_whatever_its_option_says,
    waiting_readers_are_served_in_order_while_visits_last,
    a_message_that_lives_by_time_serves_every_waiting_reader,
    replies_queue_up_behind_a_wait,
    an_unknown_type_or_version_is_named,
    a_bad_option_fails_and_the_connection_goes_on,
    a_bad_name_fails_and_the_connection_goes_on,
    a_bad_length_fails_and_closes,
}

/// Visits the front message until it is gone.
#[track_caller]
fn read_until_gone(client: &mut TinyMq, name: &str) {
    eventually("the message to be deleted", || client.get(name) == Err("Timeout".to_owned()));
}

fn put_and_get(site: &Site) {
    site.tinymq().send("PUT 1.0 L1 5 jobs\r\nhello").expect("REP 1.0 OK 0\r\n");
    site.tinymq()
        .send("GET 1.0 T1000 0 jobs\r\n")
        .expect("REP 1.0 OK 5\r\nhello")
        .send("GET 1.0 L1 0 jobs\r\n")
        .expect("REP 1.0 FAIL 7\r\nTimeout")
        .half_close()
        .expect_closed();
}

fn a_name_may_hold_spaces(site: &Site) {
    let mut client = site.tinymq();
    client.put("L1", "my  spaced name", "hi");
    client.expect_empty("my");
    client.expect_empty("my spaced name");
    client.expect_get("my  spaced name", "hi");
}

fn a_second_put_lines_up_behind_the_first(site: &Site) {
    let mut client = site.tinymq();
    client.put("L2", "jobs", "first");
    client.put("L1", "jobs", "second");
    for body in ["first", "first", "second"] {
        client.expect_get("jobs", body);
    }
    client.expect_empty("jobs");
}

fn the_last_visit_deletes_a_message(site: &Site) {
    for option in ["L3", "L3|T3600000", "T3600000|L3"] {
        site.tinymq().put(option, "jobs", "hi");
        for _ in 0..3 {
            site.tinymq().expect_get("jobs", "hi");
        }
        site.tinymq().expect_empty("jobs");
    }
}

fn visits_do_not_delete_a_message_that_lives_by_time(site: &Site) {
    let mut client = site.tinymq();
    for option in ["T3600000", "L3&T3600000", "T3600000&L3"] {
        client.put(option, option, "hi");
        for _ in 0..10 {
            client.expect_get(option, "hi");
        }
    }
}

fn time_deletes_a_message_however_often_it_is_read(site: &Site) {
    let mut client = site.tinymq();
    for option in ["T200", "L99999|T200", "T200|L99999", "L3&T200", "T200&L3"] {
        takes_at_least(200, || {
            client.put(option, "jobs", "hi");
            read_until_gone(&mut client, "jobs");
        });
    }
}

fn time_alone_does_not_delete_a_message_that_needs_both(site: &Site) {
    let mut client = site.tinymq();
    for option in ["L3&T1", "T1&L3"] {
        client.put(option, "jobs", "hi");
        // A wait on another queue lets the lifetime pass on the broker's own clock.
        client.send(get("T50", "other"));
        client.expect_failure("Timeout");
        for _ in 0..3 {
            client.expect_get("jobs", "hi");
        }
        client.expect_empty("jobs");
    }
}

fn a_short_lifetime_behind_a_long_one_ends_with_nobody_connected(site: &Site) {
    site.tinymq().put("L1|T3600000", "jobs", "long");
    takes_at_least(300, || {
        site.tinymq().put("T300", "jobs", "short");
        site.await_dropped("expired", 1);
    });
    site.await_depth("jobs", 1);

    let mut client = site.tinymq();
    client.expect_get("jobs", "long");
    client.expect_empty("jobs");
}

fn get_waits_for_the_time_in_any_option_form(site: &Site) {
    let mut client = site.tinymq();
    for option in ["T100", "L3|T100", "T100|L3", "L3&T100", "T100&L3"] {
        takes_at_least(100, || {
            client.send(get(option, "jobs"));
            client.expect_failure("Timeout");
        });
    }
}

fn get_counts_one_visit_whatever_its_option_says(site: &Site) {
    let mut client = site.tinymq();
    client.put("L3", "jobs", "hi");
    for option in ["L9", "L9|T100", "T100&L9"] {
        client.send(get(option, "jobs")).expect("REP 1.0 OK 2\r\nhi");
    }
    client.expect_empty("jobs");
}

fn waiting_readers_are_served_in_order_while_visits_last(site: &Site) {
    let [mut first, mut second, mut third] = [1, 2, 3].map(|place| {
        let mut reader = site.tinymq();
        reader.send(get("T3600000", "jobs"));
        site.await_waiters("jobs", place);
        reader
    });
    let mut writer = site.tinymq();
    writer.put("L2", "jobs", "one");
    first.expect("REP 1.0 OK 3\r\none");
    second.expect("REP 1.0 OK 3\r\none");

    writer.put("L2", "jobs", "two");
    third.expect("REP 1.0 OK 3\r\ntwo");
    writer.expect_get("jobs", "two");
    writer.expect_empty("jobs");
}

fn a_message_that_lives_by_time_serves_every_waiting_reader(site: &Site) {
    let mut readers = [(); 3].map(|()| site.tinymq());
    for reader in &mut readers {
        reader.send(get("T3600000", "jobs"));
    }
    site.await_waiters("jobs", 3);
    site.tinymq().put("T3600000", "jobs", "hi");
    for reader in &mut readers {
        reader.expect("REP 1.0 OK 2\r\nhi");
    }
}

fn replies_queue_up_behind_a_wait(site: &Site) {
    site.tinymq()
        .send("GET 1.0 T100 0 other\r\nPUT 1.0 L1 2 jobs\r\nhi")
        .expect("REP 1.0 FAIL 7\r\nTimeoutREP 1.0 OK 0\r\n");
}

fn an_unknown_type_or_version_is_named(site: &Site) {
    for (request, reason) in
        [("DEL 1.0 L1 0 jobs\r\n", "unknown type"), ("GET 2.0 L1 0 jobs\r\n", "unknown version")]
    {
        let mut client = site.tinymq();
        client.send(request);
        client.expect_failure(reason);
    }
}

fn a_bad_option_fails_and_the_connection_goes_on(site: &Site) {
    let mut client = site.tinymq();
    for option in ["L0", "L", "T", "X1", "L-1", "T1.5", "L1|", "L1|L2", "L0&T5"] {
        client.send(put(option, "jobs", "hello"));
        client.expect_failure("unknown option value");
    }
    client.send(get("X1", "jobs"));
    client.expect_failure("unknown option value");
    client.expect_empty("jobs");
}

fn a_bad_name_fails_and_the_connection_goes_on(site: &Site) {
    let mut client = site.tinymq();
    client.send("PUT 1.0 L1 5\r\nhello");
    client.expect_failure("no name");
    client.send("GET 1.0 L1 0 \r\n");
    client.expect_failure("no name");
    client.send(put("L1", &"n".repeat(256), "hello"));
    client.expect_failure("too long name");
    client.expect_empty("jobs");
}

fn a_bad_length_fails_and_closes(site: &Site) {
    for length in ["five", "-5", "5x"] {
        let mut client = site.tinymq();
        client.send(format!("PUT 1.0 L1 {length} jobs\r\nhello"));
        client.expect_failure("unknown data length");
        client.expect_closed();
    }
}
