//! The hooks other than `on_send`.

use rustix::process::Signal;
use serde_json::json;

use super::scripted::{FAILED, Scripted};
use crate::support::wire::QueueProtocol;
use crate::support::wire::minimonkey::{
    ADD_LOGIN, ADD_PUBLISH, Dialect, LOGIN, PUBLISH, REVOKE_LOGIN,
};
use crate::support::{GOD_TOKEN, eventually};

#[test]
fn on_start_can_send_and_on_stop_runs_at_shutdown() {
    let mut broker = Scripted::start(
        r#"function on_start() quintet.send("notes", "started") end
        function on_stop() quintet.log("info", "farewell") end"#,
    );
    broker.expect_queued("notes", &["started"]);
    let exit = broker.broker.process.stop_with(Signal::TERM);
    assert!(exit.status.success());
    assert_eq!(exit.stderr.matches("farewell").count(), 1);
}

#[test]
fn on_connect_and_on_disconnect_see_every_protocol_and_the_same_table() {
    let broker = Scripted::start(
        r#"function on_connect(conn)
            conn.note = `{conn.protocol} {conn.user} {conn.peer:match("^(.*):%d+$")}`
            quintet.count("came " .. conn.note)
        end
        function on_disconnect(conn) quintet.count("went " .. conn.note) end"#,
    );
    for protocol in ["tinymq", "queued", "lineup", "msglite", "minimonkey", "http", "syslog"] {
        let count = |event| broker.counted(&format!("{event} {protocol} anonymous 127.0.0.1"));
        let client = broker.connect(protocol);
        eventually(protocol, || count("came") == 1);
        assert_eq!(count("went"), 0);
        drop(client);
        eventually(protocol, || count("went") == 1);
    }
}

#[test]
fn on_connect_refuses_and_so_does_its_failure() {
    for (verdict, reason, status) in
        [("return false, 'closed'", "closed", 403), ("error('broken')", "hook failed", 500)]
    {
        let broker = Scripted::start(format!(
            "function on_connect() {verdict} end function on_disconnect() quintet.count('went') end"
        ));
        broker.lineup().expect(format!("-{reason}\r\n")).expect_closed();
        broker.msglite().expect(format!("- {reason}\r\n")).expect_closed();
        broker.tinymq().expect_failure(reason);
        broker.queued().expect_error();
        assert_eq!(broker.post("queues/jobs/messages", "a"), (status, json!({"error": reason})));
        assert_eq!(broker.connect("syslog").send("<1>a\n").read_until_cut_off(), b"");
        let dialect = Dialect::LittleEndian;
        let said =
            broker.connect("minimonkey").send(dialect.frame(LOGIN, GOD_TOKEN)).read_until_cut_off();
        assert!(!said.ends_with(&dialect.success("login")));

        assert_eq!(broker.failures("on_connect"), if status == 500 { 7 } else { 0 });
        assert_eq!(broker.metric("quintet_queue_depth"), 0);
        assert_eq!(broker.counted("went"), 0);
    }
}

#[test]
fn a_refused_connection_that_sent_nothing_counts_as_no_message() {
    let broker = Scripted::start("function on_connect() return false end");
    broker.connect("syslog").expect_closed();
    broker.await_refusals("hook", 1);
    assert_eq!(broker.metric("quintet_messages_received_total"), 0);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
}

#[test]
fn on_auth_maps_unknown_tokens_to_configured_users() {
    let broker = Scripted::with(
        r#"function on_auth(conn, token)
            if token == "fail" then error("broken") end
            quintet.count("asked " .. token)
            return token:match("^I%-am%-(.*)")
        end
        function on_send(msg, conn) msg.body = conn.user end"#,
        "[[user]]\nname = 'ann'\ntoken = 'known'\nsend = ['queue:jobs', 'room:news']",
        "",
    );
    let send = |token| {
        let login = format!("Authorization: Bearer {token}");
        broker.http().call("POST /v1/queues/jobs/messages", &[&login], "a").status
    };
    assert_eq!(send("I-am-ann"), 200);
    assert_eq!(send("known"), 200);
    broker.expect_queued("jobs", &["ann", "ann"]);
    assert_eq!(broker.counted("asked known"), 0);

    let mut subscriber = broker.subscriber("news");
    broker.user_in("I-am-ann", "news").ok(PUBLISH, "a");
    subscriber.expect_delivery("news", "ann");
    broker.user_in("I-am-ann", "private").fails(PUBLISH, "a");

    for token in ["I-am-nobody", "guess", "fail"] {
        assert_eq!(send(token), 401, "{token}");
        broker.minimonkey(Dialect::LittleEndian).fails(LOGIN, token);
    }
    assert_eq!(broker.failures("on_auth"), 2);
    broker.expect_failure(2, "broken");
}

