//! msglite: waiting on several addresses, timeouts, and request/reply.

use crate::support::wire::msglite::{Msglite, message};
use crate::support::{Site, eventually, takes_at_least};

dialogues! {
    a_message_is_delivered_as_it_was_sent,
    a_trailing_blank_is_not_a_reply_address,
    quit_closes_and_runs_nothing_more,
    a_wait_times_out_and_leaves_every_line,
    a_queued_message_expires_and_zero_counts_as_one_second,
    a_delivery_repeats_a_timeout_of_zero,
    addresses_are_tried_in_the_order_given,
    waiting_clients_are_served_in_arrival_order,
    a_served_client_leaves_all_its_lines,
    of_two_messages_at_once_a_waiter_gets_one_and_the_other_stays,
    naming_an_address_twice_still_takes_one_message,
    a_question_gets_its_answer,
    a_question_and_its_answer_may_be_empty,
    a_question_keeps_waiting_after_a_half_close,
    an_unheard_question_times_out_and_expires,
    reply_addresses_are_fresh_long_and_unlisted,
    a_reply_reaches_only_the_asker,
    a_second_reply_is_dropped_and_counted,
    a_late_reply_is_dropped_and_counted,
    a_chosen_reply_address_is_an_ordinary_queue,
    bad_requests_get_an_error_and_a_close,
}

/// Takes the question `ping` from `service` and returns its reply address.
#[track_caller]
fn take_question(worker: &mut Msglite) -> String {
    let question = worker.ready("service").expect_delivery("service", "ping");
    question.reply_to.expect("a reply address")
}

fn a_message_is_delivered_as_it_was_sent(site: &Site) {
    let mut sender = site.msglite();
    let mut receiver = site.msglite();
    for message in [
        "> 5 60 jobs\r\nhello\r\n",
        "> 5 77 jobs answers\r\nhello\r\n",
        "> 0 60 jobs\r\n",
        "> 0 60 jobs answers\r\n",
    ] {
        sender.send(message);
        receiver.send("< 60 jobs\r\n").expect(message);
    }
    // Neither side has been sent anything else.
    sender.send(".\r\n").expect_closed();
    receiver.send(".\r\n").expect_closed();
}

fn a_trailing_blank_is_not_a_reply_address(site: &Site) {
    site.msglite().send("> 2 60 jobs \r\nhi\r\n< 60 jobs\r\n").expect("> 2 60 jobs\r\nhi\r\n");
}

fn quit_closes_and_runs_nothing_more(site: &Site) {
    site.msglite().send("> 6 60 jobs\r\nbefore\r\n.\r\n> 5 60 jobs\r\nafter\r\n").expect_closed();
    let mut client = site.msglite();
    client.ready("jobs").expect_delivery("jobs", "before");
    client.expect_empty("jobs");
}

fn a_wait_times_out_and_leaves_every_line(site: &Site) {
    let mut client = site.msglite();
    client.send("< 0 a b\r\n").expect("*\r\n");
    takes_at_least(1000, || {
        client.send("< 1 a b\r\n").expect("*\r\n");
    });
    site.msglite().post("b", "late");
    site.await_depth("b", 1);
    client.send(".\r\n").expect_closed();
}

fn a_queued_message_expires_and_zero_counts_as_one_second(site: &Site) {
    let mut client = site.msglite();
    takes_at_least(1000, || {
        client.send("> 0 0 zero\r\n> 0 1 one\r\n> 0 3600 long\r\n");
        eventually("the first expiry", || site.metric("quintet_messages_dropped_total") > 0);
    });
    site.await_dropped("expired", 2);
    client.expect_empty("zero one");
    client.ready("long").expect("> 0 3600 long\r\n");
}

fn a_delivery_repeats_a_timeout_of_zero(site: &Site) {
    let mut receiver = site.msglite();
    receiver.ready("jobs");
    site.await_waiters("jobs", 1);
    site.msglite().send("> 2 0 jobs\r\nhi\r\n");
    receiver.expect("> 2 0 jobs\r\nhi\r\n");
}

