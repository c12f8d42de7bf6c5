//! The requests that show and change a queue's policy.

use serde_json::{Map, Value};

use super::body;
use super::client::HttpClient;
use super::error::Error;
use super::payload::Payload;
use super::request::ApiRequest;
use crate::config::policies::{patch, to_json};
use crate::model::access::Right;
use crate::model::rules::PolicyKeys;
use crate::model::{Kind, Name, Refusal, text};
use crate::session::explain;
use crate::session::policies::{self, Objection};

const MAX_BODY: usize = 64 * 1024;

pub fn show(client: &HttpClient, queue: &Name) -> Result<Payload, Error> {
    client.session.check(Right::Receive, Kind::Queue, queue)?;
    Ok(shown(client, queue))
}

/// The keys that are in force, and then those that are stored and those of the file.
fn shown(client: &HttpClient, queue: &Name) -> Payload {
    let access = client.runtime.access.read();
    let file = access.rules().file_keys(queue);
    let stored = access.rules().stored_keys(queue).cloned().unwrap_or_default();
    let mut answer = to_json(&stored.over(file.clone()));
    answer.insert("stored".into(), to_json(&stored).into());
    answer.insert("file".into(), to_json(&file).into());
    Payload::json(&answer)
}

pub async fn update(
    client: &HttpClient,
    queue: Name,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    client.session.check(Right::Admin, Kind::Queue, &queue)?;
    let body = body::read(client, request, MAX_BODY).await?.content;
    let body = text::unmark(&body).map_err(Error::bad_request)?;
    let changes: Map<String, Value> = serde_json::from_slice(&body).map_err(|error| {
        Error::bad_request(format!(r#"expected a JSON object such as {{"paused":true}}: {error}"#))
    })?;
    change(client, &queue, |keys| patch(keys, &changes)).await
}

pub async fn remove(client: &HttpClient, queue: Name) -> Result<Payload, Error> {
    change(client, &queue, |_| Ok(PolicyKeys::default())).await
}

async fn change(
    client: &HttpClient,
    queue: &Name,
    edit: impl Fn(&PolicyKeys) -> Result<PolicyKeys, String>,
) -> Result<Payload, Error> {
    policies::change(&client.session, queue, edit).await.map_err(|it| refusal(client, it))?;
    Ok(shown(client, queue))
}

pub fn refusal(client: &HttpClient, objection: Objection) -> Error {
    match objection {
        Objection::Refused(refusal) => refusal.into(),
        Objection::Invalid(cause) => Error::bad_request(cause),
        Objection::Lacks(right, on) => {
            let cause = explain::missing_right(&client.session, right, &on);
            Error::Refused(Refusal::Permission, Some(cause))
        }
    }
}
