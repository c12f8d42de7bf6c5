//! Which replicas are alive, and which have gone. It does no I/O, and is handed the time.
//!
//! A replica shows life in two ways: by heartbeats and frames, which cross only working routes, and by
//! its presence in JetStream, which everybody with a quorum sees. It is expelled only when both stop.
//! A round is the storing of this replica's presence and the reading of all that came before it.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::cluster::liveness::{ABSENCE, SILENCE};
use crate::cluster::wire::{Presence, Rank};
use crate::model::ReplicaId;

/// This replica expels another only after its own rounds have succeeded for `STEADY`, with no gap
/// over `LONGEST_GAP`. That gives the others time to store their presence after an election.
const STEADY: Duration = Duration::from_millis(3500);
const LONGEST_GAP: Duration = Duration::from_secs(3);

/// A newcomer does not wait for a replica whose presence has stayed the same for this long.
const DORMANT: Duration = Duration::from_millis(1500);

/// When two live replicas cannot reach each other, the lower in rank tries another NATS node first,
/// and then the higher does. If neither helps, the lower leaves the cluster.
const JUNIOR_MOVES: Duration = Duration::from_millis(1500);
const SENIOR_MOVES: Duration = Duration::from_millis(3500);
const JUNIOR_LEAVES: Duration = Duration::from_secs(6);

/// How long a presence says that a replica has gone. By then that one's own presence has expired.
const VERDICT_LIFE: Duration = Duration::from_secs(60);

/// How many departed replicas are remembered, so that their late frames are ignored.
const REMEMBERED: usize = 256;

/// What this replica does about a live one that it cannot reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remedy {
    /// It tries another NATS node.
    Move,
    /// It leaves the cluster, and tries to join again.
    Leave,
}

#[derive(Default)]
pub struct Roster {
    pub rank: Rank,
    others: HashMap<ReplicaId, Signs>,
    gone: VecDeque<ReplicaId>,
    /// Those that this replica declares gone, and since when.
    verdicts: Vec<(ReplicaId, Instant)>,
    /// When the last round that succeeded began, and the first of its unbroken series.
    rounds: Option<(Instant, Instant)>,
}

struct Signs {
    /// Both start as the moment at which it became known.
    heard: Instant,
    sighted: Instant,
    presence: Option<Presence>,
    /// It stored its presence after this.
    alive_at: Option<Instant>,
}

impl Roster {
    fn signs(&mut self, id: ReplicaId, now: Instant) -> Option<&mut Signs> {
        let is_alive = self.others.contains_key(&id) || !self.gone.contains(&id);
        let new = Signs { heard: now, sighted: now, presence: None, alive_at: None };
        is_alive.then(|| self.others.entry(id).or_insert(new))
    }

    /// Notes a heartbeat or a frame. Returns false if its sender has gone.
    pub fn hear(&mut self, id: ReplicaId, now: Instant) -> bool {
        self.signs(id, now).map(|signs| signs.heard = now).is_some()
    }

    /// Notes another replica's presence. Returns whether it is the first.
    pub fn sight(&mut self, presence: Presence, now: Instant) -> bool {
        let last_round = self.last_round();
        self.signs(presence.from, now).is_some_and(|signs| {
            signs.sighted = now;
            signs.alive_at = last_round;
            signs.presence.replace(presence).is_none()
        })
    }

    pub fn end_round(&mut self, began: Instant) {
        let series = self.rounds.filter(|&(last, _)| began - last <= LONGEST_GAP);
        self.rounds = Some((began, series.map_or(began, |(_, first)| first)));
    }

    fn last_round(&self) -> Option<Instant> {
        self.rounds.map(|(last, _)| last)
    }

    /// For how long its presence is known to have stayed the same.
    fn absence(&self, signs: &Signs) -> Duration {
        self.last_round()
            .map_or(Duration::ZERO, |last| last.saturating_duration_since(signs.sighted))
    }

    pub fn forget(&mut self, id: ReplicaId) {
        self.others.remove(&id);
        if !self.gone.contains(&id) {
            self.gone.push_front(id);
            self.gone.truncate(REMEMBERED);
        }
    }

    /// Forgets it, and tells everybody in the next presences.
    pub fn declare_gone(&mut self, id: ReplicaId, now: Instant) {
        self.forget(id);
        self.verdicts.push((id, now));
    }

    pub fn verdicts(&mut self, now: Instant) -> Vec<ReplicaId> {
        self.verdicts.retain(|&(_, since)| now - since < VERDICT_LIFE);
        self.verdicts.iter().map(|&(id, _)| id).collect()
    }

    /// Whether it has gone, given that it stored a presence before `since`. `None` until a later round.
    pub fn is_gone(&self, id: ReplicaId, since: Instant) -> Option<bool> {
        let is_known = self.others.contains_key(&id);
        (is_known || self.gone.contains(&id) || self.last_round() >= Some(since))
            .then_some(!is_known)
    }

    /// Those that are to be expelled. `echoed` is when the last heartbeat that came back was sent.
    pub fn silent(&self, echoed: Instant) -> Vec<ReplicaId> {
        let is_steady = self.rounds.is_some_and(|(last, first)| last - first >= STEADY);
        let is_silent = |signs: &Signs| {
            echoed.saturating_duration_since(signs.heard) >= SILENCE
                && self.absence(signs) >= ABSENCE
        };
        let silent = self.others.iter().filter(|(_, signs)| is_steady && is_silent(signs));
        silent.map(|(&id, _)| id).collect()
    }

