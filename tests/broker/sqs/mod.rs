//! SQS with Amazon's SDKs and the frameworks that are built on them. Its calls are in `dialogues`.

mod celery;
mod clients;
mod rules;
mod signatures;

use crate::client::shell;
use crate::support::{Launch, Site};

const CLIENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients");

const USER: &str = "user = [{ name = 'app', token = 'secret', send = ['queue:*'], receive = ['queue:*'], admin = ['queue:*'] }]\n";

/// A script whose AWS clients sign as [`USER`], and look nowhere else for an endpoint or for credentials.
fn aws(site: &Site, script: &str) -> Launch {
    shell(site, &format!("export AWS_ENDPOINT_URL=$QUINTET_URL\n{script}"))
        .env("AWS_ACCESS_KEY_ID", "app")
        .env("AWS_SECRET_ACCESS_KEY", "secret")
        .env("AWS_REGION", "us-east-1")
        .env("AWS_DEFAULT_REGION", "us-east-1")
        .env("AWS_EC2_METADATA_DISABLED", "true")
        .env("PYTHONDONTWRITEBYTECODE", "1")
}

/// The lines of a file that workers append to.
fn lines_of(path: &str) -> Vec<String> {
    std::fs::read_to_string(path).unwrap_or_default().lines().map(str::to_owned).collect()
}
