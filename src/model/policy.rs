//! How a queue behaves: the keys that say so, in the file or stored, and what they come to.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Backoff, DropReason, Entry, Filter, LeaseState, Name, Time};

/// A policy as it was given. This type is part of the stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PolicyKeys {
    pub max_length: Option<usize>,
    pub max_bytes: Option<usize>,
    pub when_full: Option<WhenFull>,
    pub ttl: Option<Duration>,
    pub max_attempts: Option<u32>,
    pub dead_letter: Option<Name>,
    pub dead_letter_expired: Option<bool>,
    pub retry_delay: Option<Duration>,
    pub retry_max_delay: Option<Duration>,
    pub lease: Option<Duration>,
    pub ordered: Option<bool>,
    pub max_leased: Option<usize>,
    pub paused: Option<bool>,
    /// A room.
    pub from: Option<Name>,
    pub start: Option<Start>,
    /// The text of a valid filter.
    pub filter: Option<String>,
    pub delay: Option<Duration>,
    pub wait: Option<Duration>,
    pub sqs: Option<Box<SqsRecord>>,
}

/// What SQS's clients store about a queue besides its policy. This type is part of the stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SqsRecord {
    /// `None` until CreateQueue.
    pub created: Option<Time>,
    pub modified: Time,
    /// Those that no key stands for.
    pub attributes: BTreeMap<String, String>,
    pub tags: BTreeMap<String, String>,
    /// The latest first.
    pub move_tasks: Vec<MoveTask>,
}

/// A move that runs in the background. This type is part of the stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MoveTask {
    pub started: Time,
    /// When its runner last told of its progress.
    pub updated: Time,
    pub status: TaskStatus,
    pub to: Option<Name>,
    /// In messages a second.
    pub rate: Option<usize>,
    pub moved: usize,
    pub total: usize,
    pub failure: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum TaskStatus {
    Running,
    Completed,
    Cancelling,
    Cancelled,
    Failed,
}

impl MoveTask {
    /// The most bytes of a `failure`.
    pub const MAX_FAILURE: usize = 200;

    /// A runner that has been silent for this long has died with its process.
    const SILENCE: Duration = Duration::from_secs(30);

    pub fn status_at(&self, now: Time) -> TaskStatus {
        match self.status {
            TaskStatus::Running | TaskStatus::Cancelling if self.updated + Self::SILENCE < now => {
                TaskStatus::Failed
            }
            status => status,
        }
    }
}

impl SqsRecord {
    /// The most that [`SqsRecord::memory_size`] may be.
    pub const MAX_SIZE: usize = 64 * 1024;

    /// A task counts in full from its start, so that a full broker can still record its end.
    pub fn memory_size(&self) -> usize {
        let task_size = |task: &MoveTask| {
            512 + task.failure.as_ref().map_or(0, String::len).max(MoveTask::MAX_FAILURE)
        };
        size_of::<Self>() + self.pairs_size() + self.move_tasks.iter().map(task_size).sum::<usize>()
    }

    /// The part of that which is attributes and tags.
    fn pairs_size(&self) -> usize {
        let pairs = self.attributes.iter().chain(&self.tags);
        pairs.map(|(name, value)| 128 + name.len() + value.len()).sum()
    }
}

impl PolicyKeys {
    /// These, and those of `base` that they lack.
    pub fn over(&self, base: Self) -> Self {
        let own = self.clone();
        Self {
            max_length: own.max_length.or(base.max_length),
            max_bytes: own.max_bytes.or(base.max_bytes),
            when_full: own.when_full.or(base.when_full),
            ttl: own.ttl.or(base.ttl),
            max_attempts: own.max_attempts.or(base.max_attempts),
            dead_letter: own.dead_letter.or(base.dead_letter),
            dead_letter_expired: own.dead_letter_expired.or(base.dead_letter_expired),
            retry_delay: own.retry_delay.or(base.retry_delay),
            retry_max_delay: own.retry_max_delay.or(base.retry_max_delay),
            lease: own.lease.or(base.lease),
            ordered: own.ordered.or(base.ordered),
            max_leased: own.max_leased.or(base.max_leased),
            paused: own.paused.or(base.paused),
            from: own.from.or(base.from),
            start: own.start.or(base.start),
            filter: own.filter.or(base.filter),
            delay: own.delay.or(base.delay),
            wait: own.wait.or(base.wait),
            sqs: own.sqs,
        }
    }

    /// Roughly what they take once they are stored, with the policy that they come to.
    pub fn memory_size(&self) -> usize {
        // A filter is much larger than its text once it is parsed.
        let filter = self.filter.as_ref().map_or(0, |text| 32 * text.len());
        1536 + filter + self.sqs.as_deref().map_or(0, SqsRecord::memory_size)
    }

