//! The headers of a webhook's requests.

use std::sync::{Arc, Mutex};

use serde_json::json;

use super::{DELIVERED, text};
use crate::support::files::{Files, start};
use crate::support::{Destination, Launch};

const SECRET: &str = "whsec_cXVpbnRldCB0ZXN0IHNpZ25pbmcga2V5";

#[test]
#[ignore = "needs standardwebhooks"]
fn every_try_has_the_same_id_and_a_signature_that_the_reference_library_verifies() {
    let tries = Arc::new(Mutex::new(Vec::new()));
    let own = Arc::clone(&tries);
    let destination = Destination::start(move |request| {
        let mut tries = own.lock().unwrap();
        tries.push(json!({ "body": text(request), "headers": request.fields }));
        if tries.len() == 1 { "503 No" } else { "200 OK" }.into()
    });
    let files = Files::new(destination.sink("http", "batch = 1\nsigning_secret = '${SECRET}'"));
    let broker = files.serve().env("SECRET", SECRET).start();
    broker.http().put("logs", "café");
    broker.await_metric(DELIVERED, 1);
    let verify = "import json, sys, standardwebhooks
for sent in json.loads(sys.argv[2]):
    message = standardwebhooks.Webhook(sys.argv[1]).verify(sent['body'], sent['headers'])
    print(message['body'] == 'caf\\xe9' and message['message_id'] == sent['headers']['webhook-id'])";
    let tries = json!(*tries.lock().unwrap()).to_string();
    let exit = Launch::tool("python").arg("-c").arg(verify).arg(SECRET).arg(tries).run();
    assert_eq!(exit.stdout, "True\nTrue\n", "{exit:?}");
}

#[test]
fn a_message_s_own_headers_are_forwarded_as_text() {
    let destination = Destination::accepting();
    let keys = "batch = 1\nformat = 'body'\nforward_headers = ['X-Tenant', 'x-own', 'webhook-id']\n\
                headers = { x-own = 'ours' }";
    let broker = start(&destination.sink("http", keys));
    let parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let headers = format!(
        "header.traceparent={parent}&header.tracestate=a%3Db&header.ce-type=paid&header.Content-Type=text/csv\
         &header.x-tenant=shop%0D%0AX-Evil:%201&header.x-own=theirs&header.webhook-id=theirs&header.private=no"
    );
    broker.http().post(&format!("/v1/queues/logs/messages?{headers}"), "a,b").ok();
    broker.await_metric(DELIVERED, 1);
    let fields = destination.accepted.lock().unwrap().remove(0).fields;
    assert_eq!(
        ["traceparent", "tracestate", "ce-type", "content-type", "x-tenant", "x-own"]
            .map(|it| &fields[it]),
        [parent, "a=b", "paid", "text/csv", "shop  X-Evil: 1", "ours"]
    );
    assert_eq!(fields["webhook-id"].len(), 32);
    assert!(
        ["private", "x-evil", "webhook-signature"].iter().all(|name| !fields.contains_key(*name))
    );
}
