//! The requests that the broker makes of one JetStream stream.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_nats::header::{NATS_LAST_SEQUENCE, NATS_SEQUENCE, NATS_SUBJECT};
use async_nats::jetstream::context::{
    ContextBuilder, CreateStreamErrorKind, GetStreamErrorKind, PublishErrorKind,
};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{Config, LastRawMessageErrorKind, RawMessageError};
use async_nats::jetstream::{self, Context, ErrorCode, stream};
use async_nats::{StatusCode, Subject};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::connection::{Connection, Permit};
use super::space::JournalBudget;
use super::{Error, FORMAT};
use crate::config::Cluster;
use crate::model::Time;
use crate::telemetry::ClusterMetrics;

const FORMAT_KEY: &str = "quintet.format";

/// Short, because a request to a leader that has just died is never answered.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(1500);

/// A write gets one more second for this many bytes. They cross three links, which may be slow.
const SLOWEST_RATE: f64 = 400_000.0;

/// JetStream takes up to nine seconds to replace a leader.
pub const ELECTION_TIMEOUT: Duration = Duration::from_secs(12);

/// A copy that is this far behind its leader, or that has just been made, is no fault.
const ORDINARY_LAG: Duration = Duration::from_millis(500);

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// The most messages that one read brings.
const READ_COUNT: usize = 1000;

/// How many reads may be under way. Each can bring one message more than it asks for.
const READS: usize = 4;

/// The share of the window for one message whose size is not known.
const LOOKUP_SIZE: usize = 64 * 1024;

/// What the server stores with a message, besides its subject.
const MESSAGE_COST: usize = 96;

/// How many reads are tried before a record counts as missing. Each goes to a random copy, so this
/// many are very likely to reach all three.
pub const TRIES_FOR_EACH_COPY: usize = 10;

/// What JetStream says of a stream that it will not create however often it is asked.
const LASTING: [ErrorCode; 3] = [
    ErrorCode::STREAM_SUBJECT_OVERLAP,
    ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT,
    ErrorCode::STREAM_MAX_BYTES_REQUIRED,
];

/// A message of the stream.
pub struct Stored {
    pub number: u64,
    pub subject: Subject,
    pub payload: Bytes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfMissing {
    Create,
    Fail,
}

#[derive(Clone)]
pub struct Stream {
    connection: Arc<Connection>,
    /// Its requests are small, and do not wait for the connection's window.
    is_urgent: bool,
    space: Option<Arc<JournalBudget>>,
    context: Context,
    stream: Arc<stream::Stream>,
    reads: Arc<Semaphore>,
    /// Held while a slot packs runs. Their bodies are then in memory, and count against no budget.
    pub packing: Arc<Semaphore>,
    /// What all of its subjects start with.
    root: String,
    /// The subjects and the discard policy of the current format.
    subjects: Arc<[String]>,
    discard: stream::DiscardPolicy,
    /// The version that it had when it was opened.
    pub format: u32,
    pub metrics: ClusterMetrics,
}

impl Stream {
    pub async fn open(
        connection: &Arc<Connection>,
        Cluster { prefix, copies, .. }: &Cluster,
        name: &str,
        leaves: &[&str],
        config: Config,
        if_missing: IfMissing,
    ) -> Result<Self, Error> {
        let context =
            ContextBuilder::new().timeout(REQUEST_TIMEOUT).build(connection.client.clone());
        let root = format!("{prefix}.{name}");
        let name = format!("{prefix}_{name}");
        let subjects = Vec::from_iter(leaves.iter().map(|leaf| format!("{root}.{leaf}")));
        let discard = config.discard;
        let config = Config {
            name: name.clone(),
            subjects: subjects.clone(),
            num_replicas: *copies,
            allow_direct: true,
            metadata: [(FORMAT_KEY.to_owned(), FORMAT.to_string())].into(),
            ..config
        };
        if if_missing == IfMissing::Fail {
            context.get_stream(&name).await.map_err(|error| match error.kind() {
                GetStreamErrorKind::JetStream(cause)
                    if cause.error_code() == ErrorCode::STREAM_NOT_FOUND =>
                {
                    Error::Lasting(format!("there is no stream {name}; check --cluster-prefix"))
                }
                _ => Error::Passing(format!("cannot open the stream {name}: {error}")),
            })?;
        }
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
        if found.num_replicas != *copies && if_missing == IfMissing::Create {
            tracing::warn!(
                stream = name,
                copies = found.num_replicas,
                "--cluster-replicas does not change a stream that exists"
            );
        }
        Ok(Self {
            connection: Arc::clone(connection),
            is_urgent: false,
            space: None,
            context,
            stream: stream.into(),
            reads: Semaphore::new(READS).into(),
            packing: Semaphore::new(1).into(),
            root,
            subjects: subjects.into(),
            discard,
            format,
            metrics: connection.metrics.clone(),
        })
    }

