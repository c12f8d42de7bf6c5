//! Where a send ends up, by the file's routes and the rooms' forwards.

use foldhash::HashSet;

use super::Access;
use crate::model::fields::Fields;
use crate::model::{Destination, Kind, Message, Name};

/// This many destinations are found faster in a list than in a set.
const FEW: usize = 8;

/// Follows routes and forwards. It keeps its buffers from one message to the next.
#[derive(Default)]
pub struct Router {
    /// The destinations that get the message.
    pub targets: Vec<Destination>,
    /// How many routes have dropped it.
    pub drops: usize,
    reached: Vec<Destination>,
    /// Those that were reached after the first [`FEW`].
    seen: HashSet<Destination>,
}

/// The messages for which routes are followed.
#[derive(Clone, Copy)]
enum Subject<'a> {
    One(&'a Fields<'a>),
    /// Every message. There is no answer if they could go different ways.
    Every,
    /// Any message. The answer has all that one could reach.
    Any,
}

impl Router {
    pub fn route(&mut self, access: &Access, start: &Destination, message: &Message) {
        self.follow(access, start, Subject::One(&Fields::of(message, &access.rules.field_names)));
    }

    /// Returns whether there is an answer. The source of a route with `keep = false` is left out,
    /// unless a loop would leave no destination at all.
    fn follow(&mut self, access: &Access, start: &Destination, subject: Subject) -> bool {
        self.targets.clear();
        self.reached.clear();
        self.seen.clear();
        self.drops = 0;
        if !start.is_reply_address() {
            self.reach(start);
        }
        let mut explored = 0;
        while let Some(place) = self.reached.get(explored).cloned() {
            match self.leave(access, &place, subject) {
                Some(true) => self.targets.push(place),
                Some(false) => {}
                None => return false,
            }
            explored += 1;
        }
        if self.targets.is_empty() && self.drops == 0 {
            self.targets.push(start.clone());
        }
        true
    }

    /// Applies the routes from `place` in the order of the file. Returns whether `place` keeps a copy.
    fn leave(&mut self, access: &Access, place: &Destination, subject: Subject) -> Option<bool> {
        let mut is_kept = true;
        for route in
            access.rules.routes.iter().filter(|it| it.from.matches(place.kind, &place.name))
        {
            let mut leads_back = false;
            let mut reach = |to: &Destination| {
                leads_back |= to == place;
                self.reach(to);
            };
            match (subject, &route.filter) {
                (Subject::One(fields), Some(filter)) if !filter.matches(fields) => continue,
                (Subject::One(fields), _) => route.visit_destinations(fields, reach),
                (Subject::Every, _) if route.is_selective() => return None,
                (Subject::Every, _) => route.to.iter().for_each(reach),
                (Subject::Any, filter) => {
                    route.known_destinations().iter().for_each(&mut reach);
                    if filter.is_some() {
                        continue;
                    }
                }
            }
            if route.drops() {
                self.drops += 1;
                return Some(false);
            }
            is_kept &= route.keeps || leads_back;
        }
        if place.kind == Kind::Room {
            for room in access.forwards.get(&place.name).into_iter().flatten() {
                self.reach(&Destination::room(room.clone()));
            }
        }
        Some(is_kept)
    }

    fn reach(&mut self, place: &Destination) {
        let is_known = self.reached.iter().take(FEW).any(|known| known == place)
            || (self.reached.len() >= FEW && !self.seen.insert(place.clone()));
        if !is_known {
            self.reached.push(place.clone());
        }
    }
}

impl Access {
    /// Whether a route or a forward starts here.
    #[inline]
    pub fn is_routed(&self, kind: Kind, name: &Name) -> bool {
        self.rules.routes.iter().any(|route| route.from.matches(kind, name))
            || (kind == Kind::Room && self.forwards.contains_key(name))
    }

    /// The destinations that get all that is sent to `start`. `None` if that depends on the message.
    pub fn fixed_targets(&self, start: &Destination) -> Option<Vec<Destination>> {
        if !self.is_routed(start.kind, &start.name) {
            return Some(vec![start.clone()]);
        }
        let mut router = Router::default();
        router.follow(self, start, Subject::Every).then_some(router.targets)
    }

    /// The destinations that may get some of it.
    pub fn possible_targets(&self, start: &Destination) -> Vec<Destination> {
        let mut router = Router::default();
        router.follow(self, start, Subject::Any);
        router.targets
    }

    /// A body of this size that is sent to `start` is not too large for any queue that gets it.
    /// Whether a larger one is, [`Access::is_too_large`] says.
    pub fn safe_body_size(&self, start: &Destination) -> usize {
        let Some(least) = self.rules.least_max_bytes() else { return usize::MAX };
        self.fixed_targets(start).map_or(least, |targets| self.largest_body(&targets))
    }

    /// Whether some queue that would get `message` could never take it.
    pub fn is_too_large(&self, start: &Destination, message: &Message) -> bool {
        if self.rules.least_max_bytes().is_none_or(|most| message.body.len() <= most) {
            return false;
        }
        let mut router = Router::default();
        router.route(self, start, message);
        message.body.len() > self.largest_body(&router.targets)
    }

    fn largest_body(&self, targets: &[Destination]) -> usize {
        let queues = targets.iter().filter(|target| target.kind == Kind::Queue);
        let limits = queues.filter_map(|queue| self.rules.policy(&queue.name)?.max_bytes);
        limits.min().unwrap_or(usize::MAX)
    }

    /// Names the limit of a queue that so many messages and bytes could never meet, if there is one.
    pub fn limit_against(&self, start: &Destination, count: usize, bytes: usize) -> Option<String> {
        let mut queues =
            self.possible_targets(start).into_iter().filter(|to| to.kind == Kind::Queue);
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
