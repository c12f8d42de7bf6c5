//! Where the messages of a send go, and the publishing of the rooms' part.
//!
//! Routes are followed once for a batch. Only if one on the way has `where` or `split_by` are they
//! followed for each message, so a broker without those reads no field.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Reach;
use crate::actors::room::Publication;
use crate::broker::Broker;
use crate::broker::streams::packing;
use crate::model::access::Router;
use crate::model::queue::Demand;
use crate::model::{
    Destination, DropReason, Group, Kind, Message, Name, Refusal, SendMode, Spender,
    size_of_distinct,
};
use crate::runtime::slices::Slicer;

/// Reading this many bytes of a body counts as handling one more message.
const BYTES_FOR_AN_ITEM: usize = 256;

pub(super) struct Plan<'a> {
    /// For each group of the send, its destination and its legs.
    groups: Vec<(&'a Destination, Vec<Leg<'a>>)>,
    /// How many times a route has dropped a message.
    drops: usize,
    /// For each room that keeps its history: its stream, and its part of the send as packed blocks.
    streams: HashMap<Name, (Name, Vec<Message>)>,
}

/// Neighbours that go the same way.
struct Leg<'a> {
    targets: Arc<[Destination]>,
    messages: &'a [Message],
}

/// What one queue or stream gets of a send.
#[derive(Default)]
pub(super) struct Share<'a> {
    pub demand: Demand,
    runs: Vec<&'a [Message]>,
}

pub(super) type Shares<'a> = HashMap<&'a Name, Share<'a>>;

impl Share<'_> {
    pub async fn copies(&self, slicer: &mut Slicer) -> Vec<Message> {
        let mut copies = Vec::with_capacity(self.demand.total.messages);
        slicer.extend(&mut copies, self.runs.iter().copied().flatten().cloned()).await;
        copies
    }
}

impl Leg<'_> {
    fn names(&self, kind: Kind) -> impl Iterator<Item = &Name> {
        self.targets.iter().filter(move |target| target.kind == kind).map(|target| &target.name)
    }
}

impl<'a> Plan<'a> {
    /// Follows the routes, and checks that the rooms can take their part.
    pub async fn new(
        broker: &Broker,
        groups: &'a [Group],
        mode: SendMode,
    ) -> Result<Self, Refusal> {
        let mut plan = Self {
            groups: Vec::with_capacity(groups.len()),
            drops: 0,
            streams: HashMap::default(),
        };
        let mut fixed = HashMap::<&Destination, Option<Arc<[Destination]>>>::default();
        let mut published = 0;
        let mut slicer = Slicer::default();
        for (to, messages) in groups {
            slicer.count(1).await;
            let find = || broker.runtime.access.read().fixed_targets(to).map(Arc::from);
            let legs = match fixed.entry(to).or_insert_with(find).clone() {
                Some(targets) => vec![Leg { targets, messages }],
                None => plan.route_each(broker, to, messages, &mut slicer).await,
            };
            let for_rooms = legs.iter().filter(|leg| leg.names(Kind::Room).next().is_some());
            let for_rooms = for_rooms.flat_map(|leg| leg.messages);
            published += Publication::memory_size_of(for_rooms.clone().map(|it| &it.body))
                + size_of_distinct(for_rooms.filter_map(Message::headers));
            plan.groups.push((to, legs));
        }
        let spender = if mode == SendMode::Move { Spender::Mover } else { Spender::Sender };
        if published > broker.runtime.memory.available(spender) {
            broker.runtime.memory.check_available(published)?;
        }
        for to in fixed.keys().filter(|to| to.kind == Kind::Room) {
            broker.open_room(&to.name, published).await?;
        }
        if published > 0 && broker.runtime.has_streams() {
            plan.streams = plan.pack(broker, &mut slicer).await?;
        }
        Ok(plan)
    }

    async fn pack(
        &self,
        broker: &Broker,
        slicer: &mut Slicer,
    ) -> Result<HashMap<Name, (Name, Vec<Message>)>, Refusal> {
        let legs = self.groups.iter().flat_map(|(_, legs)| legs);
        let mut streams = HashMap::default();
        for (room, runs) in runs_by_room(legs, slicer).await {
            let retention = broker.runtime.access.read().rules().retention(room);
            if let Some(retention) = retention {
                let blocks = packing::pack(&broker.runtime, retention, &runs).await?;
                streams.insert(room.clone(), (room.to_stream(), blocks));
            }
        }
        Ok(streams)
    }

    /// Present if the send reaches exactly one stream.
    pub fn lone_stream(&self) -> Option<(&Name, &[Message])> {
        let (stream, blocks) = self.streams.values().next().filter(|_| self.streams.len() == 1)?;
        Some((stream, blocks))
    }

