//! The requests that the broker makes of one JetStream stream.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_nats::header::NATS_SEQUENCE;
use async_nats::jetstream::context::{ContextBuilder, CreateStreamErrorKind, PublishErrorKind};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{Config, LastRawMessageErrorKind, RawMessageError};
use async_nats::jetstream::{Context, ErrorCode, stream};
use async_nats::{Client, StatusCode};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::{Error, FORMAT};
use crate::config::Cluster;
use crate::model::Time;
use crate::telemetry::ClusterMetrics;

const FORMAT_KEY: &str = "quintet.format";

/// Short, because a request to a leader that has just died is never answered.
const REQUEST_PATIENCE: Duration = Duration::from_millis(1500);

/// JetStream takes up to nine seconds to replace a leader.
pub const ELECTION_PATIENCE: Duration = Duration::from_secs(12);

/// A copy that is this far behind its leader, or that has just been made, is no fault.
const ORDINARY_LAG: Duration = Duration::from_millis(500);

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// The most messages that one read brings.
const READ_COUNT: usize = 1000;

/// How many reads may be under way. NATS cuts off a client that is 64 MiB behind.
const READS: usize = 4;

/// What JetStream says of a stream that it will not create however often it is asked.
const LASTING: [ErrorCode; 3] = [
    ErrorCode::STREAM_SUBJECT_OVERLAP,
    ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT,
    ErrorCode::STREAM_MAX_BYTES_REQUIRED,
];

/// A message and its sequence number in the stream.
pub type Numbered = (u64, Bytes);

#[derive(Clone)]
pub struct Stream {
    context: Context,
    stream: Arc<stream::Stream>,
    reads: Arc<Semaphore>,
    /// Held while a slot packs runs. Their bodies are then in memory, and count against no budget.
    pub packing: Arc<Semaphore>,
    /// What all of its subjects start with.
    root: String,
    /// Those of the current format.
    subjects: Arc<[String]>,
    /// The version that it had when it was opened.
    pub format: u32,
    pub metrics: ClusterMetrics,
}

impl Stream {
    pub async fn open(
        client: &Client,
        Cluster { prefix, copies, .. }: &Cluster,
        name: &str,
        leaves: &[&str],
        config: Config,
        metrics: &ClusterMetrics,
    ) -> Result<Self, Error> {
        let context = ContextBuilder::new().timeout(REQUEST_PATIENCE).build(client.clone());
        let (root, name) = (format!("{prefix}.{name}"), format!("{prefix}_{name}"));
        let subjects = Vec::from_iter(leaves.iter().map(|leaf| format!("{root}.{leaf}")));
        let config = Config {
            name: name.clone(),
            subjects: subjects.clone(),
            num_replicas: *copies,
            allow_direct: true,
            metadata: [(FORMAT_KEY.to_owned(), FORMAT.to_string())].into(),
            ..config
        };
        let stream =
            context.get_or_create_stream(config).await.map_err(|error| match error.kind() {
                CreateStreamErrorKind::JetStream(cause)
                    if cause.error_code() == ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED =>
                {
                    Error::Lasting(
                        "a single server keeps one copy, so it needs --cluster-replicas 1"
                            .to_owned(),
                    )
                }
                CreateStreamErrorKind::JetStream(cause)
                    if LASTING.contains(&cause.error_code()) =>
                {
                    Error::Lasting(format!("cannot create the stream {name}: {cause}"))
                }
                _ => Error::Passing(format!("cannot open the stream {name}: {error}")),
            })?;
        let found = &stream.cached_info().config;
        let format = match found.metadata.get(FORMAT_KEY).and_then(|version| version.parse().ok()) {
            Some(known @ 1..=FORMAT) => known,
            Some(other) => {
                return Err(Error::Lasting(format!(
                    "the stream {name} has format version {other}, and this broker knows only up to {FORMAT}"
                )));
            }
            None => {
                return Err(Error::Lasting(format!(
                    "the stream {name} is not Quintet's; choose another --cluster-prefix"
                )));
            }
        };
        if found.num_replicas != *copies {
            tracing::warn!(
                stream = name,
                copies = found.num_replicas,
                "--cluster-replicas does not change a stream that exists"
            );
        }
        Ok(Self {
            context,
            stream: stream.into(),
            reads: Semaphore::new(READS).into(),
            packing: Semaphore::new(1).into(),
            root,
            subjects: subjects.into(),
            format,
            metrics: metrics.clone(),
        })
    }

