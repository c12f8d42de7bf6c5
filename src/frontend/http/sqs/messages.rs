//! Sending, receiving and settling.

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;
use tokio::time::timeout;

use super::context::{Context, Failure, JSON, answer};
use crate::frontend::http::deliveries::{affordable, show_as};
use crate::frontend::http::error::Error;
use crate::frontend::http::payload::Payload;
use crate::frontend::http::queues::MAX_ITEMS;
use crate::model::access::Right;
use crate::model::rules::{Policy, is_fifo};
use crate::model::{
    Command, Destination, Fetch, KeyId, LeaseId, Nack, Name, Op, Outcome, Refusal, Settlement, text,
};
use crate::protocol::sqs::attributes::{CONTENT_BASED, DEDUPLICATION_SCOPE};
use crate::protocol::sqs::messages::{self, Defaults, Prepared, Sent};
use crate::protocol::sqs::{Batch, Code, Outgoing, Receipt, Receive, Single, Visibility};
use crate::runtime::clock::Clock;
use crate::runtime::slices::Slicer;
use crate::session::batches::{self, Deduplication};
use crate::session::{Presence, explain};

const DEDUPLICATION_WINDOW: Duration = Duration::from_mins(5);

/// A receive that has to be answered with nothing waits this long at most, so that its worker does not spin.
const OUTAGE_PAUSE: Duration = Duration::from_secs(1);

/// The most names of attributes that a receive may ask for.
const MAX_NAMES: usize = 256;

/// One result for each entry.
type Results<T> = Vec<Result<T, Failure>>;

#[derive(Serialize)]
struct Nothing {}

fn single(mut results: Results<impl Serialize>) -> Result<Payload, Failure> {
    Ok(answer(&results.pop().ok_or(Refusal::Unknown)??))
}

fn batch<T: Serialize>(context: &Context, ids: &[String], results: Results<T>) -> Payload {
    #[derive(Serialize)]
    #[serde(rename_all = "PascalCase")]
    struct Success<'a, T> {
        id: &'a str,
        #[serde(flatten)]
        fields: T,
    }
    #[derive(Serialize)]
    #[serde(rename_all = "PascalCase")]
    struct Answer<'a, T> {
        successful: Vec<Success<'a, T>>,
        failed: Vec<Value>,
    }
    let mut all = Answer { successful: Vec::new(), failed: Vec::new() };
    for (id, result) in ids.iter().zip(results) {
        match result {
            Ok(fields) => all.successful.push(Success { id, fields }),
            Err(failure) => all.failed.push(failure.report(context.client).of_entry(id)),
        }
    }
    answer(&all)
}

pub async fn send(context: &Context<'_>, request: Single<Outgoing>) -> Result<Payload, Failure> {
    single(send_all(context, request.queue_url.0, vec![request.fields]).await?)
}

pub async fn send_batch(
    context: &Context<'_>,
    request: Batch<Outgoing>,
) -> Result<Payload, Failure> {
    let (queue, ids, entries) = request.open()?;
    Ok(batch(context, &ids, send_all(context, queue.0, entries).await?))
}

async fn send_all(
    context: &Context<'_>,
    queue: Name,
    entries: Vec<Outgoing>,
) -> Result<Results<Sent>, Failure> {
    context.need(Right::Send, &queue)?;
    let runtime = &context.client.runtime;
    let (defaults, created, is_scoped) = {
        let access = runtime.access.read();
        let sqs = access.rules().stored_keys(&queue).and_then(|keys| keys.sqs.as_deref());
        let has = |name, value| {
            sqs.and_then(|sqs| sqs.attributes.get(name)).is_some_and(|it| it == value)
        };
        let delay =
            access.rules().policy(&queue).and_then(|policy| policy.delay).unwrap_or_default();
        let defaults = Defaults {
            delay,
            is_fifo: is_fifo(&queue),
            deduplicates_content: has(CONTENT_BASED, "true"),
        };
        (
            defaults,
            sqs.and_then(|sqs| sqs.created).unwrap_or_default(),
            has(DEDUPLICATION_SCOPE, "messageGroup"),
        )
    };
    let mut valid = Vec::new();
    let mut checked = Vec::new();
    let mut slicer = Slicer::default();
    for entry in entries {
        let size = entry.message_body.len();
        slicer.count(1 + size / 1024).await;
        if size > runtime.limits.max_message {
            checked.push(Err(Refusal::TooLarge.into()));
            continue;
        }
        checked.push(messages::prepare(entry, defaults).map_err(Failure::from).map(|prepared| {
            let Prepared { message, group, deduplication_id: id, checksums } = prepared;
            let key = (!id.is_empty())
                .then(|| KeyId::shared(&queue, created, if is_scoped { &group } else { "" }, &id));
            let size = explain::Size::of(std::slice::from_ref(&message));
            valid.push((
                message,
                key.map(|key| Deduplication { key, window: DEDUPLICATION_WINDOW }),
            ));
            (checksums, size)
        }));
    }
    let to = Destination::queue(queue);
    let mut outcomes = batches::send(context.session(), &to, valid).await?.into_iter();
    let mut results = Vec::new();
    for entry in checked {
        results.push(match entry {
            Err(failure) => Err(failure),
            Ok((checksums, size)) => match outcomes.next().unwrap_or(Err(Refusal::Unknown)) {
                Ok(id) => Ok(checksums.sent(id, defaults.is_fifo)),
                Err(refusal) => {
                    let cause =
                        Box::pin(explain::send(context.session(), &to, size, &refusal)).await;
                    Err(Error::Refused(refusal, Some(cause)).into())
                }
            },
        });
    }
    Ok(results)
}

