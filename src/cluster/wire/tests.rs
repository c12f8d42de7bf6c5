use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::model::access::TokenHash;
use crate::model::queue::Demand;
use crate::model::{
    Custody, Delivery, Digest, Entry, Fingerprint, Headers, History, LeaseId, LeaseState, Message,
    MessageId, Refusal, SendMode, Settlement, Visits, name,
};

const ID: MessageId = MessageId { time: Time(3), scope: 4 };

fn full_message() -> Message {
    let mut message = Message::new(&b"body"[..]);
    message.priority = 7;
    message.set_timeout_secs(0);
    message.set_visits(Visits::AtLeast(3));
    message.set_reply_to(Some(name("back")));
    message.set_delay(Duration::from_secs(2));
    message.set_trace(Trace { trace_id: [1; 16], span_id: [2; 8] });
    *message.history_mut() = History {
        attempts: 2,
        lease: LeaseId::none(Time(4)),
        lease_state: LeaseState::Lapsed,
        not_before: Time(9),
        suspect: true,
        salvaged: false,
    };
    message.set_id(ID);
    message.set_headers(Headers::new([("name", "value")]));
    message
}

fn every_op() -> VecDeque<Op> {
    let (second, ids) = (Duration::from_secs(1), vec![LeaseId::none(Time(5))]);
    let sends =
        [SendMode::Plain, SendMode::Unique, SendMode::Blocking, SendMode::Stopping, SendMode::Move]
            .map(|mode| Op::Send(Message::default(), mode));
    let settles = [Settlement::Ack, Settlement::Nack(second), Settlement::Extend(second)];
    let others = [
        Op::Fetch(Fetch::Take, second),
        Op::Gather(Fetch::Read, 2),
        Op::GatherMore(Fetch::Lease(second), 3),
        Op::Peek(4),
        Op::Has(Digest([6; 32])),
        Op::Count,
        Op::Purge,
        Op::SendAll(vec![full_message(); 2], SendMode::Plain, Some(8)),
        Op::Reserve(8, Demand::of(&[full_message()]).into(), SendMode::Move),
    ];
    sends.into_iter().chain(settles.map(|how| Op::Settle(ids.clone(), how))).chain(others).collect()
}

fn every_outcome() -> Vec<Outcome> {
    let delivered =
        [Custody::Removed, Custody::Visited, Custody::Leased, Custody::Peeked].map(|custody| {
            Delivery { entry: Entry { arrived: Time(5), message: Message::default() }, custody }
                .into()
        });
    let counts = Counts { depth: 1, leased: 2, delayed: 3, bytes: 4 };
    let others = [
        Outcome::Done,
        Outcome::Empty,
        Outcome::Has(true),
        Outcome::Counts(counts),
        Outcome::Affected(2),
    ];
    others
        .into_iter()
        .chain(delivered)
        .chain(Refusal::counted().into_iter().map(Outcome::Refused))
        .collect()
}

fn every_note() -> Vec<Note<'static>> {
    let who = Principal::Client { user: Some(name("u")), token: Some(TokenHash([3; 32])) };
    let traces = vec![(0, Trace { trace_id: [1; 16], span_id: [2; 8] })];
    let key = Key {
        id: KeyId([1; 16]),
        fingerprint: Fingerprint([2; 16]),
        expires: Time(3),
        first_id: ID,
        answer: Some("{}".into()),
    };
    let calls = [
        Call::Run { queue: name("q"), ops: Cow::Owned(every_op()), sender: Some(FrontEnd::Hook) },
        Call::Wait { queue: name("q"), fetch: Fetch::Read },
        Call::Listen(name("r")),
        Call::Publish {
            room: name("r"),
            bodies: vec![Body::from(&b"hi"[..])].into(),
            envelopes: Cow::Owned(Envelopes::of_run(ID, 1)),
            traces: traces.into(),
        },
        Call::CatchUp(9),
        Call::Key(Cow::Owned(KeyRequest {
            queue: name("q"),
            id: key.id,
            store: Some((key.clone(), Duration::from_secs(1))),
            messages: vec![Message::default()],
            reservation: Some(8),
            sender: Some(FrontEnd::Http),
        })),
        Call::List(Cow::Owned(Listing {
            who,
            after: "a".to_owned(),
            prefix: "p".to_owned(),
            limit: 5,
        })),
    ];
    let answers = [
        Answer::Done,
        Answer::Ran { outcomes: every_outcome().into(), left: 1, blocked: true },
        Answer::Moved,
        Answer::Key(Ok(Some(key))),
        Answer::Reached(2),
        Answer::Listed(vec![(name("q"), None)]),
    ];
    let others = [
        Note::Cancel(1),
        Note::Delivered(1, 2),
        Note::Rooms(vec![name("r")]),
        Note::Unlisten(name("r")),
        Note::Ping,
        Note::Reset,
        Note::Goodbye,
    ];
    let calls = calls.into_iter().map(|call| Note::Call(1, call));
    calls.chain(answers.map(|answer| Note::Answer(1, answer))).chain(others).collect()
}

fn heartbeat(format: u32) -> Heartbeat {
    Heartbeat { from: ReplicaId(1), sent: Time(2), slots: vec![Slot(255)], format }
}

#[test]
fn the_bytes_are_those_of_format_2() {
    let sample = (heartbeat(2), every_note());
    let pinned = hex::decode(include_str!("format-2.hex").replace('\n', "")).unwrap();
    assert_eq!(hex::encode(encode(&sample)), hex::encode(&pinned));
    assert_eq!(decode(&pinned), Some(sample));
}

#[test]
fn a_heartbeat_of_format_1_is_recognized() {
    let pinned = hex::decode(include_str!("format-1.hex").replace('\n', "")).unwrap();
    let (_, notes) = crate::storage::decode::<(ReplicaId, Time, Vec<Slot>)>(&pinned).unwrap();
    assert_eq!(Heartbeat::decode(&pinned[..pinned.len() - notes.len()]), Some(heartbeat(1)));
    assert_eq!(Heartbeat::decode(&encode(&heartbeat(2))), Some(heartbeat(2)));
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    /// A note arrives whole or not at all, and no loss goes unnoticed once a later frame has come.
    #[test]
    fn lost_frames_are_noticed(
        notes in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..20), 1..8),
        dropped in prop::collection::hash_set(0..24u64, 0..3),
    ) {
        let (mut reassembly, mut number, mut is_missing) = (Reassembly::default(), 0, false);
        for note in notes {
            let (first, mut received) = (number, None);
            for frame in frames(ReplicaId(1), first, &note, 6) {
                if dropped.contains(&number) {
                    is_missing = true;
                } else {
                    let Received { lost, note } = reassembly.add(&Frame::parse(&frame).unwrap(), 20);
                    prop_assert_eq!(lost, std::mem::take(&mut is_missing));
                    received = note.map(Cow::into_owned);
                }
                number += 1;
            }
            let is_whole = !(first..number).any(|number| dropped.contains(&number));
            prop_assert_eq!(received, is_whole.then_some(note));
        }
    }
}

#[test]
fn a_note_that_is_too_long_counts_as_lost_once() {
    let mut reassembly = Reassembly::default();
    let mut add = |frame: Vec<u8>| {
        let received = reassembly.add(&Frame::parse(&frame).unwrap(), 3);
        (received.lost, received.note.is_some())
    };
    let results: Vec<_> = frames(ReplicaId(1), 0, &[0; 6], 2).map(&mut add).collect();
    assert_eq!(results, [(false, false), (true, false), (false, false)]);
}
