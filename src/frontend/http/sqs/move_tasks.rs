//! Moving a queue's messages in the background, as a rule from a dead-letter queue back home.

use serde_json::{Value, json};

use super::context::{Context, Failure};
use crate::model::access::Right;
use crate::model::rules::{MoveTask, TaskStatus};
use crate::model::{Name, Time};
use crate::protocol::sqs::{Arn, Cancellation, Code, MoveTasks};
use crate::runtime::clock::Clock;
use crate::session::{catalogue, move_tasks};

fn handle(queue: &Name, started: Time) -> String {
    format!("{}-{}", started.0, const_hex::encode(queue.as_bytes()))
}

fn read_handle(handle: &str) -> Option<(Name, Time)> {
    let (started, queue) = handle.split_once('-')?;
    Some((Name::parse(&const_hex::decode(queue).ok()?).ok()?, Time(started.parse().ok()?)))
}

async fn check_source(context: &Context<'_>, queue: &Name) -> Result<(), Failure> {
    context.need(Right::Receive, queue)?;
    match catalogue::exists(context.session(), queue).await? {
        true => Ok(()),
        false => Err(Code::ResourceNotFoundException
            .because(format!("the queue {queue:?} does not exist"))
            .into()),
    }
}

pub async fn start(context: &Context<'_>, request: MoveTasks) -> Result<Value, Failure> {
    let MoveTasks {
        source_arn: Arn(from),
        destination_arn,
        max_number_of_messages_per_second: rate,
        ..
    } = request;
    let invalid = |cause: String| Code::InvalidParameterValue.because(cause);
    let to = Some(destination_arn).filter(|arn| !arn.is_empty()).map(Arn::try_from);
    let to = to.transpose().map_err(invalid)?.map(|Arn(to)| to);
    if to.as_ref().is_some_and(|to| *to == from || to.is_reply_address()) {
        return Err(invalid("DestinationArn must be another queue".to_owned()).into());
    } else if rate == Some(0) {
        return Err(invalid("MaxNumberOfMessagesPerSecond cannot be 0".to_owned()).into());
    }
    check_source(context, &from).await?;
    // The task is recorded in the queue's policy, and the record outlasts its messages.
    let is_declared = context.client.runtime.access.read().rules().declares(&from);
    if !is_declared {
        context.need(Right::Admin, &from)?;
    }
    to.iter().try_for_each(|to| context.need(Right::Send, to))?;
    let started = move_tasks::start(context.session(), from.clone(), to, rate).await?;
    Ok(json!({ "TaskHandle": handle(&from, started) }))
}

pub async fn list(context: &Context<'_>, request: MoveTasks) -> Result<Value, Failure> {
    let queue = &request.source_arn.0;
    check_source(context, queue).await?;
    let tasks = move_tasks::list(context.session(), queue)?;
    let latest = tasks.iter().take(request.max_results.unwrap_or(1));
    Ok(
        json!({ "Results": Vec::from_iter(latest.map(|task| describe(queue, task, context.region))) }),
    )
}

fn describe(queue: &Name, task: &MoveTask, region: &str) -> Value {
    let status = task.status_at(Clock::time_of_day());
    let silence = (status != task.status).then_some("the broker that ran it has gone");
    let fields = [
        ("TaskHandle", json!((status == TaskStatus::Running).then(|| handle(queue, task.started)))),
        ("Status", json!(status)),
        ("SourceArn", json!(Arn::text(region, queue))),
        ("DestinationArn", json!(task.to.as_ref().map(|to| Arn::text(region, to)))),
        ("MaxNumberOfMessagesPerSecond", json!(task.rate)),
        ("ApproximateNumberOfMessagesMoved", json!(task.moved)),
        ("ApproximateNumberOfMessagesToMove", json!(task.total)),
        ("FailureReason", json!(task.failure.as_deref().or(silence))),
        ("StartedTimestamp", json!(task.started.0 / 1_000_000)),
    ];
    fields.into_iter().filter(|(_, value)| !value.is_null()).collect()
}

pub async fn cancel(context: &Context<'_>, request: Cancellation) -> Result<Value, Failure> {
    let unknown = || Code::ResourceNotFoundException.because("no running task has this TaskHandle");
    let (queue, started) = read_handle(&request.task_handle).ok_or_else(unknown)?;
    context.need(Right::Receive, &queue)?;
    let is_it = |task: &MoveTask| {
        task.started == started && task.status_at(Clock::time_of_day()) == TaskStatus::Running
    };
    let task =
        move_tasks::list(context.session(), &queue)?.into_iter().find(is_it).ok_or_else(unknown)?;
    move_tasks::cancel(context.session(), &queue, started).await?;
    Ok(json!({ "ApproximateNumberOfMessagesMoved": task.moved }))
}