    /// Sets the version in its metadata, and with the current one its subjects. The rest of its
    /// configuration goes back as it came, also the parts that this client does not know.
    pub async fn set_format(&self, format: u32) -> Result<(), Error> {
        let request = async |verb: &str, body: Value| {
            let api = format!("STREAM.{verb}.{}", self.name());
            match self.context.request(api.clone(), &body).await {
                Ok(Response::Ok(answer)) => Ok::<Value, _>(answer),
                Ok(Response::Err { error }) => {
                    Err(Error::Upgrade(format!("$JS.API.{api} failed: {error}")))
                }
                Err(error) => Err(Error::Upgrade(format!(
                    "$JS.API.{api} failed: {error}; the upgrade needs the permission to publish to that subject"
                ))),
            }
        };
        let mut info = request("INFO", json!({})).await?;
        let version = info.pointer_mut(&format!("/config/metadata/{FORMAT_KEY}"));
        *version.ok_or_else(|| Error::passing("the stream has no format version"))? =
            format.to_string().into();
        if format == FORMAT {
            info["config"]["subjects"] = json!(*self.subjects);
        }
        request("UPDATE", info["config"].take()).await.map(drop)
    }

    pub fn subject(&self, leaf: impl std::fmt::Display) -> String {
        format!("{}.{leaf}", self.root)
    }

    pub fn part_size(&self) -> usize {
        super::part_size(&self.context.client())
    }

