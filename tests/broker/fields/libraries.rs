//! Lines from real logging libraries, and samples in the forms of others.

use std::time::{Duration, SystemTime};

use serde_json::json;

use super::await_records;
use crate::support::files::{Files, start};
use crate::support::{Destination, LIBFAKETIME, Launch, Site, eventually};

/// Each logs the error `payment failed` as the service of its own name, with [`TRACE`] and `order` 7.
pub const SERVICES: [&str; 9] =
    ["logging", "structlog", "pino", "winston", "rsyslog", "slog", "zap", "serilog", "fluent-bit"];

pub const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

/// The programs run with their clocks this far back, so that a time of arrival cannot pass for theirs.
const AGE: Duration = Duration::from_secs(1200);

#[track_caller]
pub fn expect_own_time(time: SystemTime) {
    let age = time.elapsed().unwrap();
    assert!((AGE..AGE + Duration::from_secs(600)).contains(&age), "{age:?}");
}

fn in_the_past(program: &str) -> Launch {
    Launch::tool(program)
        .env("LD_PRELOAD", LIBFAKETIME)
        .env("FAKETIME", &format!("-{}", AGE.as_secs()))
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
        .env("TZ", "JST-9")
}

/// Sends a line for each of [`SERVICES`] to the queue `logs`. `arrived` says when all are through.
pub fn send(site: &Site, arrived: impl Fn() -> bool) {
    for (program, script) in [("python", "json_logs.py"), ("node", "json-logs.js")] {
        let script = format!("{}/tests/clients/{script}", env!("CARGO_MANIFEST_DIR"));
        let exit = in_the_past(program).arg(script).arg(TRACE).run();
        assert!(exit.status.success() && exit.stderr.is_empty(), "{exit:?}");
        site.http().put("logs", &exit.stdout);
    }

    let then = SystemTime::now() - AGE;
    let time = humantime::format_rfc3339_nanos(then).to_string();
    let seconds = then.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs_f64();
    let message = "payment failed";
    let slog =
        json!({ "time": time, "level": "ERROR", "msg": message, "trace_id": TRACE, "order": 7 });
    let samples = [
        format!(r#"time={time} level=ERROR msg="{message}" service=slog trace_id={TRACE} order=7"#),
        json!({ "level": "error", "ts": seconds, "caller": "pay.go:1", "msg": message, "service": "zap", "traceID": TRACE, "order": 7 }).to_string(),
        json!({ "@t": time, "@m": message, "@l": "Error", "@tr": TRACE, "app": "serilog", "order": 7 }).to_string(),
        json!({ "date": seconds + 1000.0, "log": format!("{slog}\n"), "kubernetes": { "container_name": "fluent-bit" } }).to_string(),
    ];
    site.http().put("logs", &samples.join("\n"));

    let files = Files::new("");
    let port = site.address("syslog").tcp().port();
    let socket = files.path("log");
    files.write(
        "rsyslog.conf",
        format!(
            r#"module(load="imuxsock" SysSock.Use="off")
            input(type="imuxsock" Socket="{socket}" UseSysTimeStamp="off" IgnoreTimestamp="off" UseSpecialParser="off")
            if $programname == "rsyslog" then action(type="omfwd" target="127.0.0.1" port="{port}" protocol="tcp" template="RSYSLOG_ForwardFormat")"#
        ),
    );
    let _rsyslog = Launch::tool("/usr/sbin/rsyslogd")
        .args("-n -i NONE -f")
        .arg(files.path("rsyslog.conf"))
        .spawn();
    eventually("rsyslog's socket", || std::fs::exists(&socket).unwrap());
    let text = json!({ "msg": message, "trace_id": TRACE, "order": 7 }).to_string();
    let logger =
        in_the_past("logger").args("--rfc5424 -p user.err -t rsyslog --socket").arg(socket);
    assert!(logger.arg(text).run().status.success());
    eventually("every line", arrived);
}

/// Sends syslog records to `logs` too.
pub const SYSLOG_ROUTE: &str =
    "[[route]]\nfrom = 'queue:syslog'\nto = ['queue:logs']\nkeep = false\n";

#[test]
#[ignore = "needs structlog, python-json-logger, the Node clients, faketime and rsyslog"]
fn each_arrives_with_its_own_time_level_service_trace_id_and_fields() {
    let destination = Destination::accepting();
    let broker = start(&(destination.sink("otlp", "parse = 'full'") + SYSLOG_ROUTE));
    send(&broker, || destination.texts().len() >= SERVICES.len());
    let records = await_records(&destination, SERVICES.len());
    for service in SERVICES {
        let record = records.iter().find(|it| it["resource"]["service.name"] == service);
        let record = record.unwrap_or_else(|| panic!("no {service} in {records:?}"));
        let found =
            ["/body", "/severity/0", "/ids/0", "/attributes/order"].map(|it| record.pointer(it));
        assert_eq!(json!(found), json!(["payment failed", 17, TRACE, 7]), "{record}");
        expect_own_time(
            SystemTime::UNIX_EPOCH + Duration::from_nanos(record["time"].as_u64().unwrap()),
        );
    }
}
