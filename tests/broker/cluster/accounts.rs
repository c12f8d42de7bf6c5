//! NATS under an operator, where signed tokens hold each account's limits and each user's permissions.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use nkeys::KeyPair;
use serde_json::{Value, json};

use super::connecting::{expect_fatal, expect_service, replica};
use super::{Files, MIB};
use crate::support::{Launch, Nats};

const UNLIMITED: i64 = -1;

fn token(issuer: &KeyPair, subject: &KeyPair, mut nats: Value) -> String {
    nats["version"] = 2.into();
    let header = json!({ "typ": "JWT", "alg": "ed25519-nkey" });
    let claims = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats });
    let signed = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = signed.join(".");
    let signature = BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap());
    format!("{signed}.{signature}")
}

/// A server that knows `account`, with these limits on its use of JetStream.
fn start(account: &KeyPair, mut limits: Value) -> Nats {
    let (operator, system) = (KeyPair::new_operator(), KeyPair::new_account());
    for limit in ["subs", "data", "payload", "conn", "streams"] {
        limits[limit] = UNLIMITED.into();
    }
    let entry = |account: &KeyPair, limits| {
        let token = token(&operator, account, json!({ "type": "account", "limits": limits }));
        format!("{}: {token:?}", account.public_key())
    };
    let config = format!(
        "operator: {:?}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {}, {} }}\n",
        token(&operator, &operator, json!({ "type": "operator" })),
        system.public_key(),
        entry(&system, json!({})),
        entry(account, limits),
    );
    Nats::start_with(1, &config)
}

const UPDATE: &str = "$JS.API.STREAM.UPDATE.quintet_access";

/// A `.creds` file for a user who has only the permissions that docs/cluster.md lists.
fn credentials(account: &KeyPair) -> String {
    credentials_with(account, &[UPDATE])
}

/// The same with the permissions of format 1, and these.
fn credentials_with(account: &KeyPair, more: &[&str]) -> String {
    let requests = ["STREAM.CREATE", "STREAM.INFO", "STREAM.PURGE", "STREAM.MSG.GET", "DIRECT.GET"];
    let mut subjects = vec!["quintet.>".to_owned()];
    for stream in ["quintet_journal", "quintet_access"] {
        subjects.extend(requests.map(|request| format!("$JS.API.{request}.{stream}")));
    }
    subjects.extend(more.iter().map(|&subject| subject.to_owned()));
    let rights = json!({
        "type": "user", "subs": UNLIMITED, "data": UNLIMITED, "payload": UNLIMITED,
        "pub": { "allow": subjects }, "sub": { "allow": ["quintet.>"] },
    });
    let user = KeyPair::new_user();
    let block = |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    block("NATS USER JWT", token(account, &user, rights))
        + &block("USER NKEY SEED", user.seed().unwrap())
}

fn replica_with(nats: &Nats, files: &Files, credentials: String) -> Launch {
    let file = files.write("user.creds", credentials);
    replica(nats, "nats://").arg("--cluster-credentials").arg(file)
}

#[test]
#[ignore = "needs nats-server"]
fn a_creds_file_with_the_documented_permissions_is_enough() {
    let (account, files) = (KeyPair::new_account(), Files::new());
    let nats = start(&account, json!({ "disk_storage": UNLIMITED }));
    let clean = credentials(&account);
    for saved in [format!("\u{feff}{}", clean.replace('\n', "\r\n")), clean] {
        let log = expect_service(replica_with(&nats, &files, saved));
        assert!(!log.contains("trouble"), "{log}");
    }
    let stranger = credentials(&KeyPair::new_account());
    expect_fatal(replica_with(&nats, &files, stranger), "authorization");
}

#[test]
#[ignore = "needs nats-server"]
fn an_account_that_cannot_have_the_streams_is_fatal() {
    for (limits, cause) in [
        (json!({}), "not enabled for account"),
        (json!({ "disk_storage": UNLIMITED, "max_bytes_required": true }), "max bytes"),
    ] {
        let (account, files) = (KeyPair::new_account(), Files::new());
        let nats = start(&account, limits);
        expect_fatal(replica_with(&nats, &files, credentials(&account)), cause);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn an_accounts_limit_is_found_or_else_the_missing_permission_is_named() {
    let (account, files) = (KeyPair::new_account(), Files::new());
    let nats = start(&account, json!({ "disk_storage": 100 * MIB }));
    let log = expect_service(replica_with(&nats, &files, credentials_with(&account, &[])));
    assert!(
        log.lines().any(|line| line.contains("cannot find out") && line.contains(UPDATE)),
        "{log}"
    );

    let replica = replica_with(&nats, &files, credentials(&account)).start();
    assert!((90 * MIB..=95 * MIB).contains(&replica.metric("quintet_cluster_limit_bytes")));
}
