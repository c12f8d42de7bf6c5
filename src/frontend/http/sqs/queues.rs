//! Making, listing and changing queues, which comes to storing their policies.

use serde_json::{Value, json};

use super::context::{Context, Failure};
use crate::frontend::http::policies::refusal;
use crate::frontend::http::queues::MAX_ITEMS;
use crate::model::access::Right;
use crate::model::rules::PolicyKeys;
use crate::model::{Name, Op};
use crate::protocol::sqs::{Code, Fault, Listing, Named, OnQueue, Pairs, Single, attributes};
use crate::runtime::clock::Clock;
use crate::session::{catalogue, policies};

fn read_name(text: &str) -> Result<Name, Fault> {
    text.parse().map_err(|bad| Code::InvalidParameterValue.because(format!("QueueName: {bad}")))
}

/// It needs some right on the queue.
async fn check_exists(context: &Context<'_>, queue: &Name) -> Result<(), Failure> {
    match catalogue::exists(context.session(), queue).await? {
        true => Ok(()),
        false => Err(Code::QueueDoesNotExist
            .because(format!("the queue {queue:?} does not exist"))
            .into()),
    }
}

/// Those that are in force.
fn keys_of(context: &Context, queue: &Name) -> PolicyKeys {
    context.client.runtime.access.read().rules().keys(queue)
}

fn settings_of(context: &Context, queue: &Name, keys: &PolicyKeys) -> Pairs {
    attributes::settings(queue, keys, context.region, context.client.runtime.limits.max_message)
}

/// Has `edit` change the stored keys.
async fn store(
    context: &Context<'_>,
    queue: &Name,
    edit: impl Fn(&mut PolicyKeys) -> Result<(), Fault>,
) -> Result<Value, Failure> {
    // The first try gives a fault its own code.
    edit(&mut PolicyKeys::default())?;
    let changing = policies::change(context.session(), queue, |keys| {
        let mut keys = keys.clone();
        edit(&mut keys).map_err(|fault| fault.message)?;
        Ok(keys)
    });
    changing.await.map_err(|objection| refusal(context.client, objection))?;
    Ok(json!({}))
}

pub async fn create(context: &Context<'_>, request: Named) -> Result<Value, Failure> {
    let queue = read_name(&request.queue_name)?;
    let exists = catalogue::exists(context.session(), &queue).await?;
    let before = keys_of(context, &queue);
    let mut after = before.clone();
    attributes::apply(&queue, &request.attributes, &mut after)?;
    let is_alike = settings_of(context, &queue, &after) == settings_of(context, &queue, &before);
    let sqs = before.sqs.unwrap_or_default();
    let has_tags = request.tags.iter().all(|(key, value)| sqs.tags.get(key) == Some(value));
    let is_created = sqs.created.is_some();
    if is_created && !is_alike {
        return Err(Code::QueueNameExists
            .because(format!("the queue {queue:?} exists, with other attributes"))
            .into());
    }
    // One that exists only by its messages is recorded too if the client may, so that it outlasts them.
    let may_store = || context.need(Right::Admin, &queue).is_ok();
    if !(exists && is_alike && has_tags) || (!is_created && may_store()) {
        let now = Clock::time_of_day();
        store(context, &queue, |keys| {
            let sqs = keys.sqs.get_or_insert_default();
            sqs.created.get_or_insert(now);
            sqs.modified = now;
            sqs.tags.extend(request.tags.clone());
            attributes::apply(&queue, &request.attributes, keys)
        })
        .await?;
    }
    Ok(json!({ "QueueUrl": context.url(&queue) }))
}

pub async fn get_url(context: &Context<'_>, request: Named) -> Result<Value, Failure> {
    let queue = read_name(&request.queue_name)?;
    check_exists(context, &queue).await?;
    Ok(json!({ "QueueUrl": context.url(&queue) }))
}

pub async fn purge(context: &Context<'_>, request: OnQueue) -> Result<Value, Failure> {
    let queue = &request.queue_url.0;
    context.need(Right::Admin, queue)?;
    check_exists(context, queue).await?;
    context.session().run_one(queue, Op::Purge).await?;
    Ok(json!({}))
}

