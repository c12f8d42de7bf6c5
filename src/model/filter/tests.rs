use super::*;
use crate::model::Headers;
use crate::model::fields::FieldNames;

const BODY: &str = r#"{"level":"WARNING","service":"shop","path":"/pay now","status":504,"ms":"2.5",
    "id":9007199254740993,"note":"","star":"*","msg":"it timed out, and said \"no\""}"#;

fn matches(filter: &str, body: &str) -> bool {
    let headers = Headers::new([("region", "eu")]);
    let names = FieldNames::default();
    filter.parse::<Filter>().unwrap().matches(&Fields::new(
        headers.as_ref(),
        body.as_bytes(),
        &names,
    ))
}

#[test]
fn every_term_must_hold() {
    let holding = [
        r#"severity>=warn service.name=shop,pay path!=/health* "timed out" -retrying"#,
        "severity=warn severity=Warning severity<error severity>notice severity=w* level>=warn",
        "region=eu status=5* status>=504 status<504.5 ms>2 ms<=2.5e0 path=* message=it*",
        "id>9007199254740992 id<9007199254740994",
        r#"missing!=1 missing!=* note="" path="/pay now" star=\* 'timed out' "\\\"no""#,
    ];
    for filter in holding {
        assert!(matches(filter, BODY), "{filter}");
    }
    let failing = "severity>warn severity!=warn level=warn service.name=sho status>504 path>1 \
        missing=* missing<1 missing>=1 Timed -timed service=\\* id<=9007199254740992";
    for filter in failing.split(' ') {
        assert!(!matches(filter, BODY), "{filter}");
    }
    assert!(matches("severity=error severity>=crit", "<10>disk"));
    assert!(!matches("severity>=notice", "<14>hi") && !matches("severity<info", "no level"));
}

#[test]
fn a_value_is_found_however_it_is_written() {
    let cases = [
        ("a=shop", r#"{"a":"sh\u006fp"}"#),
        ("a=shop", r#"{"log":"{\"a\":\"\\u0073hop\"}"}"#),
        ("a=/api/pay", r#"{"a":"\/api\/pay"}"#),
        (r#"a='say "no"'"#, r#"a="say \"no\"""#),
        ("syslog.id.a=x]y", r#"<14>1 - - - - - [id a="x\]y"] hi"#),
        ("syslog.facility=user syslog.severity=info severity=info", "<14>hi"),
        ("timestamp=2026-01-01T*", r#"{"ts":1767225600}"#),
    ];
    for (filter, body) in cases {
        assert!(matches(filter, body), "{filter}");
        assert!(filter.parse::<Filter>().unwrap().may_match_within(body.as_bytes()), "{filter}");
    }
    for filter in ["service=pay,mail", "path=/health*", "retrying"] {
        assert!(!filter.parse::<Filter>().unwrap().may_match_within(b"service=shop path=/"));
    }
}

#[test]
fn an_error_points_at_its_place() {
    let many = "a ".repeat(33);
    let long = "é".repeat(3000);
    let cases = [
        (" ", 1, "expected a term"),
        ("é a=", 5, "expected a value"),
        ("a=1, 2", 5, "expected a value"),
        ("a = 1", 3, "a field's name"),
        ("a==1", 3, "the operators are"),
        ("a=~x", 3, "the operators are"),
        ("a>b", 3, "a number or a severity"),
        ("severity>=eror", 11, "expected trace"),
        ("x \"open", 3, "never closed"),
        ("\"a\"b", 4, "a blank"),
        ("a -", 3, "a text"),
        ("-a=1", 1, "write !="),
        ("a=1 or a=2", 5, "either value"),
        ("a=1 OR a=2", 5, "either value"),
        ("{a=\"1\"}", 1, "no brackets"),
        (&many, 65, "32 terms"),
        (&long, 2049, "4,096 bytes"),
    ];
    for (filter, column, cause) in cases {
        let error = filter.parse::<Filter>().unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains(&format!("column {column} ")), "{error}");
    }
}

#[test]
fn terms_that_rule_each_other_out_are_noticed() {
    let is_contradictory = |filter: &str| filter.parse::<Filter>().unwrap().is_contradictory();
    let never = [
        "a=1 a=2",
        "a=x,y a!=*",
        "a=1 a>1",
        "a>2 a<=2",
        "severity>=error severity<warn",
        "severity=info severity=error",
        "severity>fatal",
        "timeout -time",
    ];
    assert_eq!(never.map(is_contradictory), [true; 8]);
    let possible = [
        "a=1,2 a=2",
        "a=x* a=*y",
        "a>1 a<2",
        "a>=2 a<=2",
        "a!=1 a!=2",
        "severity=audit severity>=warn",
        "severity>=warn severity!=error",
        "time -timeout",
    ];
    assert_eq!(possible.map(is_contradictory), [false; 8]);
}
