//! Routes with `where` and `split_by`.

use super::line;
use crate::support::files::{Files, bearer, reload, start};
use crate::support::log_lines::log_lines;
use crate::support::wire::QueueProtocol;
use crate::support::wire::http::bodies;
use crate::support::{Cluster, GOD_TOKEN, Site};

const SORTING: &str = "route = [
    { from = 'queue:logs', where = 'severity<info', to = [], keep = false },
    { from = 'queue:logs', where = 'severity>=error', to = ['queue:errors', 'room:alarms'] },
    { from = 'queue:logs', split_by = 'service.name', to = ['queue:logs'], keep = false },
]\n";

fn expect_sorting(site: &Site) {
    let mut alarms = site.events("alarms", &[&bearer(GOD_TOKEN)]);
    let [debug, info, error, fatal] =
        [("debug", "shop"), ("info", "shop"), ("error", "pay"), ("FATAL", "shop")]
            .map(|(level, service)| line(level, service));
    let batch = [&*debug, &info, &error, "plain", &debug, &fatal].join("\n");
    for _try in 0..2 {
        assert_eq!(site.http().keyed("logs/batch", "key", &batch).ok()["accepted"], 6);
    }
    let errors = site.http().take("errors", "max=10");
    let of_shop = site.http().take("logs/shop", "max=10");
    assert_eq!(bodies(&errors), [&*error, &fatal]);
    assert_eq!(bodies(&of_shop), [&*info, &fatal]);
    assert_eq!(errors[1].identity(), of_shop[1].identity());
    assert_eq!(site.http().drain("logs/pay"), [&*error]);
    assert_eq!(site.http().drain("logs/other"), ["plain"]);
    assert_eq!(site.http().counts("logs"), [0, 0, 0]);
    assert_eq!([alarms.event(), alarms.event()], [error, fatal].map(|it| format!("data: {it}")));
    site.await_dropped("filtered", 2);
    assert_eq!(site.metric("quintet_messages_dropped_total"), 2);
}

#[test]
fn messages_are_dropped_copied_and_split_by_their_fields() {
    expect_sorting(&start(SORTING));
}

#[test]
fn every_protocol_is_routed_by_content() {
    let broker = start(SORTING);
    for protocol in QueueProtocol::ALL {
        let lines = ["debug", "info", "warn"].map(|level| line(level, protocol.listener()));
        protocol.send(&broker, "logs", &lines);
        broker.await_depth(&format!("logs/{}", protocol.listener()), 2);
    }
    broker.await_dropped("filtered", QueueProtocol::ALL.len() as u64);
}

#[test]
fn a_drop_holds_for_the_routes_after_it_and_keep_only_for_what_matches() {
    let broker = start(
        "route = [
            { from = 'queue:q', to = ['queue:all'] },
            { from = 'queue:q', where = 'noise', to = [], keep = false },
            { from = 'queue:q', where = 'n>=2', to = ['queue:large'], keep = false },
        ]",
    );
    broker.http().put("q", "n=1\nn=2\nn=3 kind=noise");
    let drained = ["all", "q", "large"].map(|queue| broker.http().drain(queue).join(","));
    assert_eq!(drained, ["n=1,n=2,n=3 kind=noise", "n=1", "n=2"]);
}