pub async fn delete(context: &Context<'_>, request: OnQueue) -> Result<Value, Failure> {
    let queue = request.queue_url.0.clone();
    purge(context, request).await?;
    store(context, &queue, |keys| {
        *keys = PolicyKeys::default();
        Ok(())
    })
    .await
}

pub async fn get_attributes(context: &Context<'_>, request: OnQueue) -> Result<Value, Failure> {
    let queue = &request.queue_url.0;
    context.need(Right::Receive, queue)?;
    check_exists(context, queue).await?;
    let counts = context.session().counts(queue).await?;
    let keys = keys_of(context, queue);
    let mut all = settings_of(context, queue, &keys);
    all.extend(attributes::facts(queue, &keys, counts, context.region));
    Ok(attributes::choose(all, &request.attribute_names)?)
}

pub async fn set_attributes(context: &Context<'_>, request: OnQueue) -> Result<Value, Failure> {
    let queue = &request.queue_url.0;
    check_exists(context, queue).await?;
    let now = Clock::time_of_day();
    store(context, queue, |keys| {
        keys.sqs.get_or_insert_default().modified = now;
        attributes::apply(queue, &request.attributes, keys)
    })
    .await
}

/// Some frameworks tag their queues at each start, so a call that changes nothing needs no `admin`.
pub async fn change_tags(context: &Context<'_>, request: OnQueue) -> Result<Value, Failure> {
    let queue = &request.queue_url.0;
    check_exists(context, queue).await?;
    let change = |tags: &mut Pairs| {
        tags.extend(request.tags.clone());
        request.tag_keys.iter().for_each(|key| _ = tags.remove(key));
    };
    let before = keys_of(context, queue).sqs.unwrap_or_default().tags;
    let mut after = before.clone();
    change(&mut after);
    if after == before {
        return Ok(json!({}));
    }
    store(context, queue, |keys| {
        change(&mut keys.sqs.get_or_insert_default().tags);
        Ok(())
    })
    .await
}

pub async fn list_tags(context: &Context<'_>, request: OnQueue) -> Result<Value, Failure> {
    let queue = &request.queue_url.0;
    context.need(Right::Receive, queue)?;
    check_exists(context, queue).await?;
    let tags = keys_of(context, queue).sqs.unwrap_or_default().tags;
    Ok(if tags.is_empty() { json!({}) } else { json!({ "Tags": tags }) })
}

pub async fn list(context: &Context<'_>, listing: Listing) -> Result<Value, Failure> {
    page(context, listing, "QueueUrls", |_| true).await
}

pub async fn list_sources(
    context: &Context<'_>,
    request: Single<Listing>,
) -> Result<Value, Failure> {
    let queue = &request.queue_url.0;
    context.need(Right::Receive, queue)?;
    check_exists(context, queue).await?;
    let policy_of = |source: &Name| context.client.runtime.access.read().rules().policy(source);
    let is_source =
        |source: &Name| policy_of(source).is_some_and(|it| it.dead_letter.as_ref() == Some(queue));
    let mut page = page(context, request.fields, "queueUrls", is_source).await?;
    if page["queueUrls"].is_null() {
        page["queueUrls"] = json!([]);
    }
    Ok(page)
}

/// The URLs are under `field`, which is left out if there are none.
async fn page(
    context: &Context<'_>,
    listing: Listing,
    field: &str,
    wanted: impl Fn(&Name) -> bool,
) -> Result<Value, Failure> {
    let Listing { queue_name_prefix: prefix, next_token: after, max_results } = listing;
    let limit = max_results.unwrap_or(MAX_ITEMS).clamp(1, MAX_ITEMS);
    let mut queues = catalogue::list(context.session(), &after, &prefix, limit + 1, wanted).await?;
    let mut page = json!({});
    if queues.len() > limit {
        queues.truncate(limit);
        page["NextToken"] = json!(queues.last());
    }
    if !queues.is_empty() {
        page[field] = queues.iter().map(|queue| context.url(queue)).collect();
    }
    Ok(page)
}