#[test]
fn on_deliver_observes_every_consumer_and_changes_nothing() {
    let broker = Scripted::start(
        r#"function on_deliver(msg, conn)
            quintet.count(`{conn.protocol} got {msg.body} from {msg.name}`)
            msg.body = "changed"
            error("broken")
        end"#,
    );
    for protocol in QueueProtocol::ALL {
        protocol.send(&broker, "jobs", &["a"]);
        protocol.expect_contents(&broker, "jobs", &["a"]);
    }
    broker.post("queues/jobs/messages", "a");
    assert_eq!(broker.post("queues/jobs/take?lease=1h", "").1["messages"][0]["body"], "a");
    eventually("five deliveries", || broker.failures("on_deliver") == 5);
    for protocol in ["tinymq", "queued", "lineup", "msglite", "http"] {
        assert_eq!(broker.counted(&format!("{protocol} got a from jobs")), 1, "{protocol}");
    }
}

#[test]
fn on_drop_hears_of_expiry_overflow_and_the_last_attempt() {
    let broker = Scripted::with(
        r#"function on_drop(msg, reason) quintet.send("lost", `{msg.name} {msg.body} {reason}`) end"#,
        "[[queue]]\nmatch = 'jobs'\nmax_length = 1\nwhen_full = 'drop-oldest'\nmax_attempts = 1",
        "",
    );
    broker.post("queues/jobs/messages?ttl=1ms", "a");
    broker.expect_queued("lost", &["jobs a expired"]);
    QueueProtocol::Lineup.send(&broker, "jobs", &["b", "c"]);
    broker.expect_queued("lost", &["jobs b overflow"]);
    broker.post("queues/jobs/take?lease=1ms", "");
    broker.expect_queued("lost", &["jobs c max_attempts"]);
}

#[test]
fn on_drop_cannot_loop() {
    let broker = Scripted::start(
        r#"function on_drop(msg)
            quintet.count(msg.body)
            if msg.body == "again" then quintet.send(msg.name, msg.body, { ttl_ms = 1 }) end
        end"#,
    );
    broker.post("queues/jobs/messages?ttl=1ms", "again");
    broker.await_dropped("expired", 2);
    // A second call for the first message would come before this one's.
    broker.post("queues/jobs/messages?ttl=1ms", "marker");
    eventually("the marker", || broker.counted("marker") == 1);
    assert_eq!(broker.counted("again"), 1);
}

#[test]
fn on_command_answers_refuses_or_passes() {
    let broker = Scripted::start(
        r#"function on_command(conn, word, rest)
            if word == "FAIL" then error("broken") end
            if word == "REFUSE" then return false, "no" end
            if word == "ECHO" or word == "PING" then return rest .. "\r\n+OK" end
        end"#,
    );
    let mut client = broker.lineup();
    client.send("echo  a b \r\nREFUSE\r\nFAIL\r\nOTHER\r\nPING\r\n");
    client.expect(format!("+a b  +OK\r\n-no\r\n{FAILED}-INVALID_COMMAND\r\n+PONG\r\n"));
    broker.expect_failure(2, "broken");
}

#[test]
fn a_grant_adds_to_the_rights_of_the_user_from_on_auth() {
    let broker = Scripted::with(
        "function on_auth(conn, token) return if token == 'secret' then 'alice' else nil end",
        "user = [{ name = 'alice', send = ['queue:jobs', 'room:own'] }]",
        "",
    );
    for code in [ADD_PUBLISH, ADD_LOGIN] {
        broker.god_in("granted").ok(code, "secret").ok(code, "other");
        for room in ["own", "granted"] {
            broker.user_in("secret", room).ok(PUBLISH, "x");
        }
        broker
            .http()
            .call("POST /v1/queues/jobs/messages", &["Authorization: Bearer secret"], "x")
            .ok();
        broker.user_in("other", "granted").ok(PUBLISH, "x");
        broker.user_in("other", "own").fails(PUBLISH, "x");
    }
    broker.god_in("granted").ok(REVOKE_LOGIN, "secret");
    broker.minimonkey(Dialect::LittleEndian).fails(LOGIN, "secret");
}
