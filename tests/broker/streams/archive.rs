//! The S3 sink, against moto's S3 server.

use std::net::SocketAddr;

use serde_json::Value;

use super::commands::restored_by;
use super::seek;
use crate::client::output;
use crate::support::files::{self, Files};
use crate::support::streams::{append, append_by, describe, is_error, read, stream};
use crate::support::{
    Broker, Flow, Launch, Nats, Process, Proxy, Site, Transport, moto, patiently,
};

struct Store {
    address: SocketAddr,
    /// The sink's way to it.
    link: Proxy,
    _server: Process,
}

impl Store {
    /// It has the bucket `archive`.
    fn start() -> Self {
        let (server, address) = moto::start();
        let store = Self { address, link: Proxy::to(address), _server: server };
        store.call("--request PUT", "");
        store
    }

    /// `target` follows the bucket.
    fn call(&self, flags: &str, target: &str) -> String {
        let curl = Launch::tool("curl").args("--fail --silent --noproxy * --user id:secret");
        let curl = curl.args("--aws-sigv4 aws:amz:us-east-1:s3").args(flags);
        let exit = curl.arg(format!("http://{}/archive{target}", self.address)).run();
        assert!(exit.status.success(), "{exit:?}");
        exit.stdout
    }

    fn keys(&self) -> Vec<String> {
        let listing = self.call("", "?list-type=2");
        listing.split("<Key>").skip(1).map(|rest| rest.split('<').next().unwrap().into()).collect()
    }

    /// The messages of all objects, as another broker has them after a restore.
    fn restore(&self) -> Vec<Value> {
        let (files, broker) = (Files::new(""), files::start(&stream("")));
        for (index, key) in self.keys().iter().enumerate() {
            self.call(
                &format!("--output {}", files.path(&format!("{index:04}.object"))),
                &format!("/{key}"),
            );
        }
        output(&broker, &format!("quintet publish logs --restore {}", files.path("*.object")));
        read(&broker, "")
    }

    fn config(&self, keys: &str) -> Files {
        let sink = format!(
            "[[sink]]\nname = 'out'\nfrom = 'room:logs'\ntype = 's3'\n\
            url = 's3://archive/logs/%Y/%m/%d/'\nendpoint = 'http://{}'\n{keys}",
            self.link.address
        );
        Files::new(stream("") + &sink)
    }
}

fn serve(files: &Files, storage: &str) -> Broker {
    let launch = files.given_to(Launch::serve(Transport::Unix)).args(storage);
    launch.env("AWS_ACCESS_KEY_ID", "id").env("AWS_SECRET_ACCESS_KEY", "secret").start()
}

#[track_caller]
fn await_no_lag(site: &Site) {
    patiently("the uploads", || describe(site)["readers"][0]["lag"] == 0);
}

#[track_caller]
fn await_failure(site: &Site, cause: &str) {
    patiently("the sink to fail", || {
        site.http().get("/v1/overview").ok()["sinks"][0].to_string().contains(cause)
    });
}

fn outlives_an_outage_and_kills(store: &Store, files: &Files, storage: &str) {
    let mut broker = serve(files, storage);
    append(&broker, 0..5000);
    await_no_lag(&broker);

    store.link.set(Flow::Cut);
    append_by(&broker, 5000..9000, 100);
    await_failure(&broker, "cannot write to s3://archive");
    assert_eq!(describe(&broker)["readers"][0]["lag"], 4000);
    store.link.set(Flow::Open);
    for first in [9000, 15_000, 21_000] {
        // Each kill comes while the sink is busy with a backlog.
        let objects = store.keys().len();
        append(&broker, first..first + 6000);
        patiently("one more object", || store.keys().len() > objects);
        broker.kill();
        broker = serve(files, storage);
    }
    await_no_lag(&broker);
    let (restored, original) = (store.restore(), read(&broker, ""));
    assert_eq!(restored.len(), 27_000);
    assert!(restored == restored_by("anonymous", original));
}

const SMALL_OBJECTS: &str = "linger = '100ms'\nbatch_bytes = '300KB'";

#[test]
#[ignore = "needs moto"]
fn what_it_wrote_through_an_outage_and_kills_is_restored_equal() {
    let store = Store::start();
    let files = store.config(SMALL_OBJECTS);
    outlives_an_outage_and_kills(&store, &files, &format!("--data-dir {}", files.path("data")));
}