fn addresses_are_tried_in_the_order_given(site: &Site) {
    let mut sender = site.msglite();
    for address in ["a", "b", "c", "d", "e", "f", "g", "h"] {
        sender.post(address, address);
        site.await_depth(address, 1);
    }
    let mut receiver = site.msglite();
    let order = "h c a g b f d e";
    for address in order.split(' ') {
        receiver.ready(order).expect_delivery(address, address);
    }
    receiver.expect_empty(order);
}

fn waiting_clients_are_served_in_arrival_order(site: &Site) {
    let waiters = [1, 2, 3].map(|place| {
        let mut waiter = site.msglite();
        waiter.ready(&format!("own{place} jobs"));
        site.await_waiters("jobs", place);
        waiter
    });
    let mut sender = site.msglite();
    for (n, mut waiter) in waiters.into_iter().enumerate() {
        sender.post("jobs", n.to_string());
        waiter.expect_delivery("jobs", n.to_string());
    }
}

fn a_served_client_leaves_all_its_lines(site: &Site) {
    let mut first = site.msglite();
    first.ready("a b");
    site.await_waiters("b", 1);
    let mut second = site.msglite();
    second.ready("b");
    site.await_waiters("b", 2);

    let mut sender = site.msglite();
    sender.post("a", "one");
    first.expect_delivery("a", "one");
    site.await_waiters("b", 1);
    sender.post("b", "two");
    second.expect_delivery("b", "two");
    first.send(".\r\n").expect_closed();
}

fn of_two_messages_at_once_a_waiter_gets_one_and_the_other_stays(site: &Site) {
    let mut waiter = site.msglite();
    waiter.ready("a b");
    site.await_waiters("a", 1);
    site.await_waiters("b", 1);
    site.msglite().send("> 0 3600 a\r\n> 0 3600 b\r\n");

    let served = waiter.receive().unwrap().to;
    waiter.send(".\r\n").expect_closed();
    let other = if served == "a" { "b" } else { "a" };
    let mut next = site.msglite();
    next.ready("a b").expect_delivery(other, "");
    next.expect_empty("a b");
}

fn naming_an_address_twice_still_takes_one_message(site: &Site) {
    let mut waiter = site.msglite();
    waiter.ready("jobs jobs other");
    site.await_waiters("other", 1);
    site.msglite().send([message(60, "jobs", "one"), message(60, "jobs", "two")].concat());
    waiter.expect_delivery("jobs", "one");
    site.await_depth("jobs", 1);
    waiter.send(".\r\n").expect_closed();
}

fn a_question_gets_its_answer(site: &Site) {
    let mut asker = site.msglite();
    asker.send("? 4 60 service\r\nping\r\n");
    let mut worker = site.msglite();
    let question = worker.ready("service").expect_delivery("service", "ping");
    assert_eq!(question.timeout, 60);

    let answer = message(30, &question.reply_to.unwrap(), "pong");
    worker.send(&answer);
    asker.expect(&answer);
}

fn a_question_and_its_answer_may_be_empty(site: &Site) {
    let mut asker = site.msglite();
    asker.send("? 0 60 service\r\n.\r\n");
    let mut worker = site.msglite();
    let question = worker.ready("service").expect_delivery("service", "");
    let answer = message(30, &question.reply_to.unwrap(), "");
    worker.send(&answer);
    asker.expect(&answer).expect_closed();
}

fn a_question_keeps_waiting_after_a_half_close(site: &Site) {
    let mut asker = site.msglite();
    asker.send("? 4 60 service\r\nping\r\n").half_close();
    let mut worker = site.msglite();
    let reply_to = take_question(&mut worker);
    asker.expect_silence(100);
    worker.post(&reply_to, "pong");
    asker.expect_delivery(&reply_to, "pong");
    asker.expect_closed();
}

