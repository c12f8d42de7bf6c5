//! The `quintet` table, and what scripts do not get.

use super::scripted::{FAILED, Scripted};
use crate::support::wire::lineup::push;
use crate::support::{eventually, wait_for};

/// Expects each expression to have this value, as text.
#[track_caller]
fn expect_values(cases: &[(&str, &str)]) {
    for (expression, value) in cases {
        let script = format!("function on_command() return tostring(({expression})) end");
        let broker = Scripted::start(script);
        assert_eq!(
            broker.lineup().send("RUN\r\n").read_line("\r\n"),
            format!("+{value}"),
            "{expression}"
        );
    }
}

#[test]
fn what_a_script_sends_skips_on_send() {
    let broker = Scripted::start(
        r#"function on_send(msg)
            quintet.count("ran")
            quintet.send("copies", "last")
            quintet.send("copies", "first", { priority = 1 })
            quintet.publish("news", msg.body)
        end"#,
    );
    let mut subscriber = broker.subscriber("news");
    broker.lineup().push(1, "a");
    broker.expect_queued("copies", &["first", "last"]);
    subscriber.expect_delivery("news", "a");
    assert_eq!(broker.counted("ran"), 1);
}

#[test]
fn a_call_that_fails_has_sent_nothing() {
    let broker = Scripted::start(
        r#"function on_send(msg) quintet.send("copies", msg.body) assert(msg.body ~= "fail") end"#,
    );
    let requests = [push(1, "a"), push(1, "fail"), push(1, "b")].concat();
    broker.lineup().send(requests).expect(format!("+OK\r\n{FAILED}+OK\r\n"));
    broker.expect_queued("copies", &["a", "b"]);
}

#[test]
fn sends_have_limits() {
    expect_values(&[
        ("select(2, quintet.send('a', string.rep('x', 2^20 + 1)))", "message is too large"),
        ("pcall(quintet.send, '', 'a')", "false"),
        (
            "(function()
                local body, sent = string.rep('x', 2^20), 0
                while quintet.send('a', body) do sent += 1 end
                return sent
            end)()",
            "15",
        ),
    ]);
}

#[test]
fn a_body_that_is_not_text_can_be_logged() {
    let broker = Scripted::start(
        "function on_send(msg) quintet.log('warn', msg.body) print(1, msg.body) end",
    );
    broker.lineup().push(1, b"a\xFF\n");
    let lines =
        wait_for("two lines", || Some(broker.logged("hook")).filter(|lines| lines.len() == 2));
    assert_eq!([&lines[0]["level"], &lines[0]["text"]], ["WARN", "a\u{FFFD}\n"]);
    assert_eq!([&lines[1]["level"], &lines[1]["text"]], ["INFO", "1 a\u{FFFD}"]);
}

#[test]
fn counter_names_are_capped() {
    let broker = Scripted::start("for n = 1, 150 do quintet.count('n' .. n) end");
    assert_eq!(
        [broker.counted("n100"), broker.counted("n101"), broker.counted("__other__")],
        [1, 0, 50]
    );
}

#[test]
fn json_goes_both_ways_and_rejects_what_it_cannot_hold() {
    let text = r#"{"a":[],"b":{},"c":[1,null,2.5,1700000000000],"d":"é","e":true}"#;
    expect_values(&[
        (&format!("quintet.json.encode(quintet.json.decode('{text}'))"), text),
        ("quintet.json.decode('null') == quintet.json.null", "true"),
        ("quintet.json.encode({ 'x', a = '\\xFF' })", "{\"1\":\"x\",\"a\":\"\u{FFFD}\"}"),
        ("pcall(quintet.json.encode, table.create(100, string.rep('x', 2^20)))", "false"),
        ("pcall(quintet.json.decode, '{')", "false"),
        ("pcall(quintet.json.decode, string.rep('[', 1e5))", "false"),
        ("pcall(quintet.json.encode, _G)", "false"),
        ("pcall(function() local t = {} t[1] = t return quintet.json.encode(t) end)", "false"),
        (
            "pcall(function() local t = {} for _ = 1, 1e4 do t = { t } end return quintet.json.encode(t) end)",
            "false",
        ),
    ]);
}

#[test]
fn nothing_leads_out_of_the_sandbox() {
    expect_values(&[
        ("io or package or debug or require or getfenv or setfenv", "nil"),
        ("os.execute or os.getenv or os.remove or os.exit", "nil"),
        ("load or loadstring or loadfile or dofile or string.dump", "nil"),
    ]);
}

#[test]
fn on_start_and_timers_run_once_and_all_threads_share_the_state() {
    let broker = Scripted::with(
        r#"quintet.count("loaded")
        local ticks, sent = 0, 0
        function on_start()
            quintet.count("started")
            local began = os.clock()
            quintet.every(20, function()
                ticks += 1
                if ticks <= 6 then quintet.send("ticks", `{ticks} {os.clock() - began >= ticks * 0.02}`) end
            end)
        end
        function on_send(msg) sent += 1 msg.body = sent end"#,
        "",
        "--threads 3",
    );
    // A timer on each thread would reach these counts before their time.
    broker.expect_queued("ticks", &["1 true", "2 true", "3 true", "4 true", "5 true", "6 true"]);
    assert_eq!([broker.counted("loaded"), broker.counted("started")], [1, 1]);
    for mut client in [(); 6].map(|()| broker.lineup()) {
        client.push(1, "a");
    }
    broker.expect_queued("default", &["1", "2", "3", "4", "5", "6"]);
}

#[test]
fn a_timer_outlives_its_failures() {
    let broker = Scripted::start("quintet.every(1, function()\nerror('broken') end)");
    eventually("three failures", || broker.failures("timer") >= 3);
    broker.expect_failure(2, "broken");
}

#[test]
fn timers_are_set_only_at_the_start() {
    expect_values(&[("pcall(quintet.every, 10, print)", "false")]);
}