#[test]
#[ignore = "needs moto"]
fn an_object_is_named_by_its_day_and_its_first_message() {
    let store = Store::start();
    let files = store.config("linger = '100ms'\ncompression = 'gzip'\nwhere = 'severity>=error'");
    let broker = serve(&files, "");
    append(&broker, 0..100);
    await_no_lag(&broker);
    let offset = (0..).find(is_error).unwrap();
    let first = &read(&broker, "")[offset];
    let (day, id) = (
        first["time"].as_str().unwrap()[..10].replace('-', "/"),
        first["message_id"].as_str().unwrap(),
    );
    let keys = store.keys();
    let is_right =
        |key: &String| key.starts_with(&format!("logs/{day}/{id}-")) && key.ends_with(".jsonl.gz");
    assert!(keys.len() == 1 && is_right(&keys[0]), "{keys:?}");
    let errors = (0..100).filter(is_error).count();
    assert_eq!(store.restore().len(), errors);

    seek(&broker, "sink%2Fout", "to=earliest");
    broker.await_metric("quintet_sink_delivered_total", 2 * errors as u64);
    assert_eq!(store.keys(), keys);

    // It starts with the same message at the same offset, and must not replace the whole.
    let other = serve(&files, "");
    append(&other, 0..offset);
    other.http().post("/v1/rooms/logs/restore", first.to_string()).ok();
    await_no_lag(&other);
    assert_eq!(store.restore().len(), errors + 1);
}

#[test]
fn a_bad_variable_of_aws_is_named_and_stops_only_the_sink() {
    let sink = "[[sink]]\nname = 'out'\nfrom = 'room:logs'\ntype = 's3'\nurl = 's3://archive/'";
    let files = Files::new(stream("") + sink + "\nlinger = '1ms'");
    for (variable, value) in [
        ("AWS_ACCESS_KEY_ID", "id\n"),
        ("AWS_SESSION_TOKEN", "token\n"),
        ("AWS_REGION", "eu west"),
        ("AWS_ENDPOINT_URL", "127.0.0.1:9"),
    ] {
        let launch = files.serve().env("AWS_ENDPOINT_URL", "http://127.0.0.1:9");
        let launch = launch.env("AWS_ACCESS_KEY_ID", "id").env("AWS_SECRET_ACCESS_KEY", "secret");
        let broker = launch.env(variable, value).start();
        append(&broker, 0..1);
        await_failure(&broker, variable);
    }
}

#[test]
#[ignore = "needs moto"]
fn times_that_alternate_make_few_objects() {
    let store = Store::start();
    let broker = serve(&store.config(""), "");
    let line = |number| format!(r#"{{"message_id":"{}{number:030x}","body":""}}"#, 16 + number % 2);
    broker.http().post("/v1/rooms/logs/restore", Vec::from_iter((0..40).map(line)).join("\n")).ok();
    broker.stop();
    assert_eq!((store.keys().len(), store.restore().len()), (2, 40));
}

#[test]
#[ignore = "needs moto"]
fn it_lingers_until_a_stop_without_a_data_directory() {
    let store = Store::start();
    let broker = serve(&store.config(""), "");
    append_by(&broker, 0..100, 10);
    assert_eq!(broker.http().counts("sink/out"), [100, 0, 0]);
    broker.stop();
    assert_eq!((store.keys().len(), store.restore().len()), (1, 100));
}

#[test]
#[ignore = "needs moto"]
fn a_missing_bucket_is_named_and_loses_nothing() {
    let store = Store::start();
    store.call("--request DELETE", "");
    let broker = serve(&store.config(SMALL_OBJECTS), "");
    append(&broker, 0..10);
    await_failure(&broker, "no such bucket");
    store.call("--request PUT", "");
    await_no_lag(&broker);
    assert_eq!(store.restore().len(), 10);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs moto and nats-server"]
    fn the_next_owner_goes_on_where_the_last_was() {
        let (store, nats) = (Store::start(), Nats::start(1));
        outlives_an_outage_and_kills(&store, &store.config(SMALL_OBJECTS), &nats.flags());
    }
}
