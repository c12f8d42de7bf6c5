//! What the console asks for: the overview, previews and histograms.

use serde_json::{Value, json};

use crate::support::files::{bearer, start};
use crate::support::streams::{OPEN_ROOMS, append, is_error, stream};
use crate::support::wire::sqs::each;
use crate::support::{Cluster, Site, eventually};

fn names(rows: &Value) -> Vec<&str> {
    each(rows.as_array().unwrap(), "name")
}

fn public(site: &Site, query: &str) -> Value {
    site.get(&format!("/v1/overview?{query}")).body.parse().unwrap()
}

#[test]
fn queues_are_listed_by_depth_and_found_by_any_part_of_their_name() {
    let broker = start("queue = [{ match = 'named' }]");
    for (queue, depth) in [("Billing/Ärger", 1), ("job b", 3), ("old billing", 2)] {
        broker.http().put(queue, &"x\n".repeat(depth));
    }
    for (query, expected) in [
        ("limit=9", &["job b", "old billing", "Billing/Ärger", "named"][..]),
        ("limit=1&contains=BILL", &["old billing"]),
        ("limit=9&contains=%C3%A4r", &["Billing/Ärger"]),
        ("", &[]),
    ] {
        assert_eq!(names(&public(&broker, query)["listed"]["queues"]), expected, "{query}");
    }
    assert_eq!(broker.get("/v1/overview?colour=red").status, 400);
    assert_eq!(broker.get("/v1/queues/named/messages").status, 404);
}

#[test]
fn it_names_only_what_the_user_has_a_right_on() {
    let broker = start(&format!(
        "queue = [{{ match = '*', max_length = 1 }}]\n{}
         [[user]]\nname = 'few'\ntoken = 'few'\nreceive = ['queue:own']\nsend = ['queue:outbox']",
        stream("")
    ));
    ["own", "outbox", "secret"].iter().for_each(|queue| broker.http().put(queue, "x"));
    let line = "GET /v1/overview?limit=9&history=true&queue=secret";
    let overview = broker.http().call(line, &[&bearer("few")], "").ok();
    assert_eq!(
        overview["full"],
        json!([{ "name": "own", "limit": "max_length", "most": 1, "has": 1, "has_refused": false }])
    );
    assert_eq!(overview["listed"]["queues"][1], json!({ "name": "outbox", "paused": false }));
    assert_eq!([&overview["history"], &overview["listed"]["rooms"]], [&json!(null), &json!([])]);
    assert!(!overview.to_string().contains("secret"), "{overview}");
    assert_eq!(names(&public(&broker, "")["full"]).len(), 3);
}

#[test]
fn a_queue_that_refuses_a_batch_is_full_however_far_from_its_limit() {
    let broker = start("queue = [{ match = 'q', max_length = 10 }]");
    broker.http().put("q", &"x\n".repeat(6));
    assert_eq!(public(&broker, "")["full"], json!([]));
    broker.http().post("/v1/queues/q/batch", "x\n".repeat(5)).fails(429, "full");
    assert_eq!(names(&public(&broker, "")["full"]), ["q"]);
}

#[test]
fn a_preview_has_the_start_of_a_body_its_size_and_its_fields() {
    let broker = start(&stream(""));
    let mut http = broker.http();
    let record =
        r#"{"msg":"größer als das","level":"WARNING","n":12345678901234567890,"k8s":{"pod":"a"}}"#;
    for path in ["/v1/queues/logs/messages", "/v1/rooms/logs/messages"] {
        http.post(path, record).ok();
        http.post(path, [0xff; 99]).ok();
        let page = http.get(&format!("{path}?preview=11")).ok();
        let shown = |at: usize, body: &str| {
            json!([page["messages"][at][body], page["messages"][at]["size"]])
        };
        assert_eq!(shown(0, "body"), json!([r#"{"msg":"gr"#, record.len()]));
        assert_eq!(shown(1, "body_base64"), json!(["//////////////8=", 99]));
    }
    assert_eq!(
        http.get("/v1/rooms/logs/messages?fields=true").ok()["messages"][0]["fields"],
        json!({
            "message": "größer als das", "msg": "größer als das", "severity": "warn", "level": "WARNING",
            "n": "12345678901234567890", "k8s.pod": "a",
        })
    );
}

#[test]
fn a_histogram_counts_what_a_search_finds_in_either_order() {
    const LINES: usize = 250_000;
    let broker = start(&format!("data_dir = 'data'\n{}", stream("")));
    append(&broker, 0..LINES);
    let errors = (0..LINES).filter(is_error).count() as u64;
    for order in ["oldest", "newest"] {
        let (mut offset, mut pages, mut total) = (String::new(), 0, 0);
        loop {
            let query = format!("step=1h&where=severity%3E%3Derror&order={order}{offset}");
            let page = broker.http().get(&format!("/v1/rooms/logs/histogram?{query}")).ok();
            for bucket in page["buckets"].as_array().unwrap() {
                assert!(bucket["time"].as_str().unwrap().ends_with(":00:00.000Z"), "{bucket}");
                total += bucket["count"].as_u64().unwrap();
            }
            pages += 1;
            offset = format!("&offset={}", page["next"]);
            if page["end"] == true {
                break;
            }
        }
        assert_eq!((total, pages > 1), (errors, true));
    }
    broker.http().get("/v1/rooms/logs/histogram?step=0").fails(400, "step");
}

mod cluster {
    use super::*;
    use crate::support::files::Files;

    #[test]
    #[ignore = "needs nats-server"]
    fn any_replica_shows_the_troubles_of_the_others() {
        let files =
            Files::new(format!("queue = [{{ match = 'q', max_length = 1 }}]\n{OPEN_ROOMS}"));
        let cluster = Cluster::start(2, 1, &format!("--config {}", files.path("quintet.toml")));
        cluster.http().put("q", "x");
        let other = &cluster.replicas[1 - cluster.owner("q")];
        eventually("the owner's overview", || {
            public(other, "replicas=true")["replicas"][0]["depth"] == 1
        });
        let overview = other.http().get("/v1/overview?replicas=true").ok();
        assert_eq!(
            [names(&overview["full"]), names(&overview["replicas"][0]["full"])],
            [vec![], vec!["q"]]
        );
    }
}