    pub fn urgent(&self) -> Self {
        Self { is_urgent: true, ..self.clone() }
    }

    /// Has its writes counted in `space`.
    pub fn counted_in(self, space: &Arc<JournalBudget>) -> Self {
        Self { space: Some(Arc::clone(space)), ..self }
    }

    async fn permit(&self, bytes: usize) -> Option<Permit<'_>> {
        if self.is_urgent { None } else { Some(self.connection.permit(bytes).await) }
    }

    /// The inner error is JetStream's refusal.
    async fn manage(
        &self,
        verb: &str,
        body: Value,
    ) -> Result<Result<Value, jetstream::Error>, Error> {
        let api = format!("STREAM.{verb}.{}", self.name());
        match self.context.request(api.clone(), &body).await {
            Ok(Response::Ok(answer)) => Ok(Ok(answer)),
            Ok(Response::Err { error }) => Ok(Err(error)),
            Err(error) => Err(Error::Passing(format!(
                "$JS.API.{api} failed: {error}; it needs the permission to publish to that subject"
            ))),
        }
    }

    /// Its `config` and `state`, also the parts that this client does not know.
    pub async fn describe(&self) -> Result<Value, Error> {
        let info = self.manage("INFO", json!({})).await?.map_err(Error::passing)?;
        let is_whole = info["config"]["metadata"].is_object();
        is_whole.then_some(info).ok_or_else(|| Error::passing("the stream has no format version"))
    }

    pub async fn update(&self, config: Value) -> Result<Result<(), jetstream::Error>, Error> {
        Ok(self.manage("UPDATE", config).await?.map(drop))
    }

    pub async fn read_format(&self) -> Result<u32, Error> {
        let info = self.describe().await?;
        let version =
            info["config"]["metadata"][FORMAT_KEY].as_str().and_then(|it| it.parse().ok());
        version.ok_or_else(|| Error::passing("the stream has no format version"))
    }

    /// Sets the version in its metadata, and with the current one its subjects.
    pub async fn set_format(&self, format: u32) -> Result<(), Error> {
        let setting = async {
            let mut config = self.describe().await?["config"].take();
            config["metadata"][FORMAT_KEY] = format.to_string().into();
            if format == FORMAT {
                config["subjects"] = json!(*self.subjects);
                config["discard"] = json!(self.discard);
            }
            let refused = |error| format!("cannot update the stream {}: {error}", self.name());
            self.update(config).await?.map_err(|error| Error::Passing(refused(error)))
        };
        setting.await.map_err(|error| Error::Upgrade(error.to_string()))
    }

    pub fn subject(&self, leaf: impl std::fmt::Display) -> String {
        format!("{}.{leaf}", self.root)
    }

