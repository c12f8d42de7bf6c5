//! `quintet try`.

use crate::support::files::Files;
use crate::support::{Launch, binary};

const CONFIG: &str = "hooks = 'hooks.luau'
hook_failure_queue = 'failed'
route = [
    { from = 'queue:logs', where = 'severity=debug', to = [], keep = false },
    { from = 'queue:logs', where = 'severity>=error', to = ['queue:errors'], split_by = 'service.name', keep = false },
]
sink = [
    { name = 'store', from = 'queue:errors/*', type = 'otlp', url = 'http://127.0.0.1:1', parse = 'full' },
    { name = 'archive', from = 'queue:failed', type = 'file', path = 'never', format = 'body' },
]";

const SCRIPT: &str = "function on_send(msg)
    if msg.fields.user == 'eve' then return false, 'not eve' end
    if not msg.fields.severity then error('no level') end
    if msg.fields.order then msg.headers.team = 'sales' end
end";

#[test]
fn it_shows_the_fields_the_script_the_routes_and_what_each_sink_would_send() {
    let files = Files::new(CONFIG);
    files.write("hooks.luau", SCRIPT);
    let lines = [
        r#"{"time":1772532942,"level":"error","app":"shop","msg":"failed","order":7}"#,
        "level=debug msg=hi",
        "user=eve",
        "panic: \x1b[2J",
    ];
    files.write("lines", format!("\u{feff}{}\r\n", lines.join("\r\n")));
    let script =
        r#"cd "$1" && "$0" try --config quintet.toml queue:logs --where 'order>5' < lines"#;
    let exit = Launch::tool("sh").arg("-c").arg(script).arg(binary()).arg(files.path("")).run();
    assert!(exit.status.success() && exit.stderr.is_empty(), "{exit:?}");
    let expected = r#"line 1
  fields        timestamp="2026-03-03T10:15:42.000000000Z" severity="error" message="failed" service.name="shop" time=1772532942 level="error" app="shop" msg="failed" order=7
  where         matches
  script        changes it
    headers     team="sales"
  goes to       queue:errors/shop
    sink        store
    resource    service.name="shop"
    time        2026-03-03T10:15:42.000000000Z
    severity    error (17)
    body        "failed"
    attributes  quintet.source.address="127.0.0.1" quintet.source.protocol="http" quintet.source.user="anonymous" team="sales" order=7
line 2
  fields        severity="debug" message="hi" level="debug" msg="hi"
  where         does not match
  script        leaves it unchanged
  dropped       by a route, and counted as filtered
line 3
  fields        message="user=eve" user="eve"
  where         does not match
  script        refuses it: not eve
line 4
  fields        message="panic: \u001b[2J"
  where         does not match
ERROR hook failed hook="on_send" error="hooks.luau:3: no level"
  script        fails, so it goes unchanged to queue:failed
  goes to       queue:failed
    sink        archive
    sends       panic: \u{1b}[2J
"#;
    assert_eq!(exit.stdout, expected);
    assert!(!std::fs::exists(files.path("never")).unwrap());
}