    /// Routes each message by what is in it.
    async fn route_each(
        &mut self,
        broker: &Broker,
        to: &Destination,
        messages: &'a [Message],
        slicer: &mut Slicer,
    ) -> Vec<Leg<'a>> {
        let mut legs = Vec::<Leg>::new();
        let mut ways = HashSet::<Arc<[Destination]>>::default();
        let mut router = Router::default();
        for (at, message) in messages.iter().enumerate() {
            router.route(&broker.runtime.access.read(), to, message);
            self.drops += router.drops;
            match legs.last_mut() {
                Some(leg) if *leg.targets == router.targets => {
                    leg.messages = &messages[at - leg.messages.len()..=at];
                }
                _ => {
                    let targets = ways.get(&router.targets[..]).cloned().unwrap_or_else(|| {
                        let new = Arc::from(&router.targets[..]);
                        ways.insert(Arc::clone(&new));
                        new
                    });
                    legs.push(Leg { targets, messages: &messages[at..=at] });
                }
            }
            slicer.count(1 + router.targets.len() + message.body.len() / BYTES_FOR_AN_ITEM).await;
        }
        legs
    }

    pub async fn shares(&self) -> Shares<'_> {
        let mut shares = Shares::default();
        let mut slicer = Slicer::default();
        for leg in self.groups.iter().flat_map(|(_, legs)| legs) {
            slicer.count(1).await;
            for queue in leg.names(Kind::Queue) {
                let share = shares.entry(queue).or_default();
                share.demand.add_after(share.runs.last().and_then(|run| run.last()), leg.messages);
                share.runs.push(leg.messages);
            }
        }
        for (stream, blocks) in self.streams.values() {
            shares.insert(stream, Share { demand: Demand::of(blocks), runs: vec![blocks] });
        }
        shares
    }

    /// Publishes in the rooms, and counts what has reached nobody. The others must have their shares.
    pub async fn finish(&self, broker: &Broker, reach: Option<&Reach>) -> Result<(), Refusal> {
        let metrics = &broker.runtime.metrics;
        metrics.drop_messages(DropReason::Filtered, self.drops);
        let mut slicer = Slicer::default();
        for (to, legs) in &self.groups {
            let subscribers = publish(broker, legs, &mut slicer).await?;
            let mut reached = 0;
            for leg in legs {
                slicer.count(1).await;
                let of_room =
                    |room| subscribers[room] + usize::from(self.streams.contains_key(room));
                reached = leg.names(Kind::Queue).count()
                    + leg.names(Kind::Room).map(of_room).sum::<usize>();
                if reached == 0 && !leg.targets.is_empty() {
                    metrics.drop_messages(DropReason::NoSubscriber, leg.messages.len());
                }
            }
            if let Some(reach) = reach {
                reach.lock().insert((*to).clone(), reached);
            }
        }
        Ok(())
    }
}

/// The messages that each room gets, in the order in which the rooms are reached.
async fn runs_by_room<'a>(
    legs: impl Iterator<Item = &'a Leg<'a>>,
    slicer: &mut Slicer,
) -> Vec<(&'a Name, Vec<&'a [Message]>)> {
    let mut rooms = Vec::new();
    let mut places = HashMap::default();
    for leg in legs {
        slicer.count(1).await;
        for room in leg.names(Kind::Room) {
            let place = *places.entry(room).or_insert_with(|| {
                rooms.push((room, Vec::new()));
                rooms.len() - 1
            });
            rooms[place].1.push(leg.messages);
        }
    }
    rooms
}

/// Gives each room one publication, and returns how many subscribers each has.
async fn publish<'a>(
    broker: &Broker,
    legs: &'a [Leg<'_>],
    slicer: &mut Slicer,
) -> Result<HashMap<&'a Name, usize>, Refusal> {
    let mut subscribers = HashMap::default();
    // The rooms that get all of the messages share one copy.
    let mut whole = None;
    for (room, runs) in runs_by_room(legs.iter(), slicer).await {
        let is_whole = runs.len() == legs.len();
        let publication = async || match whole.clone().filter(|_| is_whole) {
            Some(publication) => publication,
            None => {
                let publication = Publication::of(&runs, &broker.runtime).await;
                whole = is_whole.then(|| Arc::clone(&publication)).or(whole.take());
                publication
            }
        };
        let count = runs.iter().map(|run| run.len()).sum();
        subscribers.insert(room, broker.fan_out(room, count, publication).await?);
    }
    Ok(subscribers)
}