    pub fn part_size(&self) -> usize {
        self.connection.part_size()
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
                    if failing_for > ELECTION_TIMEOUT {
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
        payload: &Bytes,
        headers: PublishMessage,
    ) -> Result<Result<u64, Error>, Error> {
        let permit = self.permit(payload.len()).await;
        let mut context = self.context.clone();
        context.set_timeout(
            REQUEST_TIMEOUT + Duration::from_secs_f64(payload.len() as f64 / SLOWEST_RATE),
        );
        let sent = context.send_publish(subject.to_owned(), headers.payload(payload.clone())).await;
        let answer = sent.map_err(Error::passing)?.await;
        permit.into_iter().for_each(|permit| permit.finish(payload.len()));
        if let Some(space) = &self.space {
            space.note_written(payload.len() + subject.len() + MESSAGE_COST);
        }
        match answer {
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
    pub async fn last(&self, subject: &str) -> Result<Option<Stored>, Error> {
        Ok(self.last_with_time(subject).await?.map(|(last, _)| last))
    }

    /// The same, with the time at which the server stored it.
    pub async fn last_with_time(&self, subject: &str) -> Result<Option<(Stored, Time)>, Error> {
        self.look_up(self.stream.get_last_raw_message_by_subject(subject)).await
    }

    /// The subject's first message from `first` on. The leader answers this.
    pub async fn next(&self, subject: &str, first: u64) -> Result<Option<Stored>, Error> {
        let next = self.look_up(self.stream.get_first_raw_message_by_subject(subject, first));
        Ok(next.await?.map(|(next, _)| next))
    }

    async fn look_up(
        &self,
        request: impl Future<Output = Result<StreamMessage, RawMessageError>>,
    ) -> Result<Option<(Stored, Time)>, Error> {
        let permit = self.permit(LOOKUP_SIZE).await;
        match request.await {
            Ok(StreamMessage { subject, sequence, payload, time, .. }) => {
                permit.into_iter().for_each(|permit| permit.finish(payload.len()));
                let time = Time(time.unix_timestamp_nanos().try_into().unwrap_or(0));
                Ok(Some((Stored { number: sequence, subject, payload }, time)))
            }
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(Error::passing(error)),
        }
    }

    /// As [`Stream::read`], from a copy whose first message `fits`. If none has such a message, the
    /// inner error is the earliest that any has.
    pub async fn read_fitting(
        &self,
        subject: &str,
        first: u64,
        bytes: usize,
        fits: impl Fn(&Stored) -> bool,
    ) -> Result<Result<Vec<Stored>, Option<Stored>>, Error> {
        let mut earliest = None;
        for attempt in 0..TRIES_FOR_EACH_COPY {
            let messages = match attempt {
                1 => Vec::from_iter(self.retry(async || self.next(subject, first).await).await?),
                _ => self.read(subject, first, bytes).await.unwrap_or_default(),
            };
            if messages.first().is_some_and(&fits) {
                return Ok(Ok(messages));
            }
            earliest = messages.into_iter().chain(earliest).min_by_key(|message| message.number);
        }
        Ok(Err(earliest))
    }

    /// Some of the subject's messages from `first` on, until they come to `bytes` or fill their share
    /// of the window. Any copy may answer, so the latest ones may be missing.
    pub async fn read(
        &self,
        subject: &str,
        first: u64,
        bytes: usize,
    ) -> Result<Vec<Stored>, Error> {
        let _permit = if self.is_urgent { None } else { Some(self.reads.acquire().await) };
        let bytes = bytes.min(self.connection.read_size());
        let client = &self.connection.client;
        let permit = self.permit(bytes).await;
        let inbox = client.new_inbox();
        let mut answers = client.subscribe(inbox.clone()).await.map_err(Error::passing)?;
        let request = json!({ "seq": first, "next_by_subj": subject, "batch": READ_COUNT, "max_bytes": bytes });
        let api = format!("$JS.API.DIRECT.GET.{}", self.name());
        client
            .publish_with_reply(api, inbox, request.to_string().into())
            .await
            .map_err(Error::passing)?;

        let mut messages = Vec::<Stored>::new();
        loop {
            let answer = timeout(REQUEST_TIMEOUT, answers.next()).await.ok().flatten();
            let answer = answer.ok_or_else(|| Error::passing("a read was not answered in time"))?;
            let header = |name| Some(answer.headers.as_ref()?.get(name)?.as_str());
            let number = |name| header(name)?.parse::<u64>().ok();
            let status = answer.status.filter(|&status| status != StatusCode::OK);
            match (status.map(|status| status.as_u16()), number(NATS_SEQUENCE)) {
                (Some(204 | 404), _) => break,
                // Each names the one before it, which shows if one was lost on the way.
                (None, Some(own))
                    if number(NATS_LAST_SEQUENCE)
                        == Some(messages.last().map_or(0, |last| last.number)) =>
                {
                    let subject = header(NATS_SUBJECT).unwrap_or_default().into();
                    messages.push(Stored { number: own, subject, payload: answer.payload });
                }
                (status, _) => {
                    return Err(Error::Passing(format!(
                        "a read broke off, with status {status:?}"
                    )));
                }
            }
        }
        let size = messages.iter().map(|message| message.payload.len()).sum();
        permit.into_iter().for_each(|permit| permit.finish(size));
        Ok(messages)
    }

    /// Deletes the subject's messages before `first_kept`.
    pub async fn purge(&self, subject: &str, first_kept: u64) -> Result<(), Error> {
        // To JetStream, 0 means everything, and to older servers so does 1.
        if first_kept <= 1 {
            return Ok(());
        }
        let purge = self.stream.purge().filter(subject).sequence(first_kept);
        purge.await.map_err(Error::passing)?;
        self.space.iter().filter(|space| space.is_tight()).for_each(|space| space.want_survey());
        Ok(())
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
        let api = format!("STREAM.INFO.{}", self.name());
        let request = json!({ "subjects_filter": filter });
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
