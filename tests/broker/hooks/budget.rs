//! Scripts that run away. Each costs one refused message.

use super::scripted::{FAILED, Scripted};
use crate::support::wire::lineup::push;

const SPENT: &str = "instruction budget exceeded";
const NO_MEMORY: &str = "not enough memory";

/// Runs `code` on a body of 1 MiB, while and after which others are served.
#[track_caller]
fn costs_one_message(code: &str, cause: &str) {
    // A lack of memory may come without a line, and is then blamed on the one where the hook starts.
    let [before, inside] = if [NO_MEMORY, ""].contains(&cause) { ["\n", " "] } else { ["", "\n"] };
    let script = format!(
        "{before}function on_send(msg) if msg.name == 'default' then{inside}{code} end end"
    );
    let broker = Scripted::with(script, "", "--threads 2");
    let (mut victim, mut other) = (broker.lineup(), broker.lineup());
    let large = "a".repeat(1 << 20);
    other.use_queue("other");
    victim.send(push(1, &large));
    other.push(1, "meanwhile");
    victim.expect(FAILED);

    assert_eq!(broker.get("/healthz").status, 200);
    victim.use_queue("other");
    victim.push(1, &large);
    broker.expect_queued("other", &["meanwhile", &large]);
    broker.expect_queued("default", &[]);
    assert_eq!(broker.failures("on_send"), 1);
    broker.expect_failure(2, cause);
}

#[test]
fn an_endless_loop() {
    costs_one_message("while true do end", SPENT);
}

#[test]
fn a_loop_inside_pcall() {
    costs_one_message("pcall(function() while true do end end)", SPENT);
    costs_one_message("while true do pcall(function() while true do end end) end", SPENT);
}

#[test]
fn a_loop_inside_an_error_handler() {
    costs_one_message("local function spin() while true do end end xpcall(spin, spin)", SPENT);
    costs_one_message(
        "error(setmetatable({}, { __tostring = function() while true do end end }))",
        "",
    );
}

#[test]
fn a_loop_inside_coroutines() {
    costs_one_message("coroutine.wrap(function() while true do end end)()", SPENT);
    costs_one_message(
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        SPENT,
    );
}

#[test]
fn a_yield_out_of_the_hook() {
    costs_one_message("coroutine.yield()", "attempt to yield");
}

#[test]
fn endless_recursion() {
    costs_one_message("local function dive() return 1 + dive() end dive()", "stack overflow");
}

#[test]
fn a_backtracking_pattern() {
    costs_one_message("msg.body:find('(.-)(.-)(.-)b')", SPENT);
    costs_one_message("msg.body:gsub('a*a*a*b', '')", SPENT);
    costs_one_message("pcall(string.match, msg.body, '.*.*b')", SPENT);
}

#[test]
fn searches_whose_single_steps_are_long() {
    costs_one_message("msg.body:find('[^' .. string.rep('b', 240) .. ']*%f[c]')", SPENT);
    costs_one_message(
        "msg.body:find(string.rep('a', 2^19) .. 'b', 1, true)",
        "pattern is too long",
    );
}

#[test]
fn a_malformed_pattern_is_blamed_on_the_script() {
    costs_one_message("msg.body:find('[a')", "malformed pattern");
}

#[test]
fn a_move_of_two_billion_empty_slots() {
    costs_one_message("table.move({}, 2, 2^31 - 2, 2)", "range is too long");
}

#[test]
fn endless_growth() {
    costs_one_message("local s = msg.body while true do s ..= s end", NO_MEMORY);
    costs_one_message("string.rep(msg.body, 500)", NO_MEMORY);
    // Which limit these meet first depends on the machine.
    costs_one_message("local s = '' while true do s ..= 'x' end", "");
    costs_one_message("local t = {} while true do t[#t + 1] = msg.body .. #t end", "");
    costs_one_message(
        "coroutine.wrap(function() local t = {} while true do t[#t + 1] = msg.body .. #t end end)()",
        "",
    );
}

#[test]
fn each_message_of_a_pipeline_has_its_own_verdict_and_its_own_sends() {
    let script = "function on_send(msg)
        local n = tonumber(msg.body)
        if n % 50 == 0 then quintet.send('copies', msg.body) end
        if n == 100 or n == 151 then error('no') end
        if n == 177 then return false, 'odd' end
        if n == 199 then msg.name = 'aside' end
    end";
    let broker = Scripted::with(script, "", "");
    let mut client = broker.lineup();
    client.send((1..=300).flat_map(|n| push(1, n.to_string())).collect::<Vec<_>>());
    for n in 1..=300 {
        client.expect(match n {
            100 | 151 => FAILED,
            177 => "-odd\r\n",
            _ => "+OK\r\n",
        });
    }
    broker.expect_queued("copies", &["50", "150", "200", "250", "300"]);
    broker.expect_queued("aside", &["199"]);
    let kept: Vec<_> =
        (1..=300).filter(|n| ![100, 151, 177, 199].contains(n)).map(|n| n.to_string()).collect();
    broker.expect_queued("default", &kept.iter().map(String::as_str).collect::<Vec<_>>());
}

#[test]
fn a_script_may_replace_library_functions() {
    let script = "local send = quintet.send
        quintet.send = function(queue) return send(queue, string.sub('x')) end
        string.sub = function() return 'redacted' end
        function on_send(msg) quintet.send('copies', msg.body) end";
    let broker = Scripted::with(script, "", "");
    broker.lineup().push(1, "secret");
    broker.expect_queued("copies", &["redacted"]);
}
