//! What an operator sees of a sink.

use prost::Message;

use super::{BODIES, DELIVERED, Gate, choosy, status};
use crate::support::files::{bearer, start};
use crate::support::receiver::Receiver;
use crate::support::{Site, eventually};

#[track_caller]
fn await_state(site: &Site, state: &str) -> String {
    eventually(state, || status(site)["state"] == state);
    status(site)["since"].as_str().unwrap().to_owned()
}

#[test]
fn a_sink_says_what_it_is_doing_and_since_when() {
    let (gate, destination) = Gate::with_destination();
    let broker = start(&destination.sink("http", BODIES));
    let mut times = vec![await_state(&broker, "idle")];
    broker.http().put("logs", "a");
    times.push(await_state(&broker, "delivering"));
    for (answer, state) in [("503 No", "retrying"), ("400 No", "refused"), ("200 OK", "idle")] {
        gate.answer(answer);
        times.push(await_state(&broker, state));
    }
    assert!(times.is_sorted() && times[0] < times[4], "{times:?}");
    assert_eq!(broker.metric("quintet_sink_request_seconds_count"), gate.requests() as u64);
}

#[test]
fn only_an_admin_of_the_queue_sees_the_last_refusal_which_outlasts_successes() {
    let destination = choosy("400 No");
    let users = "user = [{ name = 'reader', token = 'reader-token', receive = ['queue:logs'] }]\n";
    let broker = start(&(users.to_owned() + &destination.sink("http", BODIES)));
    broker.http().put("logs", "bad\na\nb");
    broker.await_dropped("rejected", 1);
    broker.http().put("logs", "c");
    broker.await_metric(DELIVERED, 3);
    let refusal = &status(&broker)["last_refusal"];
    let text = refusal["text"].as_str().unwrap();
    assert!(text.contains("400 Bad Request: no: ") && !text.contains("hunter"), "{text}");
    assert!(refusal["time"].as_str().unwrap().ends_with('Z'));

    let for_reader = broker.http().call("GET /v1/overview", &[&bearer("reader-token")], "").ok();
    assert_eq!(for_reader["sinks"][0]["name"], "out");
    assert!(!(for_reader.to_string() + &broker.get("/v1/overview").body).contains("no: "));
}

#[test]
fn a_refusal_that_echoes_the_request_shows_no_secret() {
    let echo =
        Receiver::start(|request| Some(("400 No".into(), format!("{:?}", request.fields).into())));
    let echo = echo.unwrap();
    let url = format!("http://me:hunter1@{}/hooks/hunter2?a=b&key=hunter3", echo.address);
    let broker = start(&format!(
        "sink = [{{ name = 'out', from = 'queue:logs', type = 'http', url = '{url}' }}]"
    ));
    broker.http().put("logs", "a");
    await_state(&broker, "refused");
    let text = status(&broker)["last_refusal"]["text"].to_string();
    assert!(text.contains("Basic …") && !text.contains("hunter"), "{text}");
}

#[test]
fn a_partial_success_is_counted_and_shown() {
    use opentelemetry_proto::tonic::collector::logs::v1::{
        ExportLogsPartialSuccess, ExportLogsServiceResponse,
    };

    let partial =
        ExportLogsPartialSuccess { rejected_log_records: 1, error_message: "too old".into() };
    let answer = ExportLogsServiceResponse { partial_success: Some(partial) }.encode_to_vec();
    let store = Receiver::start(move |_| Some(("200 OK".into(), answer.clone()))).unwrap();
    let broker = start(&format!(
        "sink = [{{ name = 'out', from = 'queue:logs', type = 'otlp', url = 'http://{}' }}]",
        store.address
    ));
    broker.http().put("logs", "a\nb\nc");
    broker.await_metric(DELIVERED, 2);
    broker.await_dropped("rejected", 1);
    let refusal = status(&broker)["last_refusal"]["text"].to_string();
    assert!(refusal.contains("rejected 1 of 3 records: too old"), "{refusal}");
}
