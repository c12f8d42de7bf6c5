use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use serde_json::{Value as Json, json};

use super::*;

/// The text of each of the blank-separated `names`, or `-` if it is missing.
fn read(headers: &[(&str, &str)], body: impl AsRef<[u8]>, names: &str) -> String {
    let headers = Headers::new(headers.iter().copied());
    let usual = FieldNames::default();
    let fields = Fields::new(headers.as_ref(), body.as_ref(), &usual);
    let texts = names.split(' ').map(|name| fields.get(name).map_or("-".into(), Value::into_text));
    Vec::from_iter(texts).join("|")
}

fn json_value() -> impl Strategy<Value = Json> {
    let leaf = prop_oneof![
        Just(Json::Null),
        any::<bool>().prop_map(Json::from),
        any::<i64>().prop_map(Json::from),
        any::<u64>().prop_map(Json::from),
        any::<f64>().prop_map(Json::from),
        "(?s).{0,40}".prop_map(Json::from),
    ];
    leaf.prop_recursive(3, 16, 4, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Json::from),
            btree_map("[a-c\"é\n]{0,3}", inner, 0..4).prop_map(Json::from_iter),
        ]
    })
}

fn to_json(value: Value) -> Json {
    match value {
        Value::Text(text) => text.into(),
        other => serde_json::from_str(&other.into_text()).unwrap(),
    }
}

proptest! {
    #![proptest_config(crate::seeded(1024))]

    #[test]
    fn the_json_reader_agrees_with_serde_json(
        object in btree_map("[a-c\"é\n]{0,3}", json_value(), 0..6).prop_map(Json::from_iter),
        is_indented: bool,
        damage in proptest::option::of((any::<prop::sample::Index>(), "[{}\\[\\]\",:0 \\\\]?")),
    ) {
        let mut text = if is_indented { format!("{object:#}") } else { object.to_string() };
        if let Some((place, instead)) = damage {
            let (at, old) = *place.get(&Vec::from_iter(text.char_indices()));
            text.replace_range(at..at + old.len_utf8(), &instead);
        }
        let record = Record::json(text.as_str().into());
        let is_object = serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok() && opens_object(&text);
        prop_assert_eq!(record.is_some(), is_object, "{}", text);
        if let (Some(record), Ok(Json::Object(expected))) = (record, serde_json::from_str(&text)) {
            let listed = record.iter().map(|(name, value)| (name.into_owned(), to_json(value)));
            prop_assert_eq!(&serde_json::Map::from_iter(listed), &expected);
            for (name, value) in &expected {
                prop_assert_eq!(&to_json(record.get(name).unwrap()), value);
                for (inner, value) in value.as_object().into_iter().flatten() {
                    prop_assert_eq!(&to_json(record.get(&format!("{name}.{inner}")).unwrap()), value);
                }
            }
        }
    }
}

#[test]
fn a_name_is_a_header_then_a_key_then_a_path() {
    let body = r#"{"a":1,"b.c":2,"b":{"c":3,"d.e":{"f":4}},"n":null,"id":18446744073709551615}"#;
    let names = "a b.c b.d.e.f b.x n id";
    assert_eq!(read(&[("a", "h")], body, names), "h|2|4|-|-|18446744073709551615");
}

