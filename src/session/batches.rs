//! Sends in which each message has its own headers and its own result.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{Mutex, MutexGuard};

use super::{Refused, Retry, Session, Storing, source};
use crate::broker::send::keyed::{self, Recalled};
use crate::model::{
    Destination, Fingerprint, GroupId, KeyId, Message, MessageId, Refusal, SendMode,
};
use crate::runtime::clock::Clock;
use crate::runtime::workspace::UnpackPermit;

/// A message is accepted and dropped if one with the same key has come within the window.
pub struct Deduplication {
    pub key: KeyId,
    pub window: Duration,
}

/// Sends them in order, and waits until they are stored. A duplicate gets the id of its original.
pub async fn send(
    session: &Session,
    to: &Destination,
    mut entries: Vec<(Message, Option<Deduplication>)>,
) -> Result<Vec<Result<MessageId, Refusal>>, Refusal> {
    session.check_send(to)?;
    for (message, _) in entries.iter_mut().filter(|(message, _)| message.headers().is_some()) {
        message.set_headers(source::add_to(session, message.headers()));
    }
    if entries.iter().any(|(_, deduplication)| deduplication.is_some()) {
        // The lock is fair, so they take their turns in order, and then wait for their commits together.
        let turns = Mutex::new(());
        let held_back = RefCell::new(HashMap::<_, Refusal>::new());
        let in_turn = async |(message, deduplication): (Message, _)| {
            let turn = turns.lock().await;
            let group = message.headers().and_then(|it| it.get(GroupId::HEADER)).map(str::to_owned);
            // It would overtake an earlier one of its group, which its sender will send again.
            if let Some(refusal) = group.as_ref().and_then(|it| held_back.borrow().get(it).cloned())
            {
                return Err(refusal);
            }
            let result = send_one(session, to, message, deduplication, turn).await;
            let passing = result.clone().err().filter(Refusal::is_passing);
            held_back.borrow_mut().extend(group.zip(passing));
            result
        };
        return Ok(join_all(entries.into_iter().map(&in_turn)).await);
    }
    let mut messages = Vec::from_iter(entries.into_iter().map(|(message, _)| message));
    let first_id = Clock::new_id();
    source::stamp(session, &mut messages, first_id, None).await;
    let mut replies = session.send_each(to.clone(), messages, SendMode::Plain).await;
    session.confirm(&mut replies).await;
    let results = replies.outcomes().iter().zip(0..);
    Ok(results
        .map(|(outcome, at)| outcome.refusal().cloned().map_or(Ok(first_id.after(at)), Err))
        .collect())
}

async fn send_one(
    session: &Session,
    to: &Destination,
    message: Message,
    deduplication: Option<Deduplication>,
    turn: MutexGuard<'_, ()>,
) -> Result<MessageId, Refusal> {
    let id_in = |answer: &str| MessageId::parse(answer).ok_or(Refusal::Unknown);
    let mut claim = None;
    if let Some(Deduplication { key, window }) = deduplication {
        // The body does not matter.
        match keyed::recall(&session.broker, &to.name, key, Fingerprint([0; 16])).await? {
            Recalled::Answered(answer) => return id_in(&answer),
            Recalled::Claimed(mut first) => {
                first.window = first.window.min(window);
                first.turn = Some(turn);
                claim = Some(first);
            }
        }
    }
    let answer = |id: MessageId, _: &Refused| id.to_string().into();
    let storing = Storing {
        headers: None,
        claim,
        permit: UnpackPermit::default(),
        retry: Retry::Any,
        answer: &answer,
    };
    let (answer, mut refused) = session.store(to.clone(), vec![message], storing).await?;
    refused.pop().map_or_else(|| id_in(&answer), |(_, refusal)| Err(refusal))
}
