//! The requests. Unknown fields are ignored, as Amazon does, and an empty value counts as absent.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use serde::de::{DeserializeOwned, IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::fault::{Code, Fault};
use super::names::{Arn, QueueUrl};
use super::{MAX_ENTRIES, MAX_WITHOUT_BODIES};
use crate::model::text;

pub type Pairs = BTreeMap<String, String>;

/// Declares each operation with the type of its request.
macro_rules! calls {
    ($($operation:ident($request:ty)),+ $(,)?) => {
        #[derive(Debug)]
        pub enum Call {
            $($operation($request)),+
        }

        impl Call {
            /// `target` is the value of `X-Amz-Target`.
            pub fn parse(target: &str, body: &[u8]) -> Result<Self, Fault> {
                match target.strip_prefix("AmazonSQS.").unwrap_or_default() {
                    $(stringify!($operation) => read(body).map(Self::$operation),)+
                    "AddPermission" | "RemovePermission" => Err(Code::UnsupportedOperation.because(
                        "rights come from the users in Quintet's configuration file",
                    )),
                    _ => Err(Code::InvalidAction.because(format!(
                        "X-Amz-Target must name an operation of AmazonSQS, and is {:?}",
                        text::start(target, 80),
                    ))),
                }
            }
        }
    };
}

calls! {
    SendMessage(Single<Outgoing>),
    SendMessageBatch(Batch<Outgoing>),
    ReceiveMessage(Receive),
    DeleteMessage(Single<Receipt>),
    DeleteMessageBatch(Batch<Receipt>),
    ChangeMessageVisibility(Single<Visibility>),
    ChangeMessageVisibilityBatch(Batch<Visibility>),
    PurgeQueue(OnQueue),
    CreateQueue(Named),
    GetQueueUrl(Named),
    DeleteQueue(OnQueue),
    ListQueues(Listing),
    GetQueueAttributes(OnQueue),
    SetQueueAttributes(OnQueue),
    TagQueue(OnQueue),
    UntagQueue(OnQueue),
    ListQueueTags(OnQueue),
    ListDeadLetterSourceQueues(Single<Listing>),
    StartMessageMoveTask(MoveTasks),
    ListMessageMoveTasks(MoveTasks),
    CancelMessageMoveTask(Cancellation),
}

fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, Fault> {
    serde_json::from_slice(if body.is_empty() { b"{}" } else { body }).map_err(|error| {
        let cause = format!("{:.300}", error.to_string());
        let is_missing = cause.starts_with("missing field");
        if is_missing { Code::MissingParameter } else { Code::InvalidParameterValue }.because(cause)
    })
}

fn or_empty<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

/// Reads one entry more than a batch may have, and skips the rest.
fn first_entries<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    struct Entries<T>(PhantomData<T>);
    impl<'de, T: Deserialize<'de>> Visitor<'de> for Entries<T> {
        type Value = Vec<T>;

        fn expecting(&self, to: &mut fmt::Formatter) -> fmt::Result {
            to.write_str("a list of entries")
        }

        fn visit_unit<E>(self) -> Result<Vec<T>, E> {
            Ok(Vec::new())
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
            let first =
                std::iter::from_fn(|| items.next_element().transpose()).take(MAX_ENTRIES + 1);
            let first: Vec<T> = first.collect::<Result<_, _>>()?;
            while first.len() > MAX_ENTRIES && items.next_element::<IgnoredAny>()?.is_some() {}
            Ok(first)
        }
    }
    from.deserialize_any(Entries(PhantomData))
}

/// A message's attributes, unless their text is so long that they could never fit its headers.
fn attributes<'de, D: Deserializer<'de>>(from: D) -> Result<BTreeMap<String, Attribute>, D::Error> {
    let text = <&serde_json::value::RawValue>::deserialize(from)?.get();
    if text.len() > MAX_WITHOUT_BODIES {
        return Err(serde::de::Error::custom("a message's attributes may have 64 KiB"));
    }
    serde_json::from_str(text).map(Option::unwrap_or_default).map_err(serde::de::Error::custom)
}

/// A request about one queue.
#[derive(Debug)]
pub struct Single<T> {
    pub queue_url: QueueUrl,
    pub fields: T,
}

/// A request's entry, with its `Id`.
#[derive(Debug)]
pub struct Entry<T> {
    pub id: String,
    pub fields: T,
}

// `#[serde(flatten)]` would first build a tree of every field, even of those that are ignored. A few bytes
// of JSON make a large node, so these read their text twice instead.
impl<'de, T: DeserializeOwned> Deserialize<'de> for Single<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Own {
            #[serde(rename = "QueueUrl")]
            queue_url: QueueUrl,
        }
        twice(from).map(|(Own { queue_url }, fields)| Self { queue_url, fields })
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for Entry<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Own {
            #[serde(rename = "Id")]
            id: String,
        }
        twice(from).map(|(Own { id }, fields)| Self { id, fields })
    }
}