    fn active(&self) -> impl Iterator<Item = (&Signs, &Presence)> {
        let active = self.others.values().filter(|signs| self.absence(signs) < DORMANT);
        active.filter_map(|signs| Some((signs, signs.presence.as_ref()?)))
    }

    /// The replicas that this one must be able to reach, and whether each is known to be alive.
    pub fn required(&self) -> impl Iterator<Item = (ReplicaId, bool)> {
        self.active()
            .filter(|(_, presence)| presence.rank.is_ready || presence.rank > self.rank)
            .map(|(signs, presence)| (presence.from, signs.alive_at.is_some()))
    }

    pub fn ready(&self) -> impl Iterator<Item = ReplicaId> {
        self.active().filter(|(_, presence)| presence.rank.is_ready).map(|(_, it)| it.from)
    }

    /// The presence of the highest replica, unless that is this one.
    pub fn senior(&self) -> Option<&Presence> {
        let presences = self.active().map(|(_, presence)| presence);
        presences.filter(|presence| presence.rank > self.rank).max_by_key(|presence| presence.rank)
    }

    /// What to do about a replica that has acknowledged nothing since `stalled`.
    pub fn remedy(&self, id: ReplicaId, stalled: Instant) -> Option<Remedy> {
        let Signs { presence, alive_at, .. } = self.others.get(&id)?;
        let rank = presence.as_ref()?.rank;
        let span = (*alive_at)?.checked_duration_since(stalled)?;
        match rank > self.rank {
            true if span >= JUNIOR_LEAVES => Some(Remedy::Leave),
            true => (span >= JUNIOR_MOVES).then_some(Remedy::Move),
            false => (rank.is_ready && span >= SENIOR_MOVES).then_some(Remedy::Move),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use super::*;
    use crate::cluster::liveness::HEARTBEAT;

    const OTHER: ReplicaId = ReplicaId(2);

    /// This replica joined at revision 10, and has just heard the other.
    struct Scene {
        roster: Roster,
        start: Instant,
        now: Instant,
    }

    impl Scene {
        fn new() -> Self {
            let rank = Rank { is_ready: true, joined: Reverse(10) };
            let now = Instant::now();
            let mut roster = Roster { rank, ..Roster::default() };
            roster.hear(OTHER, now);
            Self { roster, start: now, now }
        }

        /// Runs rounds for this many seconds. They see the other if it has a rank.
        fn run(&mut self, seconds: f64, other: Option<(bool, u64)>) -> &Roster {
            for _ in 0..Duration::from_secs_f64(seconds).div_duration_f64(HEARTBEAT) as usize {
                self.now += HEARTBEAT;
                if let Some((is_ready, joined)) = other {
                    let rank = Rank { is_ready, joined: Reverse(joined) };
                    self.roster.sight(
                        Presence {
                            from: OTHER,
                            release: Default::default(),
                            rank,
                            allowance: Default::default(),
                            gone: Default::default(),
                        },
                        self.now,
                    );
                }
                self.roster.end_round(self.now);
            }
            &self.roster
        }

        fn expels(&self) -> bool {
            self.roster.silent(self.now) == [OTHER]
        }
    }

    #[test]
    fn a_replica_is_expelled_only_once_both_its_heartbeats_and_its_presence_have_stopped() {
        let mut scene = Scene::new();
        scene.run(30.0, Some((true, 1)));
        assert!(!scene.expels());
        scene.run(30.0, None);
        scene.roster.hear(OTHER, scene.now);
        scene.run(4.5, None);
        assert!(!scene.expels());
        scene.run(0.5, None);
        assert!(scene.expels());
    }

    #[test]
    fn an_election_does_not_count_as_absence() {
        let mut scene = Scene::new();
        scene.run(10.0, Some((true, 1)));
        scene.now += Duration::from_secs(9);
        scene.run(3.5, None);
        assert!(!scene.expels());
        scene.run(0.5, None);
        assert!(scene.expels());
    }

    #[test]
    fn the_junior_gives_way_first() {
        let remedies = |other| {
            [1.5, 2.0, 4.0, 6.5].map(|seconds| {
                let mut scene = Scene::new();
                let stalled = scene.start;
                scene.run(seconds, other).remedy(OTHER, stalled)
            })
        };
        let moves = Some(Remedy::Move);
        let leaves = Some(Remedy::Leave);
        assert_eq!(remedies(Some((true, 1))), [None, moves, moves, leaves]);
        assert_eq!(remedies(Some((true, 20))), [None, None, moves, moves]);
        assert_eq!(remedies(Some((false, 1))), [None; 4]);
        assert_eq!(remedies(None), [None; 4]);
    }

    #[test]
    fn a_stranger_has_gone_once_a_later_round_has_not_seen_it() {
        let mut scene = Scene::new();
        let stranger = ReplicaId(3);
        let since = scene.now;
        assert_eq!(scene.roster.is_gone(stranger, since), None);
        let roster = scene.run(0.5, None);
        assert_eq!(
            [stranger, OTHER].map(|id| roster.is_gone(id, since)),
            [Some(true), Some(false)]
        );
    }

    #[test]
    fn a_replica_that_has_gone_does_not_come_back() {
        let mut scene = Scene::new();
        scene.roster.declare_gone(OTHER, scene.now);
        assert!(!scene.roster.hear(OTHER, scene.now));
        assert_eq!(scene.run(1.0, Some((true, 1))).ready().count(), 0);
        assert_eq!(scene.roster.verdicts(scene.now), [OTHER]);
        assert_eq!(scene.roster.verdicts(scene.now + VERDICT_LIFE), []);
    }
}
