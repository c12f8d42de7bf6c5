//! docs/log-collection.md, run as it is written but on free ports.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use super::{file, shell};
use crate::support::markdown::blocks;
use crate::support::{Launch, eventually};

const GUIDE: &str = include_str!("../../../docs/log-collection.md");

#[test]
#[ignore = "needs curl, logger and rsyslog, which tests/run installs"]
fn the_guide_leads_to_a_working_pipeline() {
    let config = blocks(GUIDE, "toml").next().unwrap().to_owned();
    assert!(config.lines().count() <= 15);
    let ports = [":7380", ":4317", ":5514", ":9464"];
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("quintet.toml");
    fs::write(&path, ports.iter().fold(config, |text, port| text.replace(port, ":0"))).unwrap();
    let broker = Launch::quintet("serve --config").arg(&path).start();
    let [http, otlp, syslog] =
        ["http", "otlp", "syslog"].map(|kind| broker.address(kind).tcp().port().to_string());
    let localize = |text: &str| {
        text.replace(":7380/", &format!(":{http}/"))
            .replace(":4317/", &format!(":{otlp}/"))
            .replace(" 5514 ", &format!(" {syslog} "))
            .replace(r#""5514""#, &format!(r#""{syslog}""#))
    };
    let here = directory.path().display();
    let run = |script: &str| {
        let exit = shell(&broker, &format!("cd {here}\n{script}")).run();
        assert!(exit.status.success(), "{script}: {exit:?}");
        exit.stdout
    };
    let steps: Vec<_> = blocks(GUIDE, "sh").map(localize).collect();
    let [curl, ship, logger, export] = &steps[..] else { panic!("the steps have changed") };

    assert_eq!(run(curl).matches(r#"{"accepted":2,"rejected":0}"#).count(), 2);
    run(ship);
    run(logger);
    run(export);

    // A socket of its own stands in for the machine's.
    let rsyslog = file(format!(
        r#"module(load="imuxsock" SysSock.Use="off")
        input(type="imuxsock" Socket="{here}/log")
        {}"#,
        localize(blocks(GUIDE, "rsyslog").next().unwrap())
    ));
    let _rsyslog =
        Launch::tool("/usr/sbin/rsyslogd").args("-n -i NONE -f").arg(rsyslog.path()).spawn();
    eventually("rsyslog's socket", || directory.path().join("log").exists());
    run("logger --socket log 'sent through rsyslog'");

    let ends =
        ["started", "first line", r#""warn"}"#, "/cart 200", "TCP", "OTLP", "through rsyslog"];
    eventually("every record", || {
        let archive = fs::read_to_string(directory.path().join("archive/logs.jsonl"));
        let lines = archive.iter().flat_map(|text| text.lines());
        let messages = Vec::<Value>::from_iter(lines.flat_map(serde_json::from_str));
        ends.iter().all(|end| messages.iter().any(|it| it["body"].as_str().unwrap().ends_with(end)))
    });
}

#[test]
fn the_guide_s_sinks_pass_the_check() {
    let config = file(blocks(GUIDE, "toml").nth(1).unwrap());
    let exit = Launch::quintet("check --config").arg(config.path()).run();
    assert!(exit.status.success(), "{exit:?}");
}

#[test]
fn the_guide_s_routes_drop_copy_and_split() {
    let config = blocks(GUIDE, "toml").nth(2).unwrap();
    let exit = Launch::quintet("check --config").arg(file(config).path()).run();
    assert!(exit.status.success() && exit.stderr.is_empty(), "{exit:?}");
    let broker = super::configured(config.split("[[sink]]").next().unwrap());
    broker
        .http()
        .put("logs", "level=debug app=shop\nlevel=error app=shop\nlevel=info app=pay\nplain");
    let queues = ["logs", "errors", "logs/shop", "logs/pay", "logs/other"];
    assert_eq!(queues.map(|queue| broker.http().counts(queue)[0]), [0, 1, 1, 1, 1]);
    broker.await_dropped("filtered", 1);
}
