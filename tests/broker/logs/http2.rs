//! HTTP/2 and gRPC.

use prost::Message;

use crate::support::files::{Files, listen, start};
use crate::support::otlp::export;
use crate::support::tls::Authority;
use crate::support::wire::http::gzip;
use crate::support::wire::http2::{Connection, EXPORT, next, run};
use crate::support::{Broker, GOD_TOKEN, Launch};

/// Lets the connection's task run meanwhile.
async fn await_metric(broker: &Broker, series: &str, value: u64) {
    while broker.metric(series) != value {
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
}

#[test]
fn streams_of_one_connection_run_side_by_side_each_as_its_own_user() {
    let (broker, god) = (start(""), format!("Bearer {GOD_TOKEN}"));
    run(async {
        let (client, god) =
            (Connection::open(&broker, "http", 65_535).await, [("authorization", &*god)]);
        let waiting = client.begin("POST /v1/queues/q/take?wait=1h", &[], "").await;
        let mut streams = Vec::new();
        for target in ["rooms/news", "rooms/news", "queues/q"] {
            let mut events = client
                .begin(&format!("GET /v1/{target}/events"), &god, "")
                .await
                .await
                .unwrap()
                .into_body();
            assert_eq!(next(&mut events).await.unwrap(), ": subscribed\n\n");
            streams.push(events);
        }
        assert_eq!(client.call("POST /v1/rooms/news/messages", &[], "no").await.0, 401);
        assert_eq!(client.call("POST /v1/rooms/news/messages", &god, "hi").await.0, 200);
        assert_eq!(client.call("POST /v1/queues/q/messages", &[], "hi").await.0, 200);
        for events in &mut streams {
            assert_eq!(next(events).await.unwrap(), "data: hi\n\n");
        }
        assert!(
            next(&mut waiting.await.unwrap().into_body()).await.unwrap().contains(r#""body":"hi""#)
        );
        await_metric(&broker, "quintet_messages_consumed_total", 1).await;
        drop(streams);
        await_metric(&broker, "quintet_room_subscribers", 0).await;
    });
}

#[test]
fn a_message_goes_back_unless_its_whole_answer_was_written() {
    let broker = Broker::start("--stall-timeout 2s");
    broker.http().put("q", &"x".repeat(100_000));
    run(async {
        let client = Connection::open(&broker, "http", 1000).await;
        let given_up = client.begin("POST /v1/queues/empty/take?wait=1h", &[], "").await;
        await_metric(&broker, "quintet_queue_waiters", 1).await;
        drop(given_up);
        await_metric(&broker, "quintet_queue_waiters", 0).await;

        drop(client.begin("POST /v1/queues/q/take", &[], "").await.await.unwrap());
        await_metric(&broker, "quintet_queue_depth", 1).await;
        let _unread = client.begin("POST /v1/queues/q/take", &[], "").await.await.unwrap();
        await_metric(&broker, "quintet_disconnects_total{reason=\"stalled\"}", 1).await;
        await_metric(&broker, "quintet_queue_depth", 1).await;
        assert_eq!(broker.metric("quintet_messages_consumed_total"), 0);

        let client = Connection::open(&broker, "http", 1000).await;
        assert!(client.call("POST /v1/queues/q/take", &[], "").await.1.len() > 100_000);
        await_metric(&broker, "quintet_messages_consumed_total", 1).await;
        // It is closed once it has been idle.
        await_metric(&broker, "quintet_connections", 0).await;
    });
}

#[test]
fn grpc_calls_get_the_codes_that_senders_act_on() {
    let mut broker = start(
        "queue = [{ match = 'logs', max_length = 2 }]\nuser = [{ name = 'reader', token = 't' }]",
    );
    let frame = |flag: u8, message: &[u8]| {
        [&[flag][..], &(message.len() as u32).to_be_bytes(), message].concat()
    };
    let [one, three] = [1, 3].map(|count| export(vec!["hi".to_owned(); count]).encode_to_vec());
    run(async {
        let client = Connection::open(&broker, "otlp", 65_535).await;
        let traces = EXPORT.replace("logs.v1.Logs", "trace.v1.Trace");
        for (line, field, body, code, cause) in [
            (EXPORT, ("te", "trailers"), frame(0, &one), "0", ""),
            (EXPORT, ("grpc-encoding", "gzip"), frame(1, &gzip(&one)), "0", ""),
            (EXPORT, ("te", "trailers"), frame(0, &one), "14", "full"),
            (EXPORT, ("te", "trailers"), frame(0, &three), "8", "max_length"),
            (EXPORT, ("te", "trailers"), frame(1, &one), "3", "grpc-encoding"),
            (EXPORT, ("te", "trailers"), frame(0, b"text"), "3", "OTLP"),
            (EXPORT, ("authorization", "Bearer t"), frame(0, &one), "7", "denied"),
            (EXPORT, ("authorization", "Bearer u"), frame(0, &one), "16", "token"),
            (&traces, ("te", "trailers"), frame(0, b""), "12", "only logs"),
        ] {
            let (status, body, fields) =
                client.call(line, &[("content-type", "application/grpc"), field], body).await;
            assert_eq!(
                (status, fields["grpc-status"].to_str().unwrap()),
                (200, code),
                "{fields:?}"
            );
            assert_eq!(body, if code == "0" { "\0\0\0\0\0" } else { "" });
            assert!(
                code == "0" || fields["grpc-message"].to_str().unwrap().contains(cause),
                "{fields:?}"
            );
        }
        broker.process.signal(rustix::process::Signal::TERM);
        while !broker.process.has_exited() {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    });
    assert!(!broker.process.wait().stderr.contains("disconnected a client"));
}

#[test]
#[ignore = "needs curl"]
fn curl_gets_http2_through_tls() {
    let files = Files::new(listen("http", "tls = { cert = 'tls.crt', key = 'tls.key' }"));
    Authority::new("authority").install(files.0.path());
    let broker = files.serve_as_listed().start();
    let url =
        format!("https://localhost:{}/v1/queues/q/batch", broker.address("http").tcp().port());
    let curl = Launch::tool("curl")
        .args("-sS --noproxy * -w %{http_version} -d hi --cacert")
        .arg(files.path("ca.crt"));
    let printed = curl.arg(url).run().stdout;
    assert!(
        printed.starts_with(r#"{"accepted":1,"#) && printed.ends_with(r#""rejected":0}2"#),
        "{printed}"
    );
}
