//! Loki's push API.

use std::io::Read;

use flate2::read::DeflateEncoder;
use serde_json::json;

use crate::support::Site;
use crate::support::wire::http::{bodies, gzip};

dialogues!(json_with_labels_and_metadata, protobuf_in_snappy, a_bad_entry_costs_no_other);

const PUSH: &str = "POST /loki/api/v1/push";
const JSON: &str = "Content-Type: application/json";
const TIME: &str = "1767323045000000007";

fn field(number: u8, content: impl AsRef<[u8]>) -> Vec<u8> {
    [&[number << 3 | 2, content.as_ref().len() as u8], content.as_ref()].concat()
}

fn json_with_labels_and_metadata(site: &Site) {
    let values = json!([[TIME, "a\n"], [TIME, "b", { "app": "pay", "n": 1 }]]);
    let push = json!({ "streams": [{ "values": values, "stream": { "app": "shop" } }, { "stream": {}, "values": null }] });
    let headers = [JSON, "Content-Encoding: gzip", "X-Scope-OrgID: team", "Idempotency-Key: k"];
    for _ in 0..2 {
        assert_eq!(site.http().call(PUSH, &headers, gzip(push.to_string())).status, 204);
    }
    let taken = site.http().take("logs", "max=10");
    assert_eq!(bodies(&taken), ["a\\n", "b"]);
    let time = "2026-01-02T03:04:05.000000007Z";
    assert_eq!(
        taken[0].own_headers(),
        json!({ "app": "shop", "loki.tenant": "team", "timestamp": time })
    );
    assert_eq!(
        taken[1].own_headers(),
        json!({ "app": "pay", "n": "1", "loki.tenant": "team", "timestamp": time })
    );
}

fn protobuf_in_snappy(site: &Site) {
    let pair = field(3, [field(1, "id"), field(2, "7")].concat());
    let entry = [field(1, [8, 2, 16, 3]), field(2, b"caf\xe9"), pair].concat();
    let push = field(1, [field(1, r#"{app="a \"b\""}"#), field(2, entry)].concat());
    let packed = snap::raw::Encoder::new().compress_vec(&push).unwrap();
    let line = "POST /v1/queues/own/loki/api/v1/push";
    let mut deflated = Vec::new();
    DeflateEncoder::new(&*packed, Default::default()).read_to_end(&mut deflated).unwrap();
    for (coding, body) in [
        ("identity", &packed),
        ("snappy", &packed),
        ("gzip", &gzip(&packed)),
        ("deflate", &deflated),
    ] {
        let coding = format!("Content-Encoding: {coding}");
        assert_eq!(site.http().call(line, &[&coding], body).status, 204, "{coding}");
        let taken = site.http().take("own", "").remove(0);
        assert_eq!(taken.body, b"caf\xe9");
        let time = "1970-01-01T00:00:02.000000003Z";
        assert_eq!(taken.own_headers(), json!({ "app": "a \"b\"", "id": "7", "timestamp": time }));
    }
    site.http().call(line, &[], r#"{"streams":[]}"#).fails(400, "not valid snappy");
}

fn a_bad_entry_costs_no_other(site: &Site) {
    let push = json!({ "streams": [
        { "stream": {}, "values": [["soon", "x"], [TIME, "a"], [TIME], [TIME, "x".repeat(1 << 21)]] },
        { "stream": { "quintet.source.user": "root" }, "values": [[TIME, "forged"]] },
        { "stream": {}, "values": [[TIME, "b"]] },
    ] });
    let answer = site.http().call(PUSH, &[JSON], push.to_string());
    let text = String::from_utf8(answer.bytes).unwrap();
    assert_eq!(answer.status, 400);
    assert!(
        text.starts_with("2 entries were accepted and 4 rejected") && text.contains("its time"),
        "{text}"
    );
    assert_eq!(site.http().drain("logs"), ["a", "b"]);
    site.http().call(PUSH, &[JSON], "{}").fails(400, "missing field `streams`");
}