fn an_unheard_question_times_out_and_expires(site: &Site) {
    let mut asker = site.msglite();
    takes_at_least(1000, || {
        asker.send("? 4 1 service\r\nping\r\n").expect("*\r\n");
    });
    site.await_dropped("expired", 1);
    asker.expect_empty("service");
}

fn reply_addresses_are_fresh_long_and_unlisted(site: &Site) {
    let mut asker = site.msglite();
    let mut worker = site.msglite();
    let [first, second] = [(); 2].map(|()| {
        asker.send("? 4 60 service\r\nping\r\n");
        let reply_to = take_question(&mut worker);
        assert!(!site.metrics().contains(&reply_to));
        worker.post(&reply_to, "pong");
        asker.expect_delivery(&reply_to, "pong");
        assert!(!site.metrics().contains(&reply_to));
        reply_to
    });
    // A counter would differ in a digit or two.
    let differences = first.bytes().zip(second.bytes()).filter(|(a, b)| a != b);
    assert!(differences.count() >= 8, "{first} and {second}");
}

fn a_reply_reaches_only_the_asker(site: &Site) {
    let mut asker = site.msglite();
    asker.send("? 4 60 service\r\nping\r\n");
    let mut worker = site.msglite();
    let reply_to = take_question(&mut worker);

    let mut other = site.msglite();
    other.send(format!("< 1 {reply_to}\r\n"));
    worker.post(&reply_to, "pong");
    asker.expect_delivery(&reply_to, "pong");
    let line = other.read_line("\r\n");
    assert!(line == "*" || line.starts_with("- "), "{line}");
}

fn a_second_reply_is_dropped_and_counted(site: &Site) {
    let mut asker = site.msglite();
    asker.send("? 4 60 service\r\nping\r\n");
    let mut worker = site.msglite();
    let reply_to = take_question(&mut worker);
    worker.post(&reply_to, "first");
    worker.post(&reply_to, "second");

    asker.expect_delivery(&reply_to, "first");
    site.await_dropped("late_reply", 1);
    asker.send(".\r\n").expect_closed();
    worker.expect_empty("service");
}

fn a_late_reply_is_dropped_and_counted(site: &Site) {
    let mut worker = site.msglite();
    worker.ready("service");
    site.await_waiters("service", 1);
    let mut asker = site.msglite();
    asker.send("? 4 1 service\r\nping\r\n").expect("*\r\n");

    let question = worker.expect_delivery("service", "ping");
    worker.post(&question.reply_to.unwrap(), "late");
    site.await_dropped("late_reply", 1);
    asker.send(".\r\n").expect_closed();
}

fn a_chosen_reply_address_is_an_ordinary_queue(site: &Site) {
    site.msglite().send("> 4 60 service answers\r\nping\r\n");
    let mut worker = site.msglite();
    assert_eq!(take_question(&mut worker), "answers");
    worker.post("answers", "first");
    worker.post("answers", "second");
    site.await_depth("answers", 2);

    let mut anyone = site.lineup();
    anyone.use_queue("answers");
    anyone.expect_pop("first");
    anyone.expect_pop("second");
}

fn bad_requests_get_an_error_and_a_close(site: &Site) {
    for request in [
        "! 0 60 jobs",
        ">",
        "> 0 60",
        "> two 60 jobs",
        "> 0 soon jobs",
        "> 0 -1 jobs",
        "> 0 1.5 jobs",
        "> 0 60 jobs answers extra",
        "> 2 60 jobs\r\nhello",
        "< 1",
        "< soon jobs",
        "< 1 a b c d e f g h i",
        "? 0 60",
    ] {
        let mut client = site.msglite();
        client.send(format!("{request}\r\n> 0 60 jobs\r\n"));
        client.expect_error();
    }
    site.msglite().expect_empty("jobs");
}