#[test]
fn a_body_that_is_broken_or_too_wide_has_no_fields() {
    let wide = Json::from_iter((0..512).map(|at| (format!("k{at}"), 1)).chain([("a".into(), 1)]));
    let deep = format!(r#"{{"a":1,"b":{}{}}}"#, "[".repeat(300), "]".repeat(300));
    let wide = wide.to_string();
    let broken = [r#"{"a":1"#, r#"{"a":1} x"#, "[1]", "a=1 and prose", "a=\"1", "a=\"1\"b=2", ""];
    for body in broken.into_iter().chain([&*wide, &deep]) {
        assert_eq!(read(&[], body, "a message"), format!("-|{body}"));
    }
    assert_eq!(read(&[], b"{\"a\":\"\xe9\"}", "a"), "-");
}

#[test]
fn logfmt_has_quotes_and_keeps_what_only_looks_like_a_number() {
    let record =
        Record::any(r#"n=-7 x=0.5 v=1.10 id=007 ok=true e= q="a \"b\"\n" url=/?a=b"#.into());
    let values = Vec::from_iter(record.as_ref().unwrap().iter().map(|(_, value)| to_json(value)));
    assert_eq!(Json::from(values), json!([-7, 0.5, "1.10", "007", true, "", "a \"b\"\n", "/?a=b"]));
}

#[test]
fn a_wrapped_record_counts_for_more_than_its_shippers() {
    let inner = json!({ "ts": 1772532942.5, "level": 50, "msg": "failed", "order": 7 });
    let kubernetes = json!({ "container_name": "shop" });
    let body = json!({ "date": 1772532999, "log": format!("{inner}\n"), "kubernetes": kubernetes });
    assert_eq!(
        read(&[], body.to_string(), "timestamp severity message service.name order"),
        "2026-03-03T10:15:42.500000000Z|error|failed|shop|7"
    );
    assert_eq!(read(&[], r#"{"log":"level=warn msg=slow"}"#, "severity message"), "warn|slow");
    assert_eq!(read(&[], r#"{"message":"level=warn"}"#, "severity message"), "-|level=warn");
}

#[test]
fn a_list_of_aliases_can_be_replaced() {
    let mut aliases = enum_map::EnumMap::default();
    aliases[Fixed::Timestamp] = Some(Vec::from_iter((0..16).map(|at| format!("when.{at}"))));
    let names = FieldNames::new(aliases);
    let time =
        |body: &str| Fields::new(None, body.as_bytes(), &names).timestamp().map(|it| it.value);
    assert_eq!(time(r#"{"when":{"15":1772532942}}"#), Some(Time(1_772_532_942_000_000_000)));
    assert_eq!(time(r#"{"time":1772532942,"severity":"1772532942"}"#), None);
}

#[test]
fn ids_come_from_their_aliases_or_a_traceparent() {
    let parent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    let ids = "4bf92f3577b34da6a3ce929d0e0e4736|00f067aa0ba902b7";
    assert_eq!(read(&[("traceparent", parent)], "", "trace_id span_id"), ids);
    assert_eq!(read(&[], r#"{"trace":{"id":"a"},"spanId":"b"}"#, "trace_id span_id"), "a|b");
}

#[test]
fn a_time_needs_a_year_and_a_zone() {
    let times = [
        "2026-03-03T10:15:42.5Z",
        "2026-03-03t19:15:42.500+09:00",
        "2026-03-03T19:15:42.500+0900",
        "2026-03-03 19:15:42,5+09",
        "2026-03-03 10:15:42.5 UTC",
        "2026-03-03 11:15:42.5 +0100 CET",
        "2026-03-03T11:15:42.5+01:00[Europe/Paris]",
        "1772532942.5",
        "1.7725329425e+09",
        "1772532942500",
        "1772532942500000",
        "1772532942500000000",
    ];
    for text in times {
        assert_eq!(parse_timestamp(text), Some(Time(1_772_532_942_500_000_000)), "{text}");
    }
    assert!(parse_timestamp("03/Mar/2026:10:15:42 +0000").is_some());
    assert_eq!(parse_timestamp("1772532942123456789"), Some(Time(1_772_532_942_123_456_789)));
    let others = ["2026-03-03 10:15:42,123", "Mar  3 10:15:42", "0.25", "20260303", "1e+999", ""];
    assert_eq!(others.map(parse_timestamp), [None; 6]);
}

#[test]
fn severities_have_one_name_for_each_level() {
    let levels = ["WARNING", "Information", "ERROR+4", "crit", "60", "audit", "3", ""];
    let names = levels.map(|level| read(&[("level", level)], "", "severity"));
    assert_eq!(names, ["warn", "info", "error", "error", "fatal", "audit", "-", "-"]);
    assert_eq!(read(&[("severity", "?"), ("severity_number", "14")], "", "severity"), "warn");
    assert_eq!(read(&[], r#"{"@t":"2026-03-03T10:15:42Z"}"#, "severity"), "info");
}

#[test]
fn a_syslog_header_gives_what_can_be_read_of_it() {
    let time = "2026-03-03T10:15:42.500000000Z";
    let cases = [
        ("<13>Mar  3 10:15:42 backup: started", "-|-|backup|-|started"),
        ("<13>Mar  3 10:15:42 backup[7]: started", "-|-|backup|7|started"),
        ("<13>Mar 13 2026 10:15:42 ::1 postfix/smtpd[7]:hi", "-|::1|postfix/smtpd|7|hi"),
        (r#"<134>Mar  3 10:15:42 web1 {"order": 7}"#, r#"-|web1|-|-|{"order": 7}"#),
        (r#"<134>Mar  3 10:15:42 {"order": 7}"#, r#"-|-|-|-|{"order": 7}"#),
        (r#"<134>Mar  3 10:15:42 web1 shop {"order": 7}"#, r#"-|web1|shop|-|{"order": 7}"#),
        ("<134>Mar  3 10:15:42 web1 link down", "-|web1|-|-|link down"),
        ("<134>Mar  3 10:15:42 fw 5,,,igb0,block: in", "-|fw|-|-|5,,,igb0,block: in"),
        ("<134>Mar  3 10:15:42 5,,,igb0,block in", "-|-|-|-|5,,,igb0,block in"),
        ("<134>Mar  3 10:15:42 fw CEF:0|a|b", "-|fw|-|-|CEF:0|a|b"),
        ("<30>2026-03-03T19:15:42.5+09:00 web1 cron[12]: done", "T|web1|cron|12|done"),
        ("<30>2026-03-03T19:15:42 web1 cron: done", "-|web1|cron|-|done"),
        ("<11>shop: failed", "-|-|shop|-|failed"),
        ("<11>ERROR: it has failed: badly", "-|-|-|-|ERROR: it has failed: badly"),
        ("<11>1 apple left", "-|-|-|-|1 apple left"),
        ("<11>1 2026-03-03T10:15:42.5Z web shop 7 - - \u{feff}hi", "T|web|shop|7|hi"),
        ("<11>1 2026-03-03T10:15:42.5Z web shop", "T|web|shop|-|"),
        ("<11>1 2026-13-03T10:15:42Z web shop - - [broken hi", "-|web|shop|-|[broken hi"),
        ("<11>1 - - - - - [INFO] hi", "-|-|-|-|[INFO] hi"),
        ("<192>shop: failed", "-|-|-|-|<192>shop: failed"),
    ];
    for (body, expected) in cases {
        let found = read(&[], body, "timestamp host.name service.name syslog.procid message");
        assert_eq!(found.replace(time, "T"), expected, "{body}");
    }
    let body = r#"<165>1 - - - - ID47 [a@1 x="\"\\\]\n" y=""][b z="2"] {"order":7}"#;
    let names = "severity syslog.facility syslog.msgid syslog.a@1.x syslog.b.z order";
    assert_eq!(read(&[], body, names), r#"info|local4|ID47|"\]\n|2|7"#);
    assert_eq!(read(&[], b"<12>Feb 29 22:14:15 web shop: caf\xe9", "service.name"), "shop");
}

#[test]
fn what_python_and_javascript_write_beyond_strict_json_costs_no_field() {
    let body =
        r#"{"level":"error","ms":NaN,"most":-Infinity,"cut":"a\ud83d","whole":"\ud83d\ude00"}"#;
    assert_eq!(read(&[], body, "severity ms most cut whole"), r"error|NaN|-Infinity|a\ud83d|😀");
}
