use std::time::Duration;

use super::*;
use crate::model::access::{Principal, TokenHash};
use crate::model::queue::Demand;
use crate::model::stream::{Backlog, Block, Extent, Lag, Order, Read, Stretch};
use crate::model::{
    Aim, Arrivals, Choice, Counts, Custody, Delivery, Digest, Entry, Fingerprint, Found, Headers,
    Hiding, History, LeaseId, LeaseState, Message, MessageId, MessageState, Nack, Period, Refusal,
    RunId, SendMode, Settlement, Visits, name,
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
        ready_since: Time(0),
        suspect: true,
        sent_by_on_drop: false,
    };
    message.set_id(ID);
    let base = Headers::new([("shared", "value")]);
    message.set_headers(Some(Headers::layer(&mut vec![("name", "value")], [5].into(), base)));
    message
}

fn every_op() -> VecDeque<Op> {
    let second = Duration::from_secs(1);
    let ids = vec![LeaseId::none(Time(5))];
    let sends = [
        SendMode::Plain,
        SendMode::Unique,
        SendMode::Blocking,
        SendMode::Stopping,
        SendMode::Move,
        SendMode::Counted,
    ]
    .map(|mode| Op::Send(Message::default(), mode));
    let settles = [
        Settlement::Ack,
        Settlement::Nack(Nack { delay: Some(second), error: Some("e".into()) }.into()),
        Settlement::Extend(second),
    ];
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
    let refusals = Refusal::counted().into_iter().take_while(|it| *it != Refusal::NoStream);
    others.into_iter().chain(delivered).chain(refusals.map(Outcome::Refused)).collect()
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
        Call::Listen(Topic::Room(name("r"))),
        Call::Publish {
            room: name("r"),
            bodies: vec![Body::from(&b"hi"[..])].into(),
            envelopes: Cow::Owned(Envelopes::of_run(ID, 1)),
            traces: traces.into(),
        },
        Call::CatchUp(9),
        Call::Adopt(Slot(7)),
        Call::Tail(Cow::Owned(TailRequest {
            id: 1,
            queue: name("q"),
            filter: TailFilter {
                contains: vec![2],
                headers: vec![("a".to_owned(), "b".to_owned())],
            },
        })),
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
        Answer::Declined,
        Answer::Sighted(vec![Sighting::Message(full_message()), Sighting::Missed(2)]),
        Answer::Key(Ok(Some(key))),
        Answer::Reached(2),
        Answer::Listed(vec![(name("q"), None)]),
    ];
    let others = [
        Note::Cancel(1),
        Note::Delivered(1, 2),
        Note::Rooms(vec![Topic::Room(name("r"))]),
        Note::Unlisten(Topic::Pattern(name("r*"))),
        Note::Ping,
        Note::Goodbye,
    ];
    let calls = calls.into_iter().map(|call| Note::Call(1, call));
    calls.chain(answers.map(|answer| Note::Answer(1, answer))).chain(others).collect()
}

fn calls_of_format_3() -> Vec<Call<'static>> {
    let second = Duration::from_secs(1);
    let ops = VecDeque::from([
        Op::Settle(Vec::new(), Settlement::Postpone(second)),
        Op::Settle(Vec::new(), Settlement::GiveUp(Some("e".into()))),
        Op::PeekHidden(Hiding::Leased, 1),
        Op::Arrivals,
        Op::Seek(2),
    ]);
    let read = Read {
        cursor: 1,
        order: Order::Newest,
        times: Time(2)..Time(3),
        weight: 4,
        hold: Some((name("q"), 5)),
        awaits_appends: true,
    };
    let of_streams = [
        StreamRequest::Read(read),
        StreamRequest::Watch(Extent { first: 1, next: 2 }),
        StreamRequest::Describe,
        StreamRequest::Delete(3),
    ];
    let moving = Move { who: Principal::God, from: name("q"), to: Some(name("t")), most: 1 };
    let search = |aim| Search {
        queue: name("q"),
        states: MessageState::ALL.into(),
        choice: Choice { ids: vec![ID], filter: Some("a=b".to_owned()) },
        aim,
    };
    let aims = [Aim::Show { after: (1, Time(2)), most: 3 }, Aim::Purge, Aim::Move(moving.clone())];
    let tail = TailRequest { id: 1, queue: name("q"), filter: TailFilter::default() };
    let overview = OverviewOptions {
        limit: 2,
        contains: "c".to_owned(),
        history: true,
        queue: Some("q".to_owned()),
        replicas: false,
    };
    let mut calls = vec![
        Call::Run { queue: name("q"), ops: Cow::Owned(ops), sender: Some(FrontEnd::Sqs) },
        Call::Move(Cow::Owned(moving)),
        Call::TailWhere(Cow::Owned(tail), "a=b".into()),
        Call::ListStreams,
        Call::GiveWay(1),
        Call::Overview(Some(Principal::God), overview),
    ];
    calls.extend(of_streams.map(|request| Call::Stream(name("r"), request)));
    calls.extend(aims.map(|aim| Call::Search(Cow::Owned(search(aim)))));
    calls
}

