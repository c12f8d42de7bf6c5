//! The steps of every send: it is stamped, screened by `on_send`, traced, and handed to the broker.

use super::hooks::Screened;
use super::{Session, hooks, source};
use crate::actors::queue::{Commit, Replies};
use crate::broker::send::keyed::Claim;
use crate::broker::send::{self, SendPolicy, keyed};
use crate::model::{Group, Headers, MessageId, Outcome, Refusal};
use crate::runtime::clock::Clock;
use crate::runtime::slices::Slicer;
use crate::runtime::workspace::UnpackPermit;
use crate::telemetry::traces::{SendSpan, Subject};

/// The positions of the messages that were refused on their own, with the reasons.
pub type Refused = Vec<(usize, Refusal)>;

/// What succeeds or fails together.
#[expect(
    clippy::large_enum_variant,
    reason = "it is only an argument, and a box would cost each request"
)]
enum Unit<'a> {
    Each,
    /// All the messages. One that is refused refuses the others.
    All,
    /// Those that `on_send` lets through, and the send waits until they are stored.
    Stored(Storing<'a>),
}

pub struct Storing<'a> {
    /// The sender's own, which have been checked.
    pub headers: Option<Headers>,
    pub claim: Option<Claim<'a>>,
    /// Covers the memory of the messages until they are stored.
    pub permit: UnpackPermit,
    pub retry: Retry,
    /// Words what the sender is told, given the first message's id.
    pub answer: &'a dyn Fn(MessageId, &Refused) -> Box<str>,
}

/// What a sender does about a refusal that may pass.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    /// It can send single messages again.
    Any,
    /// It can only send all again, and some senders never do. So the broker waits briefly for capacity,
    /// and a script that fails on one message refuses all.
    Whole,
    /// It sends all again only if its connection ends, and waits for as long as that lasts.
    OnClose,
}

impl Unit<'_> {
    /// Whether this refusal of one message refuses the others.
    fn fails_with(&self, refusal: &Refusal) -> bool {
        match self {
            Self::Each => false,
            Self::All => true,
            Self::Stored(storing) => {
                storing.retry != Retry::Any
                    && matches!(refusal, Refusal::HookFailed | Refusal::Draining)
            }
        }
    }
}

struct Submitted {
    /// One outcome for each message that went on, or else one for them all.
    replies: Replies,
    /// The positions and outcomes of those that were dropped or refused before that.
    stopped: Vec<(usize, Outcome)>,
    /// What the script sent must be stored too, but its failure is not the client's.
    script_commits: Vec<Commit>,
}

/// Gives one outcome for each message.
pub async fn each(session: &Session, group: Group, policy: SendPolicy<'_>) -> Replies {
    let Submitted { mut replies, mut stopped, script_commits } =
        submit(session, [group], policy, Unit::Each).await;
    if policy.stops_at_refusal && replies.refusal().is_some() {
        // A refusal by the script that comes later is never heard.
        stopped.pop_if(|(_, outcome)| outcome.refusal().is_some());
    }
    replies.interleave(stopped);
    replies.push(Outcome::Done, 0, script_commits);
    replies
}

/// Sends all or none. The replies have `answers` outcomes.
pub async fn all(
    session: &Session,
    groups: Vec<Group>,
    policy: SendPolicy<'_>,
    answers: usize,
) -> Result<Replies, Refusal> {
    let mut submitted = submit(session, groups, policy, Unit::All).await;
    if let Some(refusal) = submitted.replies.refusal() {
        return Err(refusal.clone());
    }
    let mut replies = Replies::default();
    replies.push(Outcome::Done, 0, submitted.script_commits);
    replies.push(Outcome::Done, answers, submitted.replies.take_commits());
    Ok(replies)
}

/// Returns the answer, once the messages are stored.
pub async fn stored(
    session: &Session,
    group: Group,
    policy: SendPolicy<'_>,
    storing: Storing<'_>,
) -> Result<(Box<str>, Refused), Refusal> {
    let submitted = submit(session, [group], policy, Unit::Stored(storing)).await;
    let _ = Commit::confirm_all(submitted.script_commits).await;
    match submitted.replies.outcomes() {
        [Outcome::Text(answer)] => Ok((answer.clone(), refusals(submitted.stopped))),
        _ => Err(submitted.replies.refusal().cloned().unwrap_or(Refusal::Unknown)),
    }
}

