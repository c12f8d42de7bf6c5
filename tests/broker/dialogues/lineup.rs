//! lineup: priorities and the named errors.

use crate::support::Site;

dialogues! {
    push_and_pop_under_both_spellings,
    ping_is_answered,
    exit_closes_after_the_earlier_replies_and_runs_nothing_more,
    use_moves_one_connection_off_the_default_queue,
    lower_priorities_go_first,
    equal_priorities_keep_arrival_order,
    an_empty_body_keeps_its_terminator,
    an_unknown_command_fails_and_the_connection_goes_on,
    a_bad_push_header_names_the_field,
    the_body_of_a_bad_push_is_never_run_as_a_command,
    a_body_longer_than_declared_fails_and_closes,
}

fn push_and_pop_under_both_spellings(site: &Site) {
    for (push, pop) in [("PUSH", "POP"), ("GIVE", "TAKE")] {
        site.lineup().send(format!("{push} 10 5\r\nhello\r\n")).expect("+OK\r\n");
        site.lineup()
            .send(format!("{pop}\r\n"))
            .expect("$5\r\nhello\r\n")
            .send(format!("{pop}\r\n"))
            .expect("-NO_MESSAGES\r\n");
    }
}

fn ping_is_answered(site: &Site) {
    site.lineup().send("PING\r\n").expect("+PONG\r\n");
}

fn exit_closes_after_the_earlier_replies_and_runs_nothing_more(site: &Site) {
    site.lineup()
        .send("PUSH 1 6\r\nbefore\r\nEXIT\r\nPUSH 1 5\r\nafter\r\n")
        .expect("+OK\r\n")
        .expect_closed();
    let mut client = site.lineup();
    client.expect_pop("before");
    client.expect_empty();
}

fn use_moves_one_connection_off_the_default_queue(site: &Site) {
    let mut client = site.lineup();
    client.push(1, "at home");
    client.use_queue("jobs");
    client.expect_empty();
    client.push(1, "away");

    site.lineup().expect_pop("at home");
    client.use_queue("default");
    client.expect_empty();
    client.use_queue("jobs");
    client.expect_pop("away");
}

fn lower_priorities_go_first(site: &Site) {
    let mut client = site.lineup();
    for priority in [10, u64::MAX, 0, 1 << 63, 9, 1 << 32] {
        client.push(priority, priority.to_string());
    }
    for priority in [0, 9, 10, 1 << 32, 1 << 63, u64::MAX] {
        client.expect_pop(priority.to_string());
    }
}

fn equal_priorities_keep_arrival_order(site: &Site) {
    let mut client = site.lineup();
    for n in 0..60 {
        client.push(n % 3, n.to_string());
    }
    for priority in 0..3 {
        for n in (priority..60).step_by(3) {
            client.expect_pop(n.to_string());
        }
    }
}

fn an_empty_body_keeps_its_terminator(site: &Site) {
    site.lineup().send("PUSH 1 0\r\n\r\nPOP\r\nPING\r\n").expect("+OK\r\n$0\r\n\r\n+PONG\r\n");
}

fn an_unknown_command_fails_and_the_connection_goes_on(site: &Site) {
    let mut client = site.lineup();
    client.send("PEEK\r\n").expect("-INVALID_COMMAND\r\n");
    client.send("USE\r\n");
    client.expect_error("no name");
    client.ping();
}

fn a_bad_push_header_names_the_field(site: &Site) {
    for (header, error) in [
        ("PUSH", "EXPECTED_PRIORITY"),
        ("PUSH high 2", "EXPECTED_PRIORITY"),
        ("PUSH -1 2", "EXPECTED_PRIORITY"),
        ("PUSH 18446744073709551616 2", "EXPECTED_PRIORITY"),
        ("PUSH 1", "EXPECTED_MESSAGE_LENGTH"),
        ("PUSH 1 two", "EXPECTED_MESSAGE_LENGTH"),
        ("PUSH 1 -2", "EXPECTED_MESSAGE_LENGTH"),
    ] {
        site.lineup().send(format!("{header}\r\nhi\r\n")).expect(format!("-{error}\r\n"));
    }
    site.lineup().expect_empty();
}

fn the_body_of_a_bad_push_is_never_run_as_a_command(site: &Site) {
    site.lineup().push(1, "kept");
    for (header, error) in
        [("PUSH high 3", "EXPECTED_PRIORITY"), ("PUSH 1 three", "EXPECTED_MESSAGE_LENGTH")]
    {
        let mut client = site.lineup();
        client.send(format!("{header}\r\nPOP\r\n")).half_close();
        client.expect_error(error);
        client.expect_closed();
    }
    site.lineup().expect_pop("kept");
}

fn a_body_longer_than_declared_fails_and_closes(site: &Site) {
    site.lineup()
        .send("PUSH 1 2\r\nhello\r\nPING\r\n")
        .expect("-EXPECTED_TERMINATOR\r\n")
        .expect_closed();
    site.lineup().expect_empty();
}
