//! Clients that other people's tools generate from the OpenAPI document.

use crate::client::shell;
use crate::support::Broker;

const CLIENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients");

#[test]
#[ignore = "needs openapi-python-client"]
fn a_generated_python_client_has_every_request_and_runs_a_job() {
    let broker = Broker::start("");
    let script = format!(
        r#"curl -sS "$QUINTET_URL/v1/openapi.json" > api.json
           echo 'post_hooks: []' > config.yaml
           openapi-python-client generate --path api.json --config config.yaml --meta none --output-path quintet_client
           PYTHONPATH=. python {CLIENTS}/generated_client.py"#
    );
    let exit = shell(&broker, &script).run();
    assert!(exit.status.success(), "{exit:?}");
    assert!(exit.stdout.ends_with("one a=b c&d g\n\"two\" a=b c&d g\n2\n"), "{exit:?}");
    // The generator leaves out a request that it cannot express, and says so.
    let said = exit.stdout + &exit.stderr;
    assert!(!said.contains("will not be generated"), "{said}");
}

#[test]
#[ignore = "needs the Node clients"]
fn openapi_fetch_runs_a_job() {
    let broker = Broker::start("");
    let exit = shell(&broker, &format!("node {CLIENTS}/generated-client.js")).run();
    assert_eq!(exit.stdout, "one a=b c&d g\n\"two\" a=b c&d g\n2\n", "{exit:?}");
}
