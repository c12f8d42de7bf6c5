//! The overview of one process, as JSON.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Value, json};

use crate::model::access::{Principal, Right};
use crate::model::rules::WhenFull;
use crate::model::{Counts, Kind, Name, OverviewOptions};
use crate::runtime::Runtime;
use crate::telemetry::{Snapshot, Stats};

const DEEPEST: usize = 10;
const MAX_LISTED: usize = 1000;

/// The most full queues that it names, and the most readers.
const MAX_TROUBLES: usize = 100;

/// A queue is in trouble from this share of a limit on, or for this long after it has refused a send.
const NEARLY_FULL: f64 = 0.9;
const REFUSAL_TIME: Duration = Duration::from_mins(1);

/// A reader is behind if it needs this share of its stream's limit, or if a message has waited this long.
const LAG_SHARE: f64 = 0.5;
const LAG_TIME: Duration = Duration::from_mins(1);

pub struct Report<'a> {
    pub runtime: &'a Runtime,
    pub snapshot: Snapshot,
    pub who: Option<Principal>,
    pub options: OverviewOptions,
}

impl Report<'_> {
    pub fn to_json(&self, storage: &str) -> Value {
        let Runtime { metrics, clock, readiness, .. } = self.runtime;
        let now = clock.now();
        let mut sinks = metrics
            .sinks
            .statuses(|queue| self.who.is_some() && self.may(Right::Admin, Kind::Queue, queue));
        sinks.retain(|sink| self.may(Right::Receive, Kind::Queue, &sink.queue));
        let mut queues =
            Vec::from_iter(self.visible_queues().map(|queue| (&*queue.name, queue.counts())));
        queues.sort_unstable_by_key(|&(name, counts)| (Reverse(counts.depth), name));
        let deepest =
            queues.iter().take(DEEPEST).map(|&(name, counts)| queue_row(name, Some(counts)));
        let capacity = self.runtime.capacity(&self.snapshot).into_iter().map(|capacity| {
            let mut shown = json!(capacity);
            shown["full_in_seconds"] = json!(metrics.history.seconds_until_full(now, &capacity));
            shown
        });
        let dropped =
            metrics.dropped.iter().map(|(reason, count)| (<&str>::from(reason), count.get()));
        let [received, delivered] = metrics.traffic();
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "user": self.who.as_ref().map(Principal::label),
            "process": metrics.history.process.to_string(),
            "time": now.display().to_string(),
            "uptime_seconds": clock.uptime().as_secs_f64(),
            "unready": readiness.reasons(),
            "storage": storage,
            "capacity": Vec::from_iter(capacity),
            "connections": metrics.client_counts(),
            "received": received,
            "delivered": delivered,
            "dead_lettered": metrics.dead_lettered.get(),
            "dropped": BTreeMap::from_iter(dropped),
            "refused": metrics.refusal_counts(),
            "sinks": sinks,
            "queues": queues.len(),
            "depth": queues.iter().map(|(_, counts)| counts.depth).sum::<usize>(),
            "total_depth": self.snapshot.queues.iter().map(|queue| queue.depth.get()).sum::<u64>(),
            "deepest": Vec::from_iter(deepest),
            "full": self.full_queues(),
            "behind": self.lagging_readers(),
            "listed": { "queues": self.list_queues(), "rooms": self.list_rooms() },
            "history": self.history(),
        })
    }

    fn may(&self, right: Right, kind: Kind, name: &str) -> bool {
        self.who.as_ref().is_none_or(|who| {
            name.parse::<Name>()
                .is_ok_and(|name| self.runtime.access.read().allows(who, right, kind, &name))
        })
    }

    fn visible_queues(&self) -> impl Iterator<Item = &Stats> {
        let all = self.snapshot.queues.iter().map(|queue| &**queue);
        all.filter(|queue| self.may(Right::Receive, Kind::Queue, &queue.name))
    }

    fn history(&self) -> Value {
        let queue = self.options.queue.as_deref();
        let is_shown = self.options.history
            && queue.is_none_or(|it| self.may(Right::Receive, Kind::Queue, it));
        json!(is_shown.then(|| self.runtime.metrics.history.points(queue)))
    }

    /// The fullest first, but before them the one that the options name.
    fn full_queues(&self) -> Vec<Value> {
        let now = self.runtime.clock.now();
        let full = self.visible_queues().filter_map(|queue| {
            let access = self.runtime.access.read();
            let policy = access.rules().policy(&queue.name)?;
            let limits = [("max_length", policy.max_length, queue.held()), ("max_bytes", policy.max_bytes, queue.bytes.get())];
            let shares = limits.into_iter().filter_map(|(key, most, has)| Some((has as f64 / most? as f64, key, most, has)));
            let (share, key, most, has) = shares.max_by(|a, b| a.0.total_cmp(&b.0))?;
            let has_refused = has > 0 && queue.since_full(now) < REFUSAL_TIME;
            // What a reader has yet to read counts in its depth, and not against its limits.
            let will_refuse = share >= NEARLY_FULL && policy.when_full == WhenFull::Refuse && !access.rules().readers.contains_key(&queue.name);
            let rank = if self.options.queue.as_deref() == Some(&queue.name) { f64::INFINITY } else { share };
            (has_refused || will_refuse).then(|| (rank, json!({ "name": queue.name, "limit": key, "most": most, "has": has, "has_refused": has_refused })))
        });
        worst(full.collect())
    }

    /// A reader's stream and its queue each tell a part, and they may be on different replicas.
    fn lagging_readers(&self) -> Vec<Value> {
        let mut behind = Vec::new();
        for stream in &self.snapshot.streams {
            let status = stream.stream_status();
            for lag in &status.readers {
                let share = lag.bytes as f64 / status.limit.max(1) as f64;
                if share >= LAG_SHARE && self.may(Right::Receive, Kind::Queue, &lag.reader) {
                    let stream = stream.name.unmarked();
                    behind.push((share, json!({ "name": lag.reader, "stream": stream, "lag": lag.messages, "share": share })));
                }
            }
        }
        let sinks = self.runtime.metrics.sinks.statuses(|_| false);
        for queue in self.visible_queues() {
            let age = queue.oldest_age(self.runtime.clock.now());
            if age
                >= LAG_TIME
                    + sinks
                        .iter()
                        .find(|sink| sink.queue == *queue.name)
                        .map_or(Duration::ZERO, |sink| sink.linger)
                && queue.paused.get() == 0
                && let Some(source) = self.runtime.access.read().rules().readers.get(&queue.name)
            {
                let row = json!({ "name": queue.name, "stream": source.room, "lag": queue.held(), "age_seconds": age.as_secs() });
                behind.push((0.0, row));
            }
        }
        worst(behind)
    }

    /// Those of `all` that the options ask for, by `rank` and then by name.
    fn choose<T>(&self, all: BTreeMap<String, T>, rank: impl Fn(&T) -> u64) -> Vec<(String, T)> {
        let part = self.options.contains.to_lowercase();
        let mut chosen =
            Vec::from_iter(all.into_iter().filter(|(name, _)| name.to_lowercase().contains(&part)));
        chosen.sort_by_key(|(_, item)| Reverse(rank(item)));
        chosen.truncate(self.options.limit.min(MAX_LISTED));
        chosen
    }

    /// A client sees the name of a queue on which it has any right, and the counts only with `receive`.
    fn list_queues(&self) -> Vec<Value> {
        if self.options.limit == 0 {
            return Vec::new();
        }
        let mut all = BTreeMap::new();
        {
            let access = self.runtime.access.read();
            let stored =
                access.rules().stored_from(std::ops::Bound::Unbounded).map(|(queue, _)| &**queue);
            all.extend(
                access
                    .rules()
                    .named_queues()
                    .chain(stored)
                    .map(|name| (name.to_owned(), Some(Counts::default()))),
            );
        }
        all.extend(
            self.snapshot.queues.iter().map(|queue| (queue.name.to_string(), Some(queue.counts()))),
        );
        all.retain(|name, counts| {
            let may = |right| self.may(right, Kind::Queue, name);
            counts.take_if(|_| !may(Right::Receive));
            counts.is_some() || may(Right::Send) || may(Right::Admin)
        });
        let rows = self
            .choose(all, |counts| counts.map_or(0, |it| it.depth as u64))
            .into_iter()
            .map(|(name, counts)| {
                let mut row = queue_row(&name, counts);
                row["paused"] = self
                    .runtime
                    .access
                    .read()
                    .rules()
                    .policy(&name)
                    .is_some_and(|it| it.is_paused)
                    .into();
                row
            });
        rows.collect()
    }

    /// Streams come first.
    fn list_rooms(&self) -> Vec<Value> {
        if self.options.limit == 0 {
            return Vec::new();
        }
        let mut all = BTreeMap::<String, RoomRow>::new();
        for (glob, _) in
            self.runtime.access.read().rules().streams.iter().filter(|(glob, _)| !glob.has_star())
        {
            all.entry(glob.prefix().to_owned()).or_default().history = Some([0, 0]);
        }
        for stream in &self.snapshot.streams {
            let status = stream.stream_status();
            let history = [status.extent.next - status.extent.first, status.size];
            all.entry(stream.name.unmarked().to_owned()).or_default().history = Some(history);
        }
        for room in &self.snapshot.rooms {
            all.entry(room.name.to_string()).or_default().subscribers = room.consumers.get();
        }
        all.retain(|name, _| self.may(Right::Receive, Kind::Room, name));
        let rows = self.choose(all, |row| row.history.is_some().into()).into_iter().map(|(name, row)| {
            let [messages, bytes] = [0, 1].map(|at| row.history.map(|history| history[at]));
            json!({ "name": name, "subscribers": row.subscribers, "messages": messages, "bytes": bytes })
        });
        rows.collect()
    }
}

#[derive(Default)]
struct RoomRow {
    subscribers: u64,
    /// A stream's messages and bytes.
    history: Option<[u64; 2]>,
}

pub fn queue_row(name: &str, counts: Option<Counts>) -> Value {
    match counts {
        Some(Counts { depth, leased, delayed, bytes }) => {
            json!({ "name": name, "depth": depth, "leased": leased, "delayed": delayed, "bytes": bytes })
        }
        None => json!({ "name": name }),
    }
}

fn worst(mut rows: Vec<(f64, Value)>) -> Vec<Value> {
    rows.sort_by(|a, b| b.0.total_cmp(&a.0));
    rows.into_iter().take(MAX_TROUBLES).map(|(_, row)| row).collect()
}
