//! Redis's own tools, its client libraries, and rsyslog.

use crate::support::files::Files;
use crate::support::{Broker, Launch, eventually};

fn broker() -> (Broker, u16) {
    let broker = Launch::quintet("serve --listen redis=127.0.0.1:0,ops=127.0.0.1:0").start();
    let port = broker.address("redis").tcp().port();
    (broker, port)
}

#[track_caller]
fn output(launch: Launch) -> String {
    let exit = launch.run();
    assert!(exit.status.success(), "{exit:?}");
    exit.stdout
}

#[test]
#[ignore = "needs redis-server"]
fn redis_cli_and_redis_benchmark() {
    let (broker, port) = broker();
    let shell = |script: String| output(Launch::tool("sh").arg("-c").arg(script));
    let piped = shell(format!("seq -f 'RPUSH q %g' 5000 | redis-cli -p {port} --pipe"));
    assert!(piped.ends_with("errors: 0, replies: 5000\n"), "{piped}");
    assert_eq!(
        shell(format!("redis-cli -p {port} -3 lpop q 2; redis-cli -p {port} --scan")),
        "1\n2\nq\n"
    );
    let report = shell(format!("redis-benchmark -p {port} -t ping,lpush,rpop -n 2000 -P 8 --csv"));
    assert_eq!(report.lines().count(), 5, "{report}");
    assert!(broker.metric(r#"quintet_messages_received_total{protocol="redis"}"#) >= 7000);
}

#[test]
#[ignore = "needs redis-py and the Node clients"]
fn redis_py_ioredis_and_node_redis() {
    for (program, script, library) in [
        ("python", "redis_client.py", "2"),
        ("python", "redis_client.py", "3"),
        ("node", "redis-client.js", "ioredis"),
        ("node", "redis-client.js", "redis"),
    ] {
        let (_broker, port) = broker();
        let script = format!("{}/tests/clients/{script}", env!("CARGO_MANIFEST_DIR"));
        let said = output(Launch::tool(program).arg(script).args(&format!("{library} {port}")));
        assert_eq!(said, "2 3 4 a b 1 hello\n", "{program} {library}");
    }
}

#[test]
#[ignore = "needs rsyslog"]
fn rsyslog_pushes_to_a_list() {
    let ((broker, port), files) = (broker(), Files::new(""));
    let socket = files.path("log");
    files.write(
        "rsyslog.conf",
        format!(
            r#"module(load="imuxsock" SysSock.Use="off")
            module(load="omhiredis")
            template(name="text" type="string" string="%msg%")
            input(type="imuxsock" Socket="{socket}")
            action(type="omhiredis" server="127.0.0.1" serverport="{port}" mode="queue" key="logs" template="text")"#
        ),
    );
    let _rsyslog = Launch::tool("/usr/sbin/rsyslogd")
        .args("-n -i NONE -f")
        .arg(files.path("rsyslog.conf"))
        .spawn();
    eventually("rsyslog's socket", || std::path::Path::new(&socket).exists());
    output(Launch::tool("sh").arg("-c").arg(format!("seq 100 | logger --socket {socket}")));
    broker.await_depth("logs", 100);
    broker.redis().say("RPOP logs").hear("$2  1");
}
