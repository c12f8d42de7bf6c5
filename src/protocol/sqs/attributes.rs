//! A queue's attributes, and the keys of its policy that stand for them.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::calls::Pairs;
use super::fault::{Code, Fault};
use super::messages::is_all;
use super::names::Arn;
use crate::model::rules::{Policy, PolicyKeys, is_fifo};
use crate::model::{Counts, Time, text};

pub const CONTENT_BASED: &str = "ContentBasedDeduplication";
pub const DEDUPLICATION_SCOPE: &str = "DeduplicationScope";

/// The attributes that no key stands for, and that are stored as they come.
const KEPT: [&str; 9] = [
    CONTENT_BASED,
    DEDUPLICATION_SCOPE,
    "FifoThroughputLimit",
    "KmsDataKeyReusePeriodSeconds",
    "KmsMasterKeyId",
    "MaximumMessageSize",
    "Policy",
    "RedriveAllowPolicy",
    "SqsManagedSseEnabled",
];

/// The other attributes that a queue may lack, and that a client may still ask for.
const OPTIONAL: [&str; 3] = ["FifoQueue", "MessageRetentionPeriod", "RedrivePolicy"];

fn unknown(name: &str) -> Fault {
    Code::InvalidAttributeName.because(format!("unknown attribute {:?}", text::start(name, 100)))
}

/// Stores attributes in `keys`. An empty value removes one.
pub fn apply(queue: &str, attributes: &Pairs, keys: &mut PolicyKeys) -> Result<(), Fault> {
    for (name, value) in attributes {
        let bad = |cause: &str| Code::InvalidAttributeValue.because(format!("{name}: {cause}"));
        let given = Some(value).filter(|value| !value.is_empty());
        let span = || {
            let seconds = given.map(|value| value.parse::<u32>()).transpose();
            let seconds = seconds.map_err(|_| bad("expected a number of seconds"))?;
            Ok(seconds.map(|seconds| Duration::from_secs(seconds.into())))
        };
        let flag = || {
            value.to_ascii_lowercase().parse::<bool>().map_err(|_| bad("expected true or false"))
        };
        match &**name {
            "VisibilityTimeout" => keys.lease = span()?,
            "DelaySeconds" => keys.delay = span()?,
            "ReceiveMessageWaitTimeSeconds" => keys.wait = span()?,
            "MessageRetentionPeriod" if span()? == Some(Duration::ZERO) => {
                return Err(bad("every message would expire at once"));
            }
            "MessageRetentionPeriod" => keys.ttl = span()?,
            "RedrivePolicy" => {
                let redrive =
                    given.filter(|it| it.trim() != "{}").map(|it| read_redrive(it)).transpose();
                let redrive = redrive.map_err(|cause| {
                    Code::InvalidParameterValue.because(format!("{name}: {cause}"))
                })?;
                (keys.dead_letter, keys.max_attempts) =
                    redrive.map(|(to, most)| (to.0, most.get())).unzip();
            }
            "FifoQueue" if flag()? == is_fifo(queue) => {}
            "FifoQueue" => {
                return Err(Code::InvalidParameterValue
                    .because("a queue is FIFO if its name ends in .fifo, and only then"));
            }
            name if KEPT.contains(&name) => {
                let value = match given {
                    Some(_) if name == CONTENT_BASED => Some(flag()?.to_string()),
                    given => given.cloned(),
                };
                let kept = &mut keys.sqs.get_or_insert_default().attributes;
                kept.remove(name);
                kept.extend(value.map(|value| (name.to_owned(), value)));
            }
            _ => return Err(unknown(name)),
        }
    }
    Ok(())
}

fn read_redrive(text: &str) -> Result<(Arn, NonZeroU32), String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Redrive<'a> {
        dead_letter_target_arn: Arn,
        /// A number, or one in a string.
        #[serde(borrow)]
        max_receive_count: &'a serde_json::value::RawValue,
    }
    let redrive: Redrive =
        serde_json::from_str(text).map_err(|error| format!("{:.200}", error.to_string()))?;
    let most = redrive.max_receive_count.get().trim_matches('"').parse();
    Ok((redrive.dead_letter_target_arn, most.map_err(|_| "maxReceiveCount must be 1 or more")?))
}

/// The attributes that can be set, as `keys` have them.
pub fn settings(queue: &str, keys: &PolicyKeys, region: &str, max_message: usize) -> Pairs {
    let seconds = |span: Duration| span.as_millis().div_ceil(1000).to_string();
    let redrive = keys.dead_letter.as_ref().zip(keys.max_attempts).map(|(to, most)| {
        json!({ "deadLetterTargetArn": Arn::text(region, to), "maxReceiveCount": most }).to_string()
    });
    let for_fifo = |value: &str| is_fifo(queue).then(|| value.to_owned());
    let own = [
        ("VisibilityTimeout", Some(seconds(keys.lease.unwrap_or(Policy::DEFAULT_LEASE)))),
        ("DelaySeconds", Some(seconds(keys.delay.unwrap_or_default()))),
        ("ReceiveMessageWaitTimeSeconds", Some(seconds(keys.wait.unwrap_or_default()))),
        ("MessageRetentionPeriod", keys.ttl.map(seconds)),
        ("RedrivePolicy", redrive),
        ("MaximumMessageSize", Some(max_message.to_string())),
        ("FifoQueue", for_fifo("true")),
        (CONTENT_BASED, for_fifo("false")),
        (DEDUPLICATION_SCOPE, for_fifo("queue")),
        ("FifoThroughputLimit", for_fifo("perQueue")),
    ];
    let own = own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
    own.chain(keys.sqs.iter().flat_map(|sqs| sqs.attributes.clone())).collect()
}

/// The attributes that tell of a queue's state.
pub fn facts(queue: &str, keys: &PolicyKeys, counts: Counts, region: &str) -> Pairs {
    let sqs = keys.sqs.as_deref();
    let seconds = |time: Option<Time>| (time.unwrap_or_default().0 / 1_000_000_000).to_string();
    let facts = [
        ("ApproximateNumberOfMessages", counts.depth.to_string()),
        ("ApproximateNumberOfMessagesNotVisible", counts.leased.to_string()),
        ("ApproximateNumberOfMessagesDelayed", counts.delayed.to_string()),
        ("CreatedTimestamp", seconds(sqs.and_then(|sqs| sqs.created))),
        ("LastModifiedTimestamp", seconds(sqs.map(|sqs| sqs.modified))),
        ("QueueArn", Arn::text(region, queue)),
    ];
    facts.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

/// The answer with those of `all` that have these names.
pub fn choose(mut all: Pairs, names: &[String]) -> Result<Value, Fault> {
    let is_known = |name: &str| {
        is_all(name) || all.contains_key(name) || KEPT.contains(&name) || OPTIONAL.contains(&name)
    };
    if let Some(name) = names.iter().find(|name| !is_known(name)) {
        return Err(unknown(name));
    }
    all.retain(|name, _| names.iter().any(|wanted| wanted == name || is_all(wanted)));
    Ok(if all.is_empty() { json!({}) } else { json!({ "Attributes": all }) })
}