fn answers_of_format_3() -> Vec<Answer<'static>> {
    let extent = Extent { first: 1, next: 2 };
    let block = Block {
        id: RunId(1),
        first: 2,
        appended: Time(3),
        times: Period { first: Time(4), last: Time(5) },
        count: 6,
        size: 7,
        weight: 8,
        is_loose: true,
    };
    let stretch = Stretch {
        extent,
        blocks: vec![(block, Some(b"bytes"[..].into()))],
        cursor: 3,
        backlog: Backlog { since: Time(4), weight: 5, is_pressing: true },
    };
    let readers = vec![Lag { reader: name("q"), messages: 7, bytes: 8 }];
    let status = Status { extent, size: 3, spare: 4, limit: 5, oldest: Some(Time(6)), readers };
    let entry = Entry { arrived: Time(3), message: full_message() };
    let copy = Delivery { entry, custody: Custody::Peeked };
    let report = || MoveReport { moved: 1, homeless: 2, refusal: Some(Refusal::Upgrading) };
    let findings = Findings {
        shown: vec![Found { place: (1, Time(2)), state: MessageState::Delayed, copy }],
        has_more: true,
        purged: 4,
        moves: report(),
    };
    let arrivals = Arrivals { oldest: Time(1), latest: Time(2), now: Time(3) };
    vec![
        Answer::Ran { outcomes: vec![Outcome::Arrivals(arrivals)].into(), left: 0, blocked: false },
        Answer::Report(report()),
        Answer::Stream(Ok(StreamAnswer::Stretch(stretch))),
        Answer::Stream(Ok(StreamAnswer::Status(status.clone()))),
        Answer::Stream(Ok(StreamAnswer::Deleted(1))),
        Answer::Stream(Ok(StreamAnswer::Changed)),
        Answer::Stream(Err(Refusal::NoStream)),
        Answer::Streams(vec![(name("r"), status)]),
        Answer::Freed(1),
        Answer::Findings(Ok(findings)),
        Answer::Overview("{}".to_owned()),
    ]
}

fn notes_of_format_3() -> Vec<Note<'static>> {
    let calls = calls_of_format_3().into_iter().map(|call| Note::Call(1, call));
    calls.chain(answers_of_format_3().into_iter().map(|answer| Note::Answer(1, answer))).collect()
}

fn heartbeat(format: u32) -> Heartbeat {
    Heartbeat {
        from: ReplicaId(1),
        sent: Time(2),
        slots: vec![Slot(255)],
        format,
        damaged: Vec::new(),
    }
}

#[test]
fn the_bytes_are_those_of_format_2() {
    let presence = Presence {
        from: ReplicaId(1),
        release: "0.1.0".to_owned(),
        rank: Rank { is_ready: true, joined: Reverse(2) },
        allowance: Some(3),
        gone: vec![ReplicaId(4)],
    };
    let sample = (Heartbeat { damaged: vec![Slot(6)], ..heartbeat(2) }, presence, every_note());
    let pinned = const_hex::decode(include_str!("format-2.hex").replace('\n', "")).unwrap();
    assert_eq!(const_hex::encode(encode(&sample)), const_hex::encode(&pinned));
    assert_eq!(decode(&pinned), Some(sample));
}

#[test]
fn the_bytes_are_those_of_format_3() {
    let pinned = const_hex::decode(include_str!("format-3.hex").replace('\n', "")).unwrap();
    assert_eq!(const_hex::encode(encode(&notes_of_format_3())), const_hex::encode(&pinned));
    assert_eq!(decode(&pinned), Some(notes_of_format_3()));
}

#[test]
fn a_heartbeat_of_format_1_is_recognized() {
    let pinned = const_hex::decode(include_str!("format-1.hex").replace('\n', "")).unwrap();
    let (_, notes) = crate::storage::decode::<(ReplicaId, Time, Vec<Slot>)>(&pinned).unwrap();
    assert_eq!(Heartbeat::decode(&pinned[..pinned.len() - notes.len()]), Some(heartbeat(1)));
    assert_eq!(Heartbeat::decode(&encode(&heartbeat(2))), Some(heartbeat(2)));
}

#[test]
fn the_head_of_a_call_or_an_answer_can_be_read_alone() {
    for note in every_note() {
        let head = match note {
            Note::Call(id, _) => Some(NoteHead::Call(id)),
            Note::Answer(id, _) => Some(NoteHead::Answer(id)),
            _ => None,
        };
        assert_eq!(decode(&encode(&note)), head);
    }
}
