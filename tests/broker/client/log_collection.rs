//! docs/log-collection.md, run as it is written but on free ports.

use std::fs;

use tempfile::TempDir;

use super::{file, shell};
use crate::support::markdown::blocks;
use crate::support::streams::{extent, stream};
use crate::support::{Destination, Launch, eventually};

const GUIDE: &str = include_str!("../../../docs/log-collection.md");

#[test]
#[ignore = "needs curl, logger and rsyslog"]
fn the_guide_leads_to_a_working_pipeline() {
    let config = blocks(GUIDE, "toml").next().unwrap().to_owned();
    assert!(config.lines().count() <= 15);
    let ports = [":7380", ":4317", ":5514", ":9464"];
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("quintet.toml");
    let mut config = ports.iter().fold(config, |text, port| text.replace(port, ":0"));
    fs::write(&path, &config).unwrap();
    let broker = Launch::quintet("serve --watch --config").arg(&path).start();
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
    let [curl, ship, logger, export, find, replay] = &steps[..] else {
        panic!("the steps have changed")
    };

    assert_eq!(run(curl).matches(r#"{"accepted":2,"#).count(), 2);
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

    assert_eq!(run(find), "GET /pay 500 req-42\n");

    let ends = ["started", "first line", r#""warn"}"#, "req-41", "TCP", "OTLP", "through rsyslog"];
    let stores =
        [("loki:3100", Destination::accepting()), ("victorialogs:9428", Destination::accepting())];
    for ((host, store), sink) in stores.iter().zip(blocks(GUIDE, "toml").skip(1)) {
        config += &sink.replace(host, &store.receiver.address.to_string());
        fs::write(&path, &config).unwrap();
        eventually("every record", || {
            let texts = store.texts();
            ends.iter().all(|end| texts.iter().any(|text| text.ends_with(end)))
        });
    }
    let [loki, victoria] = stores.each_ref().map(|(_, store)| || store.texts().len());
    assert!(run(replay).contains("sink/victoria"));
    eventually("the replay", || victoria() == 2 * loki());
}

#[test]
fn the_guide_s_routes_drop_and_split() {
    let config = stream("") + blocks(GUIDE, "toml").nth(3).unwrap();
    let exit = Launch::quintet("check --config").arg(file(&config).path()).run();
    assert!(exit.status.success() && exit.stderr.is_empty(), "{exit:?}");
    let broker = super::configured(&config);
    let lines = "level=debug app=shop\nlevel=error app=shop\nlevel=info app=pay\nplain";
    broker.http().post("/v1/rooms/logs/batch", lines).ok();
    let queues = ["logs/shop", "logs/pay", "logs/other", "errors"];
    assert_eq!(queues.map(|queue| broker.http().counts(queue)[0]), [1, 1, 1, 1]);
    assert_eq!(extent(&broker), 0..3);
    broker.await_dropped("filtered", 1);
}
