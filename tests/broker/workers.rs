//! Failing jobs: backoff, the error in a dead letter, and the way home.

use std::time::Duration;

use serde_json::json;

use crate::support::files::{Files, bearer, start};
use crate::support::wire::http::{Http, bodies};
use crate::support::{Launch, eventually, takes_at_least};

const DYING: &str =
    "queue = [{ match = 'jobs*', max_attempts = 1, dead_letter = 'dead', max_length = 3 }]";

fn fail(http: &mut Http, queue: &str, error: Option<&str>) {
    let ids = Vec::from_iter(http.take(queue, "lease=1m&max=9").into_iter().map(|it| it.id));
    http.post(
        &format!("/v1/queues/{queue}/nack"),
        json!({ "ids": ids, "error": error }).to_string(),
    )
    .ok();
}

#[test]
fn a_failed_attempt_is_held_back_for_ever_longer() {
    let broker = start("queue = [{ match = 'q', retry_delay = '200ms', retry_max_delay = '1h' }]");
    let mut http = broker.http();
    http.put("q", "job");
    let mut held = http.take("q", "lease=1m");
    takes_at_least(200, || {
        http.settle("q", "nack", &held);
        held = http.take("q", "lease=1ms&wait=10s");
    });
    // That lease runs out, which is a failed attempt too.
    takes_at_least(300, || held = http.take("q", "lease=1m&wait=10s"));
    for (action, attempts) in [("nack?delay=0", 4), ("nack?counted=false", 4)] {
        http.settle("q", action, &held);
        held = http.take("q", "lease=1m");
        assert_eq!(held[0].attempts, attempts);
    }
    Files::new("queue = [{ match = 'q', retry_max_delay = '1h' }]")
        .check()
        .run()
        .expect_complaint("retry_delay");
}

#[test]
fn dead_letters_tell_their_error_and_go_home_until_that_is_full() {
    let broker = start(DYING);
    let mut http = broker.http();
    for (queue, lines, depth) in [("jobs1", "a\nb\nc", 3), ("jobs2", "d", 4)] {
        http.put(queue, lines);
        fail(&mut http, queue, Some("no such user"));
        broker.await_depth("dead", depth);
    }
    assert!(http.peek("dead").iter().all(|it| it.headers["quintet.dead.error"] == "no such user"));
    http.put("jobs1", "new");
    assert_eq!(http.post("/v1/queues/dead/move", "").fails(429, "full").json["moved"], 2);
    assert_eq!(http.drain("jobs1"), ["new", "a", "b"]);
    assert_eq!(http.post("/v1/queues/dead/move", "").ok(), json!({ "moved": 2 }));
    assert_eq!(http.drain("jobs1"), ["c"]);

    fail(&mut http, "jobs2", None);
    broker.await_depth("dead", 1);
    let again = &http.peek("dead")[0].headers;
    assert_eq!((&*again["quintet.dead.attempts"], again.get("quintet.dead.error")), ("1", None));
}

#[test]
fn a_move_needs_rights_and_runs_no_hook_or_route() {
    let files = Files::new(format!(
        "hooks = 'hooks.luau'\n{DYING}\nroute = [{{ from = 'queue:jobs', to = ['queue:copy'] }}]
         user = [{{ name = 'u', token = 't', receive = ['queue:dead'] }}]"
    ));
    files.write("hooks.luau", "function on_send(msg) msg.body ..= '!' end");
    let broker = files.serve().start();
    let mut http = broker.http();
    http.put("jobs", "a");
    fail(&mut http, "jobs", None);
    broker.await_depth("dead", 1);
    for target in ["", "?to=other"] {
        http.call(&format!("POST /v1/queues/dead/move{target}"), &[&bearer("t")], "")
            .fails(403, "permission");
    }
    http.post("/v1/queues/dead/move", "").ok();
    assert_eq!([http.drain("jobs"), http.drain("copy")], [["a!"], ["a!"]]);
}

