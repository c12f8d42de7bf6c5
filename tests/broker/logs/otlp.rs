//! OTLP where it meets rights, hooks, routes, limits, a journal and the OTLP sink.

use opentelemetry_proto::tonic::collector::logs::v1::{
    ExportLogsPartialSuccess, ExportLogsServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use prost::Message;

use super::{Destination, PROTOBUF, send_export};
use crate::support::files::{Files, bearer, start};
use crate::support::log_lines::log_line;
use crate::support::otlp::{Export, export, pair, records, text};
use crate::support::receiver::Receiver;
use crate::support::wire::http::request;
use crate::support::{Broker, Cluster, Site, eventually};

fn numbered(count: usize) -> Export {
    export((0..count).map(log_line))
}

#[track_caller]
fn expect_relayed(destination: &Destination, site: &Site, sent: &Export) {
    site.await_metric("quintet_sink_delivered_total", records(sent).count() as u64);
    let exports = destination.exports();
    assert!(exports.iter().flat_map(records).eq(records(sent)));
    let context = |export: &Export| {
        let [resource] = &export.resource_logs[..] else { panic!("the resource is repeated") };
        (
            resource.resource.clone(),
            Vec::from_iter(resource.scope_logs.iter().map(|it| it.scope.clone())),
        )
    };
    assert!(exports.iter().all(|export| context(export) == context(sent)));
}

#[test]
fn records_leave_as_they_came_after_a_route_a_cold_backlog_and_a_crash() {
    let route = "route = [{ from = 'queue:in', to = ['queue:logs'], keep = false }]\n";
    let (destination, files, sent) = (Destination::accepting(), Files::new(route), numbered(8000));
    let serve = || files.serve().arg("--data-dir").arg(files.path("data")).start();
    let broker = serve();
    assert_eq!(
        broker.http().call("POST /v1/queues/in/v1/logs", &[PROTOBUF], sent.encode_to_vec()).status,
        200
    );
    eventually("cold runs", || broker.metric("quintet_cold_messages") > 4000);
    assert_eq!(broker.http().counts("in"), [0, 0, 0]);
    broker.kill();
    files.write("quintet.toml", destination.sink("otlp", ""));
    expect_relayed(&destination, &serve(), &sent);
    assert_eq!(destination.accepted.lock().unwrap()[0].fields["content-encoding"], "gzip");
}

#[test]
fn the_resource_takes_memory_once_for_each_batch() {
    let (broker, mut sent) = (start(""), numbered(1000));
    let attributes = &mut sent.resource_logs[0].resource.as_mut().unwrap().attributes;
    attributes.push(pair("large", Value::StringValue("x".repeat(20_000))));
    send_export(&broker, &sent);
    assert!(broker.metric("quintet_memory_used_bytes") < 1_200_000);
    assert_eq!(broker.http().take("logs", "")[0].headers["large"].len(), 20_000);
}

#[test]
fn a_hooks_changes_show_and_its_failure_refuses_the_whole_batch() {
    let destination = Destination::accepting();
    let files = Files::new("hooks = 'hooks.luau'\n".to_owned() + &destination.sink("otlp", ""));
    files.write(
        "hooks.luau",
        "function on_send(msg)
            if msg.body == 'fail' then error('oops') end
            if msg.body == 'refuse' then return false, 'not that' end
            if msg.body == 'edit' then msg.body = 'edited'; msg.headers['http.route'] = nil end
        end",
    );
    let broker = files.serve().start();
    let post = |bodies: &[&str]| {
        broker.otlp().call(
            "POST /v1/logs",
            &[PROTOBUF],
            export(bodies.iter().map(|&it| it.to_owned())).encode_to_vec(),
        )
    };
    let failed = post(&["lost", "fail"]);
    assert_eq!((failed.status, failed.header("retry-after")), (503, Some("1")));
    let partial = ExportLogsServiceResponse::decode(&*post(&["same", "edit", "refuse"]).bytes)
        .unwrap()
        .partial_success;
    assert_eq!(
        partial.map(|it| (it.rejected_log_records, it.error_message)),
        Some((1, "not that".to_owned()))
    );

    let mut expected = export(["same", "edited"].map(str::to_owned));
    expected.resource_logs[0].scope_logs[0].log_records[1].attributes.pop();
    expect_relayed(&destination, &broker, &expected);
}

#[test]
fn a_body_that_a_hook_cuts_inside_a_character_leaves_as_bytes() {
    use opentelemetry_proto::tonic::common::v1::any_value::Value::BytesValue;

    let destination = Destination::accepting();
    let files = Files::new("hooks = 'hooks.luau'\n".to_owned() + &destination.sink("otlp", ""));
    files.write("hooks.luau", "function on_send(msg) msg.body = msg.body:sub(1, 2) end");
    let broker = files.serve().start();
    let mut request = export(["aé".to_owned()]);
    broker.otlp().call("POST /v1/logs", &[PROTOBUF], request.encode_to_vec()).ok();
    let body = request.resource_logs[0].scope_logs[0].log_records[0].body.as_mut().unwrap();
    body.value = Some(BytesValue(b"a\xc3".into()));
    expect_relayed(&destination, &broker, &request);
}

#[test]
fn what_javascript_makes_of_a_cut_emoji_and_of_a_huge_number_is_accepted() {
    let values = [
        (r#"{"stringValue":"x\ud83d"}"#, "x\u{fffd}"),
        (r#"{"stringValue":"\ude00\ud83d\ud83d\ude00"}"#, "\u{fffd}\u{fffd}\u{1f600}"),
        (r#"{"stringValue":"\\ud83d"}"#, r"\ud83d"),
        (r#"{"intValue":10000000000000000000}"#, "1e+19"),
        (r#"{"intValue":-1e21}"#, "-1e+21"),
        (r#"{"intValue":9223372036854775807}"#, "9223372036854775807"),
    ];
    let records = values.map(|(value, _)| format!(r#"{{"body":{value}}}"#)).join(",");
    let request = format!(r#"{{"resourceLogs":[{{"scopeLogs":[{{"logRecords":[{records}]}}]}}]}}"#);
    let broker = Broker::start("");
    broker.otlp().call("POST /v1/logs", &["Content-Type: application/json"], request).ok();
    let taken = broker.http().take("logs", "max=9").into_iter();
    let bodies = Vec::from_iter(taken.map(|message| String::from_utf8(message.body).unwrap()));
    assert_eq!(bodies, values.map(|(_, body)| body));
}

#[test]
fn a_full_queue_is_waited_for_briefly_and_is_never_a_partial_success() {
    let broker = start(
        "queue = [{ match = 'logs', max_length = 3 }]\nuser = [{ name = 'reader', token = 't' }]",
    );
    let (mut otlp, two) = (broker.otlp(), numbered(2).encode_to_vec());
    send_export(&broker, &numbered(2));
    assert_eq!(otlp.call("POST /v1/logs", &[PROTOBUF], &two).status, 429);
    otlp.send(request("POST /v1/logs", &[PROTOBUF], &two)).expect_silence(50);
    assert_eq!(broker.http().take("logs", "").len(), 1);
    assert_eq!(otlp.answer().status, 200);
    assert_eq!(otlp.call("POST /v1/logs", &[PROTOBUF], numbered(4).encode_to_vec()).status, 413);
    assert_eq!(otlp.call("POST /v1/logs", &[PROTOBUF, &bearer("t")], &two).status, 403);
    assert_eq!(otlp.call("POST /v1/logs", &[PROTOBUF, &bearer("u")], &two).status, 401);
}

#[test]
fn other_messages_become_records() {
    let destination = Destination::accepting();
    let broker = start(&destination.sink("otlp", ""));
    broker
        .http()
        .post("/v1/queues/logs/batch?header.team=pay", "<11>1 - web shop - - - failed")
        .ok();
    broker.await_metric("quintet_sink_delivered_total", 1);
    let export = destination.exports().remove(0);
    let (record, string) = (records(&export).next().unwrap(), |key, it: &str| {
        pair(key, Value::StringValue(it.into()))
    });
    assert_eq!((text(record), record.severity_number), ("<11>1 - web shop - - - failed", 17));
    assert!(record.attributes.contains(&string("team", "pay")));
    let resource = export.resource_logs[0].resource.as_ref().unwrap();
    assert_eq!(resource.attributes, [string("host.name", "web"), string("service.name", "shop")]);
}

#[test]
fn a_partial_success_is_counted_and_not_sent_again() {
    let partial_success =
        Some(ExportLogsPartialSuccess { rejected_log_records: 2, error_message: "old".into() });
    let answer = ExportLogsServiceResponse { partial_success }.encode_to_vec();
    let receiver = Receiver::start(move |_| Some(("200 OK".to_owned(), answer.clone()))).unwrap();
    let destination = Destination { receiver, accepted: Default::default() };
    let broker = start(&destination.sink("otlp", ""));
    send_export(&broker, &numbered(5));
    broker.await_dropped("rejected", 2);
    broker.await_metric("quintet_messages_consumed_total", 3);
    assert_eq!(broker.http().counts("logs"), [0, 0, 0]);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn a_sink_runs_on_the_owner_and_follows_a_handover() {
        let (destination, sent) = (Destination::accepting(), numbered(600));
        let files = Files::new(destination.sink("otlp", "compression = 'none'"));
        let mut cluster = Cluster::start(3, 1, &format!("--config {}", files.path("quintet.toml")));
        for _ in 0..3 {
            let owner = cluster.owner("logs");
            send_export(&cluster.replicas[(owner + 1) % cluster.replicas.len()], &sent);
            expect_relayed(&destination, &cluster.replicas[owner], &sent);
            cluster.remove(owner).stop();
            assert_eq!(destination.accepted.lock().unwrap().drain(..).count(), 1);
        }
    }
}