fn twice<'de, D: Deserializer<'de>, A: DeserializeOwned, B: DeserializeOwned>(
    from: D,
) -> Result<(A, B), D::Error> {
    let text = <&serde_json::value::RawValue>::deserialize(from)?.get();
    let both =
        serde_json::from_str(text).and_then(|first| Ok((first, serde_json::from_str(text)?)));
    both.map_err(serde::de::Error::custom)
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase", bound = "T: DeserializeOwned")]
pub struct Batch<T> {
    pub queue_url: QueueUrl,
    #[serde(default = "Vec::new", deserialize_with = "first_entries")]
    entries: Vec<Entry<T>>,
}

impl<T> Batch<T> {
    /// The queue, and the ids and the fields of the entries.
    pub fn open(self) -> Result<(QueueUrl, Vec<String>, Vec<T>), Fault> {
        if self.entries.is_empty() {
            return Err(Code::EmptyBatchRequest.because("a batch needs at least one entry"));
        } else if self.entries.len() > MAX_ENTRIES {
            return Err(Code::TooManyEntriesInBatchRequest
                .because(format!("a batch may have {MAX_ENTRIES} entries")));
        }
        let mut seen = HashSet::new();
        for Entry { id, .. } in &self.entries {
            let is_plain =
                id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            if !is_plain || !(1..=80).contains(&id.len()) {
                return Err(Code::InvalidBatchEntryId
                    .because("an Id is 1 to 80 letters, digits, hyphens and underscores"));
            } else if !seen.insert(id) {
                return Err(
                    Code::BatchEntryIdsNotDistinct.because(format!("the Id {id} is repeated"))
                );
            }
        }
        let (ids, fields) = self.entries.into_iter().map(|entry| (entry.id, entry.fields)).unzip();
        Ok((self.queue_url, ids, fields))
    }
}

/// A number of seconds, which is checked only when it is used, so that it fails only its own entry.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Seconds(f64);

impl Seconds {
    /// `parameter` names it in an error.
    pub fn span(self, parameter: &str) -> Result<Duration, Fault> {
        let span =
            Duration::try_from_secs_f64(self.0).ok().filter(|it| it.as_secs() <= u32::MAX.into());
        span.ok_or_else(|| {
            Code::InvalidParameterValue.because(format!("{parameter} cannot be {}", self.0))
        })
    }
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Outgoing {
    pub message_body: String,
    pub delay_seconds: Option<Seconds>,
    #[serde(default, deserialize_with = "attributes")]
    pub message_attributes: BTreeMap<String, Attribute>,
    #[serde(default, deserialize_with = "attributes")]
    pub message_system_attributes: BTreeMap<String, Attribute>,
    #[serde(default, deserialize_with = "or_empty")]
    pub message_deduplication_id: String,
    #[serde(default, deserialize_with = "or_empty")]
    pub message_group_id: String,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Attribute {
    pub data_type: String,
    pub string_value: Option<String>,
    /// In Base64.
    pub binary_value: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Receive {
    pub queue_url: QueueUrl,
    pub max_number_of_messages: Option<usize>,
    pub visibility_timeout: Option<Seconds>,
    pub wait_time_seconds: Option<Seconds>,
    /// Amazon's deprecated name for `MessageSystemAttributeNames`.
    #[serde(default, deserialize_with = "or_empty")]
    pub attribute_names: Vec<String>,
    #[serde(default, deserialize_with = "or_empty")]
    pub message_system_attribute_names: Vec<String>,
    #[serde(default, deserialize_with = "or_empty")]
    pub message_attribute_names: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Receipt {
    pub receipt_handle: String,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Visibility {
    pub receipt_handle: String,
    pub visibility_timeout: Option<Seconds>,
}

/// The fields of all the operations on a queue's attributes and tags.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct OnQueue {
    pub queue_url: QueueUrl,
    #[serde(default, deserialize_with = "or_empty")]
    pub attribute_names: Vec<String>,
    #[serde(default, deserialize_with = "or_empty")]
    pub attributes: Pairs,
    #[serde(default, deserialize_with = "or_empty")]
    pub tags: Pairs,
    #[serde(default, deserialize_with = "or_empty")]
    pub tag_keys: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Named {
    pub queue_name: String,
    #[serde(default, deserialize_with = "or_empty")]
    pub attributes: Pairs,
    #[serde(rename = "tags", alias = "Tags", default, deserialize_with = "or_empty")]
    pub tags: Pairs,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Listing {
    #[serde(default, deserialize_with = "or_empty")]
    pub queue_name_prefix: String,
    #[serde(default, deserialize_with = "or_empty")]
    pub next_token: String,
    pub max_results: Option<usize>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct MoveTasks {
    pub source_arn: Arn,
    #[serde(default, deserialize_with = "or_empty")]
    pub destination_arn: String,
    pub max_number_of_messages_per_second: Option<usize>,
    pub max_results: Option<usize>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Cancellation {
    pub task_handle: String,
}
