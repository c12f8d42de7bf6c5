//! SIGHUP.

use super::{Files, bearer, reload};
use crate::support::wire::http::request;
use crate::support::wire::minimonkey::{PUBLISH, SUBSCRIBE};

const SEND: &str = "POST /v1/queues/q/messages";

#[test]
fn users_routes_and_policies_are_replaced_unless_the_file_is_bad() {
    let files = Files::new("user = [{ name = 'a', token = 'old', send = ['queue:*'] }]");
    let mut broker = files.serve().start();
    broker.http().call(SEND, &[&bearer("old")], "1").ok();
    files.write(
        "quintet.toml",
        "user = [{ name = 'a', token = 'new', send = ['queue:*'] }]
        route = [{ from = 'queue:q', to = ['queue:copy'] }]
        queue = [{ match = 'q', max_length = 2 }]",
    );
    reload(&mut broker);
    let mut http = broker.http();
    http.call(SEND, &[&bearer("old")], "x").fails(401, "unknown token");
    http.call(SEND, &[&bearer("new")], "2").ok();

    files.write("quintet.toml", "\nqueue = [{ match = 'q', max_length = 'many' }]");
    reload(&mut broker);
    assert!(broker.process.log().contains("quintet.toml:2: queue[0].max_length"));
    assert_eq!(broker.metric("quintet_failed_reloads_total"), 1);
    http.call(SEND, &[&bearer("new")], "3").fails(429, "full");
    assert_eq!(http.drain("q"), ["1", "2"]);
    assert_eq!(http.drain("copy"), ["2"]);
}

#[test]
fn open_connections_lose_what_is_taken_away() {
    let files = Files::new("user = [{ name = 'a', token = 't', receive = ['room:*'] }]");
    let mut broker = files.serve().start();
    let (mut events, mut lineup) = (broker.events("r", &[&bearer("t")]), broker.lineup());
    lineup.push(1, "a");
    files.write("quintet.toml", "user = [{ name = 'anonymous' }]");
    reload(&mut broker);
    lineup.send("POP\r\n").expect("-PERMISSION_DENIED\r\n");
    assert!(events.client.read_until_cut_off().ends_with(b"0\r\n\r\n"));
}

#[test]
fn a_wait_that_began_before_its_right_was_taken_gets_no_message() {
    let files = Files::new("");
    let mut broker = files.serve().start();
    let mut waiter = broker.http();
    waiter.send(request("POST /v1/queues/q/take?wait=1h", &[], ""));
    broker.await_waiters("q", 1);
    files.write("quintet.toml", "user = [{ name = 'anonymous', send = ['queue:*'] }]");
    reload(&mut broker);
    broker.http().put("q", "secret");
    waiter.answer().fails(401, "permission denied");
    broker.await_depth("q", 1);
}

#[test]
fn a_subscriber_is_closed_when_its_right_goes() {
    let users = |rooms| {
        format!(
            "user = [{{ name = 'anonymous', receive = ['{rooms}'] }}, {{ name = 'a', token = 't', receive = ['{rooms}'] }}]"
        )
    };
    let files = Files::new(users("room:*"));
    let mut broker = files.serve().start();
    let streams = [broker.events("r", &[]), broker.events("r", &[&bearer("t")])];
    let (mut monkey, mut unaffected) = (broker.user_in("t", "r"), broker.events("kept", &[]));
    monkey.ok(SUBSCRIBE, "tag");
    files.write("quintet.toml", users("room:kept"));
    reload(&mut broker);
    for mut stream in streams {
        assert!(stream.client.read_until_cut_off().ends_with(b"0\r\n\r\n"));
    }
    monkey.expect_closed();
    broker.await_disconnects("revoked", 3);
    broker.god_in("kept").ok(PUBLISH, "hi");
    assert_eq!(unaffected.event(), "data: hi");
}