    /// Repeats `attempt` for as long as an election could be what it fails for.
    pub async fn retry<T>(
        &self,
        mut attempt: impl AsyncFnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut failing_since = None;
        loop {
            match attempt().await {
                Err(Error::Passing(cause)) => {
                    let failing_for = failing_since.get_or_insert_with(Instant::now).elapsed();
                    if failing_for > ORDINARY_LAG {
                        self.metrics.errors.inc();
                    }
                    if failing_for > ELECTION_PATIENCE {
                        return Err(Error::Passing(cause));
                    }
                }
                result => return result,
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Returns the message's number once most copies have it. The outer error is for a lack of any
    /// answer, after which it may be stored or not, and the inner one for a refusal.
    pub async fn publish(
        &self,
        subject: &str,
        message: PublishMessage,
    ) -> Result<Result<u64, Error>, Error> {
        let sent = self.context.send_publish(subject.to_owned(), message).await;
        match sent.map_err(Error::passing)?.await {
            Err(error)
                if matches!(
                    error.kind(),
                    PublishErrorKind::TimedOut | PublishErrorKind::StreamNotFound
                ) =>
            {
                Err(Error::passing(error))
            }
            answer => Ok(answer.map(|ack| ack.sequence).map_err(Error::passing)),
        }
    }

    /// The leader answers this.
    pub async fn last(&self, subject: &str) -> Result<Option<Numbered>, Error> {
        found(self.stream.get_last_raw_message_by_subject(subject).await)
    }

    /// The same, with the time at which the server stored it.
    pub async fn last_with_time(&self, subject: &str) -> Result<Option<(Numbered, Time)>, Error> {
        let last = self.stream.get_last_raw_message_by_subject(subject).await;
        let nanos = last.as_ref().map_or(0, |message| message.time.unix_timestamp_nanos());
        Ok(found(last)?.map(|last| (last, Time(nanos.try_into().unwrap_or(0)))))
    }

    /// The leader answers this.
    pub async fn get(&self, number: u64) -> Result<Option<Numbered>, Error> {
        found(self.stream.get_raw_message(number).await)
    }

    /// The subject's first message from `first` on. The leader answers this.
    pub async fn next(&self, subject: &str, first: u64) -> Result<Option<Numbered>, Error> {
        found(self.stream.get_first_raw_message_by_subject(subject, first).await)
    }

    /// Some of the subject's messages from `first` on, until they come to `bytes`. Any copy may
    /// answer, so the latest ones may be missing.
    pub async fn read(
        &self,
        subject: &str,
        first: u64,
        bytes: usize,
    ) -> Result<Vec<Numbered>, Error> {
        let (client, _turn) = (self.context.client(), self.reads.acquire().await);
        let inbox = client.new_inbox();
        let mut answers = client.subscribe(inbox.clone()).await.map_err(Error::passing)?;
        let request = json!({ "seq": first, "next_by_subj": subject, "batch": READ_COUNT, "max_bytes": bytes });
        let api = format!("$JS.API.DIRECT.GET.{}", self.name());
        client
            .publish_with_reply(api, inbox, request.to_string().into())
            .await
            .map_err(Error::passing)?;

        let (mut messages, mut previous) = (Vec::new(), 0);
        loop {
            let answer = timeout(REQUEST_PATIENCE, answers.next()).await.ok().flatten();
            let answer = answer.ok_or_else(|| Error::passing("a read was not answered in time"))?;
            let header = |name| answer.headers.as_ref()?.get(name)?.as_str().parse::<u64>().ok();
            match (
                answer
                    .status
                    .filter(|&status| status != StatusCode::OK)
                    .map(|status| status.as_u16()),
                header(NATS_SEQUENCE),
            ) {
                (Some(204 | 404), _) => return Ok(messages),
                // Each names the one before it, which shows if one was lost on the way.
                (None, Some(number))
                    if header(async_nats::header::NATS_LAST_SEQUENCE) == Some(previous) =>
                {
                    previous = number;
                    messages.push((number, answer.payload));
                }
                (status, _) => {
                    return Err(Error::Passing(format!(
                        "a read broke off, with status {status:?}"
                    )));
                }
            }
        }
    }

    /// Deletes the subject's messages before `first_kept`.
    pub async fn purge(&self, subject: &str, first_kept: u64) -> Result<(), Error> {
        // To JetStream, 0 means everything, and to older servers so does 1.
        if first_kept <= 1 {
            return Ok(());
        }
        let purge = self.stream.purge().filter(subject).sequence(first_kept);
        purge.await.map(drop).map_err(Error::passing)
    }

    /// Its size in bytes, and those subjects matching `filter` that have messages.
    pub async fn contents(&self, filter: &str) -> Result<(u64, Vec<String>), Error> {
        #[derive(Deserialize)]
        struct Info {
            state: State,
            cluster: Option<Group>,
        }
        #[derive(Deserialize)]
        struct State {
            bytes: u64,
            #[serde(default)]
            subjects: HashMap<String, u64>,
        }
        #[derive(Deserialize)]
        struct Group {
            leader: Option<String>,
        }
        let (api, request) =
            (format!("STREAM.INFO.{}", self.name()), json!({ "subjects_filter": filter }));
        match self.context.request(api, &request).await.map_err(Error::passing)? {
            Response::Ok(Info { cluster: Some(Group { leader: None }), .. }) => {
                Err(Error::passing("the stream has no leader"))
            }
            Response::Ok(Info { state, .. }) => {
                Ok((state.bytes, state.subjects.into_keys().collect()))
            }
            Response::Err { error } => Err(Error::passing(error)),
        }
    }

    fn name(&self) -> &str {
        &self.stream.cached_info().config.name
    }
}

fn found(result: Result<StreamMessage, RawMessageError>) -> Result<Option<Numbered>, Error> {
    match result {
        Ok(message) => Ok(Some((message.sequence, message.payload))),
        Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
        Err(error) => Err(Error::passing(error)),
    }
}