pub async fn receive(context: &Context<'_>, request: Receive) -> Result<Payload, Failure> {
    let client = context.client;
    let queue = &request.queue_url.0;
    context.need(Right::Receive, queue)?;
    let most = request.max_number_of_messages.unwrap_or(1);
    let names = [
        &request.attribute_names,
        &request.message_system_attribute_names,
        &request.message_attribute_names,
    ];
    if most == 0 {
        return Err(Code::InvalidParameterValue.because("MaxNumberOfMessages cannot be 0").into());
    } else if names.iter().any(|names| names.len() > MAX_NAMES) {
        return Err(Code::InvalidParameterValue
            .because(format!("a receive may name {MAX_NAMES} attributes"))
            .into());
    }
    let policy = client.runtime.access.read().rules().policy(queue);
    let lease = request.visibility_timeout.map(|it| it.span("VisibilityTimeout")).transpose()?;
    let lease = lease.or(policy.as_ref().and_then(|it| it.lease)).unwrap_or(Policy::DEFAULT_LEASE);
    let wait = request.wait_time_seconds.map(|it| it.span("WaitTimeSeconds")).transpose()?;
    let wait = wait.or(policy.and_then(|it| it.wait)).unwrap_or_default();

    // A lease of no length could hand one message out twice in one answer.
    let fetch = Fetch::Lease(lease.max(Duration::from_millis(1)));
    let receiving = async {
        client.session.check_upgraded()?;
        client
            .session
            .receive(queue, fetch, affordable(client, most.min(MAX_ITEMS)), wait, client)
            .await
    };
    let replies = match receiving.await {
        Ok(replies) => replies,
        // Celery's workers exit on any error.
        Err(refusal)
            if refusal.is_passing() || matches!(refusal, Refusal::Draining | Refusal::Storage) =>
        {
            Error::from(refusal).report(&client.session);
            let _ = timeout(wait.min(OUTAGE_PAUSE), client.hung_up()).await;
            Vec::new()
        }
        Err(refusal) => return Err(refusal.into()),
    };
    let now = client.runtime.clock.now();
    let mut payload =
        show_as(client, replies, |all| messages::received(all, &request, context.region, now))
            .await;
    payload.content_type = JSON;
    Ok(payload)
}

fn lease_of(handle: &str) -> Result<LeaseId, Failure> {
    let lease = LeaseId::parse(handle).filter(|lease| lease.is_plausible(Clock::time_of_day()));
    Ok(lease.ok_or_else(|| {
        Code::ReceiptHandleIsInvalid
            .because(format!("{:?} was never a receipt handle", text::start(handle, 40)))
    })?)
}

pub async fn delete(context: &Context<'_>, request: Single<Receipt>) -> Result<Payload, Failure> {
    single(delete_all(context, request.queue_url.0, &[request.fields]).await?)
}

pub async fn delete_batch(
    context: &Context<'_>,
    request: Batch<Receipt>,
) -> Result<Payload, Failure> {
    let (queue, ids, entries) = request.open()?;
    Ok(batch(context, &ids, delete_all(context, queue.0, &entries).await?))
}

/// A handle that is stale succeeds too, as at Amazon.
async fn delete_all(
    context: &Context<'_>,
    queue: Name,
    entries: &[Receipt],
) -> Result<Results<Nothing>, Failure> {
    context.need(Right::Receive, &queue)?;
    let leases = Vec::from_iter(entries.iter().map(|entry| lease_of(&entry.receipt_handle)));
    let valid = leases.iter().flatten().copied().collect();
    context.session().run_one(&queue, Op::Settle(valid, Settlement::Ack)).await?;
    Ok(leases.into_iter().map(|lease| lease.map(|_| Nothing {})).collect())
}

pub async fn change_visibility(
    context: &Context<'_>,
    request: Single<Visibility>,
) -> Result<Payload, Failure> {
    single(change_all(context, request.queue_url.0, &[request.fields]).await?)
}

pub async fn change_visibility_batch(
    context: &Context<'_>,
    request: Batch<Visibility>,
) -> Result<Payload, Failure> {
    let (queue, ids, entries) = request.open()?;
    Ok(batch(context, &ids, change_all(context, queue.0, &entries).await?))
}

fn settlement_of(entry: &Visibility) -> Result<Op, Failure> {
    let span = entry
        .visibility_timeout
        .ok_or_else(|| Code::MissingParameter.because("VisibilityTimeout is missing"))?;
    let settlement = match span.span("VisibilityTimeout")? {
        Duration::ZERO => {
            Settlement::Nack(Nack { delay: Some(Duration::ZERO), error: None }.into())
        }
        span => Settlement::Extend(span),
    };
    Ok(Op::Settle([lease_of(&entry.receipt_handle)?].into(), settlement))
}

async fn change_all(
    context: &Context<'_>,
    name: Name,
    entries: &[Visibility],
) -> Result<Results<Nothing>, Failure> {
    context.need(Right::Receive, &name)?;
    let checked = Vec::from_iter(entries.iter().map(settlement_of));
    let ops = checked.iter().flatten().cloned().collect();
    let replies = context.session().run(Command::Whole { name, ops }).await.replies;
    let mut outcomes = replies.outcomes().iter();
    let results =
        checked.into_iter().map(|op| match (op.map(|_| outcomes.next())?, replies.refusal()) {
            (Some(Outcome::Affected(1..)), _) => Ok(Nothing {}),
            (None | Some(Outcome::Refused(_)), Some(refusal)) => Err(refusal.clone().into()),
            _ => Err(Code::MessageNotInflight
                .because("this message has gone, or has been received again")
                .into()),
        });
    Ok(results.collect())
}
