//! The figures of queues and rooms that have retired. They are kept for a while, so that a name
//! which is used in bursts has one unbroken series.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::stats::Stats;
use crate::model::{Name, Time};

pub struct RetiredStats {
    most: usize,
    retention: Duration,
    by_name: HashMap<Name, (Time, Arc<Stats>)>,
    by_time: BTreeSet<(Time, Name)>,
}

impl RetiredStats {
    pub fn new(most: usize, retention: Duration) -> Self {
        Self { most, retention, by_name: HashMap::new(), by_time: BTreeSet::new() }
    }

    pub fn insert(&mut self, stats: Arc<Stats>, now: Time) {
        self.remove(&stats.name);
        self.by_time.insert((now, stats.name.clone()));
        self.by_name.insert(stats.name.clone(), (now, stats));
        self.trim(now);
    }

    pub fn remove(&mut self, name: &Name) -> Option<Arc<Stats>> {
        let (time, stats) = self.by_name.remove(name)?;
        self.by_time.remove(&(time, name.clone()));
        Some(stats)
    }

    /// Those that are still kept, the latest first.
    pub fn list(&mut self, now: Time) -> Vec<Arc<Stats>> {
        self.trim(now);
        let kept = self.by_time.iter().rev().filter_map(|(_, name)| self.by_name.get(name));
        kept.map(|(_, stats)| Arc::clone(stats)).collect()
    }

    fn trim(&mut self, now: Time) {
        while let Some((time, name)) = self.by_time.first().cloned()
            && (self.by_time.len() > self.most || time + self.retention <= now)
        {
            self.remove(&name);
        }
    }
}