#[test]
fn values_that_are_unfit_or_too_many_go_to_other() {
    let broker = start("route = [{ from = 'queue:q', split_by = 'k', to = ['queue:by'] }]");
    let long = format!("{:?}", "x".repeat(253));
    let unfit = [r#""""#, r#""a/b""#, r#""a\n""#, r#""..""#, "null", "[1]", "{}", &long];
    let values =
        unfit.map(str::to_owned).into_iter().chain((0..1002).chain([7]).map(|it| it.to_string()));
    broker.http().put("q", &Vec::from_iter(values.map(|it| format!(r#"{{"k":{it}}}"#))).join("\n"));
    let depths = ["by/other", "by/7", "by/999", "by/1000"].map(|it| broker.http().counts(it)[0]);
    assert_eq!(depths, [10, 2, 1, 0]);
}

#[test]
fn a_limit_applies_only_to_the_messages_that_reach_its_queue() {
    let limits =
        "queue = [{ match = 'errors', max_bytes = 40 }, { match = 'logs/*', max_length = 2 }]";
    let broker = start(&format!("{SORTING}{limits}"));
    let [info, error] = ["info", "error"].map(|level| line(level, &"s".repeat(40)));
    let answer = broker.http().post("/v1/queues/logs/batch", format!("{info}\n{error}")).ok();
    assert_eq!(
        answer["errors"],
        serde_json::json!([{ "index": 1, "reason": "message is too large" }])
    );

    let shop = line("info", "shop");
    broker.http().put("logs", &format!("{shop}\n{shop}\n{}", line("info", "pay")));
    let batch = [line("debug", "pay"), line("info", "pay"), shop].join("\n");
    broker.http().post("/v1/queues/logs/batch", batch).fails(429, r#""logs/shop" is 2"#);
    assert_eq!(broker.http().counts("logs/pay")[0], 1);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
}

#[test]
fn a_sorted_backlog_that_outgrows_memory_survives_a_kill() {
    let files = Files::new(format!("data_dir = 'data'\nmax_memory = '16MiB'\n{SORTING}"));
    let broker = files.serve().start();
    let lines = log_lines(0..40_000);
    for first in (0..40_000).step_by(2000) {
        broker.http().put("logs", &log_lines(first..first + 2000));
    }
    broker.kill();
    let broker = files.serve().start();
    let count = |level| lines.matches(&format!(r#""level":"{level}""#)).count() as u64;
    let depths = ["logs", "errors", "logs/checkout"].map(|it| broker.http().counts(it)[0]);
    assert_eq!(depths, [0, count("error"), 40_000 - count("debug")]);
}

#[test]
fn a_reload_replaces_the_names_of_fields() {
    let files = Files::new(SORTING);
    let mut broker = files.serve().start();
    broker.http().put("logs", "team=a app=b");
    files.write("quintet.toml", format!("{SORTING}[fields]\nservice.name = ['team']"));
    reload(&mut broker);
    broker.http().put("logs", "team=a app=b\napp=b");
    let depths = ["logs/a", "logs/b", "logs/other"].map(|it| broker.http().counts(it)[0]);
    assert_eq!(depths, [1, 1, 1]);
}

#[test]
fn check_names_what_is_wrong_and_what_is_unlikely() {
    let route = |rest: &str| format!("[[route]]\nfrom = 'queue:q'\n{rest}\n");
    let sink = "[[sink]]\nname = 's'\nfrom = 'queue:out/a'\ntype = 'file'\npath = 'f'\n";
    let drop = route("where = 'a=1'\nto = []\nkeep = false");
    let to_a = route("to = ['queue:out/a']");
    let cases = [
        (
            route("where = 'a= 1'\nto = ['queue:r']"),
            false,
            ":3: route[0].where: expected a value, at column 3",
        ),
        (route("where = ''\nto = ['queue:r']"), false, "expected a term"),
        (route("where = 'a=1'\nto = []"), false, "add keep = false"),
        (route("split_by = ''\nto = ['queue:r']"), false, "the name of a field"),
        ("[fields]\nlevel = ['l']".to_owned(), false, "fields.level: expected one of timestamp,"),
        (format!("{sink}where = 'a=1'"), false, "put the where on a [[route]]"),
        (format!("{sink}parse = 'full'"), false, "a file sink does not have this"),
        (
            route("where = 'a=1 a=2'\nto = ['queue:r']"),
            true,
            ":2: route: this route can never match",
        ),
        (drop + &route("where = 'a=1'\nto = ['queue:r']"), true, "an earlier route drops"),
        (route("to = ['queue:out/a', 'queue:b']") + sink, true, "no sink reads the queue b,"),
        (to_a + &route("to = ['queue:out/b']") + sink, true, "no sink reads the queue out/b,"),
    ];
    for (config, is_valid, expected) in cases {
        let exit = Files::new(&config).check().run();
        assert!(exit.status.success() == is_valid && exit.stderr.contains(expected), "{exit:?}");
    }
    assert_eq!(Files::new(format!("{SORTING}{sink}")).check().run().stderr, "");
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn messages_are_sorted_across_replicas() {
        let files = Files::new(SORTING);
        expect_sorting(&Cluster::start(3, 1, &format!("--config {}", files.path("quintet.toml"))));
    }
}