async fn submit(
    session: &Session,
    groups: impl IntoIterator<Item = Group>,
    policy: SendPolicy<'_>,
    unit: Unit<'_>,
) -> Submitted {
    let storing = if let Unit::Stored(storing) = &unit { Some(storing) } else { None };
    // An answer may name the first id, so such a send is stamped even if it gets no headers.
    let first_id = storing.map(|it| it.claim.as_ref().map_or_else(Clock::new_id, Claim::first_id));
    let stops_at_refusal = policy.stops_at_refusal || matches!(unit, Unit::All);
    let mut screened = Screened::default();
    let mut fatal = None;
    for (to, mut messages) in groups {
        if let Some(first) = first_id.or_else(|| session.records_source.then(Clock::new_id)) {
            source::stamp(
                session,
                &mut messages,
                first,
                storing.and_then(|it| it.headers.as_ref()),
            )
            .await;
        }
        let next = hooks::screen(session, to, messages, stops_at_refusal).await;
        let mut refusals = next.stopped.iter().filter_map(|(_, outcome)| outcome.refusal());
        fatal = refusals.find(|refusal| unit.fails_with(refusal)).cloned();
        screened.append(next);
        if fatal.is_some() {
            break;
        }
    }
    let Screened { mut groups, stopped, commits: script_commits } = screened;
    let spans = start_spans(session, &mut groups).await;
    let is_each = matches!(unit, Unit::Each);
    let mut replies = Replies::default();
    match (fatal, unit) {
        (Some(refusal), _) => replies = Outcome::Refused(refusal).into(),
        (_, Unit::Each) => replies = send::each(&session.broker, groups, policy).await,
        (_, Unit::All) => match send::all(&session.broker, groups, policy).await {
            Ok(commits) => replies.push(Outcome::Done, 1, commits),
            Err(refusal) => replies = Outcome::Refused(refusal).into(),
        },
        (_, Unit::Stored(storing)) => {
            let stored =
                store(session, groups, policy, storing, first_id.unwrap_or_default(), &stopped);
            replies = stored.await.map_or_else(Outcome::Refused, Outcome::Text).into();
        }
    }
    let mut slicer = Slicer::default();
    for (at, span) in spans {
        if let Some(Outcome::Refused(refusal)) =
            replies.outcomes().get(if is_each { at } else { 0 })
        {
            span.fail(refusal.into());
        }
        slicer.count(1).await;
    }
    Submitted { replies, stopped, script_commits }
}

async fn store(
    session: &Session,
    groups: Vec<Group>,
    policy: SendPolicy<'_>,
    Storing { claim, mut permit, answer, .. }: Storing<'_>,
    first_id: MessageId,
    stopped: &[(usize, Outcome)],
) -> Result<Box<str>, Refusal> {
    let refused = refusals(stopped.iter().cloned());
    let answer = |id| answer(id, &refused);
    // A send of which nothing is accepted does not use up its key.
    if let Some(claim) = claim.filter(|_| !groups.is_empty() || refused.len() < stopped.len()) {
        return Box::pin(keyed::store(
            &session.broker,
            claim,
            groups,
            policy,
            &mut permit,
            &answer,
        ))
        .await;
    }
    let sending = send::all(&session.broker, groups, policy);
    // On a single node the queues reserve memory for the messages at once, so moving to the main
    // budget would count them twice. It is done only where the send can wait.
    let commits = match session.is_in_cluster() || policy.backpressure.is_some() {
        true => permit.move_to_main_budget_if_slow(sending).await?,
        false => sending.await?,
    };
    if !commits.is_empty() {
        permit.move_to_main_budget();
        permit.move_to_main_budget_if_slow(Commit::confirm_all(commits)).await?;
    }
    Ok(answer(first_id))
}

/// Starts the traces of the sampled messages. Returns their spans, by position.
async fn start_spans(session: &Session, groups: &mut [Group]) -> Vec<(usize, SendSpan)> {
    let Some(sampler) = session.runtime().sampler else { return Vec::new() };
    let parent = session.parent.borrow().clone();
    let mut spans = Vec::new();
    let verdict = parent.as_ref().map(|parent| parent.is_sampled_by(sampler));
    let is_sampled = || verdict.unwrap_or_else(|| sampler.samples_root());
    let messages = groups
        .iter_mut()
        .flat_map(|(to, messages)| messages.iter_mut().map(|message| (&*to, message)));
    let sampled = messages.enumerate().filter(|_| is_sampled()).map(|(at, (to, message))| {
        let subject = Subject {
            kind: to.kind,
            name: to.name.public(),
            size: message.body.len(),
            headers: None,
        };
        let span = SendSpan::start(subject, session.front_end(), parent.clone());
        message.set_trace(span.trace());
        (at, span)
    });
    Slicer::default().extend(&mut spans, sampled).await;
    spans
}

pub fn refusals(outcomes: impl IntoIterator<Item = (usize, Outcome)>) -> Refused {
    outcomes
        .into_iter()
        .filter_map(|(at, outcome)| Some((at, outcome.refusal()?.clone())))
        .collect()
}
