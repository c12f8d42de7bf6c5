//! Reading the file, and `quintet check`.

use super::{Files, bearer, listen};
use crate::support::Address;

#[test]
fn a_fault_is_given_with_file_line_and_key() {
    for (text, place, cause) in [
        ("\nmax_memroy = '1MiB'", "2: max_memroy", "unknown field"),
        ("max_memory = 'lots'", "1: max_memory", "size"),
        ("\n\ndrain = 30s", "3: drain", ""),
        (
            "[[queue]]\nmatch = 'a'\n[[queue]]\nmatch = 'b'\nttl = 'soon'",
            "5: queue[1].ttl",
            "duration",
        ),
        ("[[queue]]\nmatch = 'a'\nmax_lenght = 1", "3: queue[0].max_lenght", "unknown field"),
        ("[[queue]]\nmatch = 'a'\nwhen_full = 'drop'", "3: queue[0].when_full", "drop-oldest"),
        (
            "[[queue]]\nmatch = 'a'\ndead_letter_expired = true",
            "3: queue.dead_letter_expired",
            "dead_letter",
        ),
        ("\n[[queue]]\nttl = '1s'", "2: queue[0]", "match"),
        ("[[route]]\nfrom = 'room:a'\nto = ['b']", "3: route[0].to[0]", "queue: or room:"),
        ("[[user]]\nname = 'a'\n[[user]]\nname = 'a'", "4: user.name", "another"),
        ("[[user]]\nname = 'a'\ntoken = ''", "3: user.token", "1 to 255"),
        ("[[user]]\nname = 'a'\ntoken_env = 'QUINTET_NONE'", "3: user.token_env", "QUINTET_NONE"),
        ("[[user]]\nname = 'a'\ntoken_file = 'none'", "3: user.token_file", "none"),
        (&listen("smtp", ""), "2: listen[0].protocol", "syslog-udp"),
        (&listen("http", "user = 'a'"), "4: listen.user", "no user"),
        (&listen("lineup", "to = 'queue:a'"), "4: listen.to", "syslog"),
        (&listen("http", "tls = { cert = 'c', key = 'k' }"), "4: listen.tls", "No such file"),
        (&listen("syslog-udp", "tls = { cert = 'c', key = 'k' }"), "4: listen.tls", "TCP"),
    ] {
        let files = Files::new(text);
        for exit in [files.check().run(), files.serve().run()] {
            exit.expect_complaint(&format!("quintet.toml:{place}: "));
            exit.expect_complaint(cause);
        }
    }
}

#[test]
fn a_complaint_never_shows_a_token() {
    for lines in [
        "token = 'c2VjcmV0",
        "token = c2VjcmV0",
        "c2VjcmV0==",
        "token = 'c2VjcmV0'\n[[user]]\nname = 'b'\ntoken = 'c2VjcmV0'",
    ] {
        let exit = Files::new(format!("[[user]]\nname = 'a'\n{lines}\n")).check().run();
        exit.expect_complaint("quintet.toml:");
        assert!(!exit.stderr.contains("c2VjcmV0"), "{exit:?}");
    }
}

#[test]
fn the_file_may_be_saved_on_windows() {
    let text = "\u{feff}max_memory = '7MiB'\r\n# é\r\n";
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        let files = Files::new(bytes);
        let exit = files.check().run();
        assert!(exit.status.success() && exit.stdout.contains("valid"), "{exit:?}");
        assert_eq!(files.serve().start().metric("quintet_memory_limit_bytes"), 7 << 20);
    }
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let files = Files::new("max_memory = '7MiB'");
    for (flags, limit) in [("", 8 << 20), ("--max-memory 9MiB", 9 << 20)] {
        let broker = files.serve().env("QUINTET_MAX_MEMORY", "8MiB").args(flags).start();
        assert_eq!(broker.metric("quintet_memory_limit_bytes"), limit);
    }
}

#[test]
fn tokens_come_from_three_places_and_paths_start_at_the_file() {
    let files = Files::new(
        "listen = [{ protocol = 'http', address = 'unix:api' }]
        user = [{ name = 'a', token = 'one' }, { name = 'b', token_env = 'B' }, { name = 'c', token_file = 'c' }]",
    );
    files.write("c", "\u{feff}three\r\n");
    let broker = files.serve_as_listed().env("B", "two").start();
    assert_eq!(broker.listeners(), ["http"]);
    for token in ["one", "two", "three"] {
        broker.http().call("GET /v1/queues/q", &[&bearer(token)], "").fails(403, "permission");
    }
    assert_eq!(*broker.address("http"), Address::Unix(files.0.path().join("api")));
}

#[test]
fn default_rights_that_look_unintended_draw_a_warning() {
    let (advice, closed) = ("name = \"anonymous\"", "[[user]]\nname = 'anonymous'\n");
    let (users, wide) =
        ("[[user]]\nname = 'a'\n", "[[listen]]\nprotocol = 'http'\naddress = ':0'\n");
    for (text, warns) in
        [("", false), (users, true), (wide, true), (&[users, wide, closed].concat(), false)]
    {
        let exit = Files::new(text).check().run();
        assert!(exit.status.success());
        assert_eq!(exit.stderr.contains(advice), warns, "{text}: {exit:?}");
    }
    assert!(super::start(users).process.log().contains("other users are configured"));
}