    /// The keys that make no sense beside the others, and why.
    pub fn contradictions(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        const NEEDS_FROM: &str = r#"this needs from = "room:NAME""#;
        let is_out_of_order = |longest| self.retry_delay.is_none_or(|first| first > longest);
        let checks = [
            (
                self.retry_max_delay.is_some_and(is_out_of_order),
                ("retry_max_delay", "this needs a retry_delay, and must be at least as long"),
            ),
            (
                self.dead_letter_expired == Some(true) && self.dead_letter.is_none(),
                ("dead_letter_expired", "this needs a dead_letter"),
            ),
            (self.from.is_none() && self.filter.is_some(), ("where", NEEDS_FROM)),
            (self.from.is_none() && self.start.is_some(), ("start", NEEDS_FROM)),
            (
                self.sqs.as_ref().is_some_and(|sqs| sqs.pairs_size() > SqsRecord::MAX_SIZE),
                ("sqs", "a queue's attributes and tags may take 64 KiB at most"),
            ),
        ];
        checks.into_iter().filter_map(|(is_broken, fault)| is_broken.then_some(fault))
    }

    /// What they say that the queue reads.
    pub fn source(&self) -> Option<Source> {
        Some(Source {
            room: self.from.clone()?,
            start: self.start.unwrap_or_default(),
            filter: self.filter.as_ref().map(|text| text.parse()).transpose().ok()?,
            has_window: true,
        })
    }
}

#[derive(Debug, Default)]
pub struct Policy {
    /// Leased and delayed messages count too.
    pub max_length: Option<usize>,
    pub max_bytes: Option<usize>,
    pub when_full: WhenFull,
    /// For messages that bring none.
    pub ttl: Option<Duration>,
    pub max_attempts: Option<u32>,
    pub dead_letter: Option<Name>,
    /// The messages that expire go there too.
    pub keeps_expired: bool,
    pub backoff: Option<Backoff>,
    /// For a request that makes or extends a lease, and names no span.
    pub lease: Option<Duration>,
    /// For SQS's sends and receives that name none.
    pub delay: Option<Duration>,
    pub wait: Option<Duration>,
    pub is_ordered: bool,
    pub max_leased: Option<usize>,
    pub is_paused: bool,
}

impl Policy {
    pub const DEFAULT_LEASE: Duration = Duration::from_secs(30);

    pub fn new(keys: &PolicyKeys) -> Self {
        let longest = keys.retry_max_delay.unwrap_or(Backoff::DEFAULT_LONGEST);
        Self {
            max_length: keys.max_length,
            max_bytes: keys.max_bytes,
            when_full: keys.when_full.unwrap_or_default(),
            ttl: keys.ttl,
            max_attempts: keys.max_attempts,
            dead_letter: keys.dead_letter.clone(),
            keeps_expired: keys.dead_letter_expired == Some(true) && keys.dead_letter.is_some(),
            backoff: keys.retry_delay.map(|first| Backoff { first, longest: longest.max(first) }),
            lease: keys.lease,
            delay: keys.delay,
            wait: keys.wait,
            is_ordered: keys.ordered == Some(true),
            max_leased: keys.max_leased,
            is_paused: keys.paused == Some(true),
        }
    }

    /// Whether it can keep a ready message from a consumer.
    #[inline]
    pub fn has_gate(&self) -> bool {
        self.is_paused || self.is_ordered || self.max_leased.is_some()
    }

    /// Why a message gets no further attempt, if it does not.
    pub fn why_exhausted(policy: Option<&Self>, entry: &Entry, now: Time) -> Option<DropReason> {
        let history = entry.message.history();
        match (history.lease_state, policy) {
            (LeaseState::GivenUp, _) => Some(DropReason::Rejected),
            (LeaseState::Running, _) | (_, None) => None,
            (_, Some(policy))
                if policy.max_attempts.is_some_and(|most| history.attempts >= most) =>
            {
                Some(DropReason::MaxAttempts)
            }
            (_, Some(policy)) => {
                (policy.keeps_expired && entry.deadline() <= now).then_some(DropReason::Expired)
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WhenFull {
    #[default]
    Refuse,
    DropOldest,
}

/// What a reader reads.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub room: Name,
    pub start: Start,
    pub filter: Option<Filter>,
    /// It is false if a sink reads the stream by itself, and the queue only keeps the position.
    pub has_window: bool,
}

/// Where a reader starts the first time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Start {
    #[default]
    Earliest,
    Latest,
}
