//! Amazon SQS, as a dialect over the session's calls.

mod context;
mod messages;
mod move_tasks;
mod queues;

use std::sync::Arc;

use bytes::Bytes;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE};
use hyper::{HeaderMap, StatusCode};

pub use self::context::failure;
use self::context::{Context, Failure, answer};
use super::body::{self, Received};
use super::client::HttpClient;
use super::error::Error;
use super::guard;
use super::payload::Payload;
use super::request::ApiRequest;
use crate::model::{Digest, text};
use crate::protocol::sqs::signature::{self, ALGORITHM, Signature};
use crate::protocol::sqs::{Call, Code, MAX_WITHOUT_BODIES};
use crate::runtime::clock::Clock;

const DEFAULT_REGION: &str = "us-east-1";

/// The memory that a request takes for each of its bytes, once it is parsed and its messages are made.
const SWELLING: usize = 12;

const OLD_SDK_ANSWER: &str = "<ErrorResponse><Error><Type>Sender</Type><Code>UnsupportedOperation</Code><Message>\
    Quintet speaks only the JSON protocol of SQS. Upgrade the SDK to a release from 2024 or later.\
    </Message></Error></ErrorResponse>";

pub async fn serve(
    client: &HttpClient,
    path: &str,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    let content_type = request.headers.get(CONTENT_TYPE).map_or(&b""[..], |it| it.as_bytes());
    if content_type.starts_with(b"application/x-www-form-urlencoded")
        && !request.headers.contains_key("x-amz-target")
    {
        Error::unsupported("an old SDK has spoken the form protocol of SQS")
            .report(&client.session);
        return Ok(Payload::typed("text/xml", OLD_SDK_ANSWER).with_status(StatusCode::BAD_REQUEST));
    }
    Ok(carry_out(client, path, request)
        .await
        .unwrap_or_else(|failure| context::refusal(&failure.report(client))))
}

async fn carry_out(
    client: &HttpClient,
    path: &str,
    request: ApiRequest<'_>,
) -> Result<Payload, Failure> {
    let ApiRequest { headers: fields, body, query } = request;
    let text = |name| fields.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok());
    let signature = text(AUTHORIZATION.as_str()).filter(|it| it.starts_with(ALGORITHM));
    let signature = signature.map(Signature::parse).transpose()?;
    let secret = identify(client, fields, signature.as_ref()).await?;

    let target = text("x-amz-target").unwrap_or_default().to_owned();
    let limit = client.runtime.limits.max_request;
    let is_send = target.starts_with("AmazonSQS.SendMessage");
    let limit = if is_send { limit } else { limit.min(MAX_WITHOUT_BODIES) };
    let wire = body::read_wire(client, body, limit, false).await?;
    let must_hash = secret.is_some();
    let parser = move |body: Bytes| {
        let hash = must_hash.then(|| Digest::of(&body).0);
        Ok(((hash, Call::parse(&target, &body)), SWELLING * body.len()))
    };
    let Received { content: (body_hash, call), mut permit } =
        body::unpack(client, wire, None, usize::MAX, parser).await?;
    if let (Some(signature), Some(secret), Some(body_hash)) = (&signature, secret, body_hash) {
        let request = signature::Request { path, query, fields, body_hash };
        if let Err(fault) = signature.verify(&request, &secret, Clock::time_of_day()) {
            client.session.fail_login().await;
            return Err(fault.into());
        }
        client.session.log_in(&secret).await?;
    }
    let region = signature.as_ref().map_or(DEFAULT_REGION, |signature| signature.region);
    let region = text::start(region, 64);
    permit.move_to_main_budget_if_slow(dispatch(&Context { client, fields, region }, call?)).await
}

/// Returns the token that the request must be signed with, or else logs it in as any other.
async fn identify(
    client: &HttpClient,
    fields: &HeaderMap,
    signature: Option<&Signature<'_>>,
) -> Result<Option<Arc<[u8]>>, Failure> {
    let Some(Signature { access_key, .. }) = signature else {
        guard::authenticate(client, fields).await?;
        return Ok(None);
    };
    let (secret, has_secrets) = {
        let access = client.runtime.access.read();
        (access.rules().secrets.get(*access_key).cloned(), !access.rules().secrets.is_empty())
    };
    if let Some(secret) = secret {
        return Ok(Some(secret.0));
    } else if has_secrets && **access_key != *client.user {
        client.session.fail_login().await;
        let cause = format!(
            "the access key id must be the name of a user with a token, and is {:?}",
            text::start(access_key, 100)
        );
        return Err(Code::InvalidClientTokenId.because(cause).into());
    }
    // An SDK signs even if it has only made-up credentials.
    guard::authenticate_by(client, fields, None).await?;
    Ok(None)
}

async fn dispatch(context: &Context<'_>, call: Call) -> Result<Payload, Failure> {
    if !matches!(call, Call::ReceiveMessage(_)) {
        context.session().check_upgraded()?;
    }
    let value = match call {
        Call::SendMessage(request) => return messages::send(context, request).await,
        Call::SendMessageBatch(batch) => return messages::send_batch(context, batch).await,
        Call::ReceiveMessage(request) => return messages::receive(context, request).await,
        Call::DeleteMessage(request) => return messages::delete(context, request).await,
        Call::DeleteMessageBatch(batch) => return messages::delete_batch(context, batch).await,
        Call::ChangeMessageVisibility(request) => {
            return messages::change_visibility(context, request).await;
        }
        Call::ChangeMessageVisibilityBatch(batch) => {
            return messages::change_visibility_batch(context, batch).await;
        }
        Call::PurgeQueue(request) => queues::purge(context, request).await,
        Call::CreateQueue(request) => queues::create(context, request).await,
        Call::GetQueueUrl(request) => queues::get_url(context, request).await,
        Call::DeleteQueue(request) => queues::delete(context, request).await,
        Call::ListQueues(listing) => queues::list(context, listing).await,
        Call::GetQueueAttributes(request) => queues::get_attributes(context, request).await,
        Call::SetQueueAttributes(request) => queues::set_attributes(context, request).await,
        Call::TagQueue(request) | Call::UntagQueue(request) => {
            queues::change_tags(context, request).await
        }
        Call::ListQueueTags(request) => queues::list_tags(context, request).await,
        Call::ListDeadLetterSourceQueues(request) => queues::list_sources(context, request).await,
        Call::StartMessageMoveTask(request) => move_tasks::start(context, request).await,
        Call::ListMessageMoveTasks(request) => move_tasks::list(context, request).await,
        Call::CancelMessageMoveTask(request) => move_tasks::cancel(context, request).await,
    };
    value.map(|value| answer(&value))
}
