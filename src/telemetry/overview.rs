//! What the status page shows. Rows are chosen here, so that the page's size does not depend on
//! how many queues there are.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::stats::{Snapshot, Stats};
use crate::model::Time;

const MAX_ROWS: usize = 1000;

type Column = (&'static str, fn(&Stats, Time) -> f64);

const QUEUE_COLUMNS: &[Column] = &[
    ("depth", |queue, _| queue.depth.get() as f64),
    ("leased", |queue, _| queue.leased.get() as f64),
    ("delayed", |queue, _| queue.delayed.get() as f64),
    ("dead_lettered", |queue, _| queue.dead_lettered.get() as f64),
    ("bytes", |queue, _| queue.bytes.get() as f64),
    ("waiters", |queue, _| queue.consumers.get() as f64),
    ("oldest_age_seconds", |queue, now| queue.oldest_age(now).as_secs_f64()),
    ("received", |queue, _| queue.received.get() as f64),
    ("delivered", |queue, _| queue.delivered.get() as f64),
    ("in_rate", |queue, _| queue.rates.lock().per_second[0]),
    ("out_rate", |queue, _| queue.rates.lock().per_second[1]),
];

const ROOM_COLUMNS: &[Column] = &[
    ("subscribers", |room, _| room.consumers.get() as f64),
    ("published", |room, _| room.received.get() as f64),
    ("delivered", |room, _| room.delivered.get() as f64),
    ("in_rate", |room, _| room.rates.lock().per_second[0]),
    ("out_rate", |room, _| room.rates.lock().per_second[1]),
];

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Selection {
    queue_sort: Option<String>,
    queue_order: Order,
    room_sort: Option<String>,
    room_order: Order,
    filter: String,
    limit: Option<usize>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Order {
    Asc,
    #[default]
    Desc,
}

#[derive(Serialize)]
pub struct Table {
    count: usize,
    matched: usize,
    rows: Vec<Map<String, Value>>,
}

impl Selection {
    /// The tables of queues and of rooms.
    pub fn tables(
        &self,
        Snapshot { queues, rooms, .. }: &Snapshot,
        now: Time,
    ) -> Result<(Table, Table), String> {
        Ok((
            self.table(queues, QUEUE_COLUMNS, self.queue_sort.as_deref(), self.queue_order, now)?,
            self.table(rooms, ROOM_COLUMNS, self.room_sort.as_deref(), self.room_order, now)?,
        ))
    }

    fn table(
        &self,
        all: &[Arc<Stats>],
        columns: &[Column],
        sort: Option<&str>,
        order: Order,
        now: Time,
    ) -> Result<Table, String> {
        let key = match sort.unwrap_or(columns[0].0) {
            "name" => None,
            sort => Some(
                columns
                    .iter()
                    .find(|(name, _)| *name == sort)
                    .ok_or(format!("cannot sort by {sort:?}"))?
                    .1,
            ),
        };
        for stats in all {
            stats.rates.lock().update([stats.received.get(), stats.delivered.get()], now);
        }
        // Keys are read once, because the figures move during the sort.
        let mut rows: Vec<_> = (all.iter().filter(|stats| stats.name.contains(&self.filter)))
            .map(|stats| (key.map_or(0.0, |key| key(stats, now)), stats))
            .collect();
        let compare = |a: &(f64, &Arc<Stats>), b: &(f64, &Arc<Stats>)| {
            let by_name = || a.1.name.cmp(&b.1.name);
            let ascending = if key.is_some() { a.0.total_cmp(&b.0) } else { by_name() };
            if matches!(order, Order::Asc) { ascending } else { ascending.reverse() }
                .then_with(by_name)
        };
        let matched = rows.len();
        let limit = self.limit.unwrap_or(100).min(MAX_ROWS);
        if matched > limit {
            rows.select_nth_unstable_by(limit, compare);
            rows.truncate(limit);
        }
        rows.sort_unstable_by(compare);

        let row = |(_, stats): (f64, &Arc<Stats>)| {
            let cells = columns
                .iter()
                .map(|(name, figure)| ((*name).to_owned(), number(figure(stats, now))));
            cells.chain([("name".to_owned(), Value::from(&*stats.name))]).collect()
        };
        Ok(Table { count: all.len(), matched, rows: rows.into_iter().map(row).collect() })
    }
}

fn number(value: f64) -> Value {
    if value.fract() == 0.0 { (value as u64).into() } else { value.into() }
}