#[test]
fn a_long_move_leaves_later_messages_and_survives_a_kill() {
    let files = Files::new("data_dir = 'data'");
    let lines = Vec::from_iter((0..60_000).map(|number| format!("{number:05}")));
    let broker = files.serve().start();
    let (mut http, mut mover) = (broker.http(), broker.http());
    http.put("a", &lines.join("\n"));
    mover.send("POST /v1/queues/a/move?to=b HTTP/1.1\r\nHost: localhost\r\n\r\n");
    eventually("the move to begin", || http.counts("b")[0] > 0);
    http.post("/v1/queues/a/messages?priority=0", "late").ok();
    mover.set_timeout(Duration::from_mins(1));
    assert_eq!(mover.answer().ok(), json!({ "moved": 60_000 }));
    assert_eq!(bodies(&http.take("a", "max=9&wait=10s")), ["late"]);

    mover.send("POST /v1/queues/b/move?to=c HTTP/1.1\r\nHost: localhost\r\n\r\n");
    eventually("the move to begin", || http.counts("c")[0] > 1000);
    broker.kill();
    let broker = files.serve().start();
    let portions = |queue| {
        let mut http = broker.http();
        std::iter::repeat_with(move || http.drain(queue)).take_while(|it| !it.is_empty())
    };
    let mut kept = Vec::from_iter(["b", "c"].into_iter().flat_map(portions).flatten());
    kept.sort();
    kept.dedup();
    assert!(kept == lines, "{} are left", kept.len());
}

#[test]
fn a_function_or_a_field_that_would_be_ignored_is_named() {
    let files = Files::new("hooks = 'hooks.luau'");
    for (script, warning) in [
        (
            "function onSend(msg) end",
            "onSend is never called, because no hook has that name; did you mean on_send?",
        ),
        ("function on_message(msg) end", "did you mean on_send?"),
        ("on_conect = function() end", "did you mean on_connect?"),
        ("local function on_send(msg) end", "on_send is never called, because it is local"),
        ("local M = {}\nfunction M.on_drop() end\nreturn M", "on_drop is never called"),
    ] {
        files.write("hooks.luau", script);
        let exit = files.check().run();
        assert!(exit.status.success() && exit.stderr.contains(warning), "{exit:?}");
        assert!(files.serve().start().process.log().contains(warning));
    }
    files.write(
        "hooks.luau",
        "-- function on_message
         local function on_tick() end
         quintet.every(1000, on_tick)
         function on_send(msg)
           msg.ttl = 5
           quintet.send('copy', quintet.json.encode(quintet.json.decode(msg.body)), { delay = 5 })
         end",
    );
    assert_eq!(files.check().run().stderr, "");
    let broker = files.serve().start();
    broker.http().put("q", "[94.52706955539223]\n[1]");
    assert_eq!(broker.http().drain("copy")[0], "[94.52706955539223]");
    let log = broker.process.log();
    assert_eq!(
        ["mean ttl_ms?", "mean delay_ms?"].map(|hint| log.matches(hint).count()),
        [1, 1],
        "{log}"
    );
}

#[test]
fn only_the_console_s_own_page_gets_in_on_every_interface() {
    let launch =
        Launch::quintet("serve --listen http=0.0.0.0:0 --allow-origin https://broker.example");
    let broker = launch.env("god_token", "t").start();
    let browser = "User-Agent: Mozilla/5.0\r\nAccept-Language: en";
    for (host, fields, status) in [
        ("localhost:1", "Origin: http://localhost:1", 200),
        ("10.0.0.1:1", "Origin: http://10.0.0.1:1", 200),
        ("[::1]:1", "Origin: http://[::1]:1", 200),
        ("broker.example", browser, 200),
        ("named:1", "Origin: http://named:1\r\nAuthorization: Bearer t", 200),
        ("named:1", "User-Agent: curl/8", 200),
        ("localhost:1", "Origin: http://localhost:2", 403),
        ("localhost:1", "Origin: http://named:1\r\nAuthorization: Bearer t", 403),
        ("named:1", "Origin: http://named:1", 403),
        ("named:1", "Origin: http://named:1\r\nAuthorization: Basic OnQ=", 403),
        ("named:1", "Sec-Fetch-Site: same-origin", 403),
        ("named:1", browser, 403),
    ] {
        let mut http = broker.http();
        http.send(format!("GET /v1/queues HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n\r\n"));
        assert_eq!(http.answer().status, status, "{host} with {fields}");
    }
}
