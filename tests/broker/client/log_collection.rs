//! docs/log-collection.md, run as it is written but on free ports.

use std::fs;

use tempfile::TempDir;

use super::{file, shell};
use crate::support::{Launch, eventually};

const GUIDE: &str = include_str!("../../../docs/log-collection.md");

fn blocks(language: &str) -> impl Iterator<Item = &str> {
    let fenced = GUIDE.split("```").skip(1).step_by(2);
    fenced.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
#[ignore = "needs curl, logger and rsyslog, which tests/run installs"]
fn the_guide_leads_to_a_working_pipeline() {
    let config = blocks("toml").next().unwrap().to_owned();
    let config =
        [":7380", ":5514", ":9464"].iter().fold(config, |text, port| text.replace(port, ":0"));
    let broker = Launch::quintet("serve --config").arg(file(config).path()).start();
    let [http, tcp, udp] =
        ["http", "syslog", "syslog-udp"].map(|kind| broker.address(kind).tcp().port().to_string());
    let localize = |text: &str| {
        text.replace(":7380/", &format!(":{http}/"))
            .replace(" 5514 --tcp", &format!(" {tcp} --tcp"))
            .replace(" 5514 --udp", &format!(" {udp} --udp"))
            .replace(r#""5514""#, &format!(r#""{tcp}""#))
    };
    let directory = TempDir::new().unwrap();
    let here = directory.path().display();
    let run = |script: &str| {
        let exit = shell(&broker, &format!("cd {here}\n{script}")).run();
        assert!(exit.status.success(), "{script}: {exit:?}");
        exit.stdout
    };
    let steps: Vec<_> = blocks("sh").map(localize).collect();
    let [curl, ship, logger, process, mend] = &steps[..] else { panic!("the steps have changed") };

    assert_eq!(run(curl).matches(r#"{"accepted":2,"rejected":0}"#).count(), 2);
    run(ship);
    run(logger);

    // A socket of its own stands in for the machine's.
    let rsyslog = file(format!(
        r#"module(load="imuxsock" SysSock.Use="off")
        input(type="imuxsock" Socket="{here}/log")
        {}"#,
        localize(blocks("rsyslog").next().unwrap())
    ));
    let _rsyslog =
        Launch::tool("/usr/sbin/rsyslogd").args("-n -i NONE -f").arg(rsyslog.path()).spawn();
    eventually("rsyslog's socket", || directory.path().join("log").exists());
    run("logger --socket log 'sent through rsyslog'");
    eventually("every record", || {
        let queued = run("quintet peek logs --max 100");
        ["over TCP", "over UDP", "through rsyslog"].iter().all(|text| queued.contains(text))
    });

    assert!(run(process).ends_with("some failed\n"));
    let processed = fs::read_to_string(directory.path().join("processed.log")).unwrap();
    let ends =
        ["started", "first line", r#""warn"}"#, "/cart 200", "TCP", "UDP", "through rsyslog"];
    for end in ends {
        assert!(processed.lines().any(|line| line.ends_with(end)), "no {end} in {processed}");
    }
    assert_eq!(run(mend), "GET /pay 500\n");
    assert_eq!(broker.http().drain("logs"), ["GET /pay 500"]);
}
