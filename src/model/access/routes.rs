//! Where a send ends up, by the file's routes and the rooms' forwards.

use std::collections::HashSet;

use super::Access;
use crate::model::{Destination, Kind, Name};

impl Access {
    /// Whether what is sent here is copied anywhere.
    #[inline]
    pub fn is_routed(&self, kind: Kind, name: &Name) -> bool {
        self.rules.routes.iter().any(|route| route.from.matches(kind, name))
            || (kind == Kind::Room && self.forwards.contains_key(name))
    }

    /// Every destination that gets what is sent to `start`, following routes and forwards. The
    /// source of a route with `keep = false` is left out, unless no destination would remain.
    pub fn targets(&self, start: Destination) -> Vec<Destination> {
        if start.is_reply_address() || !self.is_routed(start.kind, &start.name) {
            return vec![start];
        }
        let mut seen = HashSet::from([start.clone()]);
        let mut reached = vec![start];
        let mut explored = 0;
        while let Some(Destination { kind, name }) = reached.get(explored).cloned() {
            let routes = self.rules.routes.iter().filter(|route| route.from.matches(kind, &name));
            let forwards =
                self.forwards.get(&name).filter(|_| kind == Kind::Room).into_iter().flatten();
            let next = routes
                .flat_map(|route| route.to.iter().cloned())
                .chain(forwards.cloned().map(Destination::room));
            reached.extend(next.filter(|to| seen.insert(to.clone())));
            explored += 1;
        }
        let is_passed = |place: &Destination| {
            self.rules.routes.iter().any(|route| {
                !route.keeps
                    && route.from.matches(place.kind, &place.name)
                    && !route.to.contains(place)
            })
        };
        if reached.iter().all(is_passed) {
            reached.truncate(1);
        } else {
            reached.retain(|place| !is_passed(place));
        }
        reached
    }

    /// The largest body that all queues which get what is sent to `start` could ever take.
    pub fn largest_body(&self, start: &Destination) -> usize {
        if self.rules.policies.is_empty() {
            return usize::MAX;
        }
        let queues =
            self.targets(start.clone()).into_iter().filter(|target| target.kind == Kind::Queue);
        queues
            .filter_map(|queue| self.rules.policy(&queue.name)?.max_bytes)
            .min()
            .unwrap_or(usize::MAX)
    }

    /// Names the limit of a queue that so many messages and bytes could never meet, if there is one.
    pub fn limit_against(&self, start: &Destination, count: usize, bytes: usize) -> Option<String> {
        let mut queues =
            self.targets(start.clone()).into_iter().filter(|to| to.kind == Kind::Queue);
        queues.find_map(|Destination { name, .. }| {
            let policy = self.rules.policy(&name)?;
            let (key, most, given, unit) = match (policy.max_length, policy.max_bytes) {
                (Some(most), _) if count > most => ("max_length", most, count, "records"),
                (_, Some(most)) if bytes > most => ("max_bytes", most, bytes, "bytes"),
                _ => return None,
            };
            Some(format!(
                "it has {given} {unit}, and the {key} of the queue {:?} is {most}",
                &*name
            ))
        })
    }
}
