//! The hooks that concern one client.

use super::Session;
use crate::actors::queue::Commit;
use crate::broker::send::add_to_groups;
use crate::hooks::{Hook, Script, Verdict};
use crate::model::{Destination, DropReason, Group, Message, Outcome, RecentHeaders, Refusal};
use crate::protocol::otlp;
use crate::runtime::slices::Slicer;

/// Where `on_send` sends a message. `None` if it drops it.
type Ruling = Result<Option<Destination>, Refusal>;

/// Messages that have been through `on_send`.
#[derive(Default)]
pub struct Screened {
    /// Those that go on.
    pub groups: Vec<Group>,
    /// The positions and outcomes of those that were dropped or refused.
    pub stopped: Vec<(usize, Outcome)>,
    /// For what the script itself sent.
    pub commits: Vec<Commit>,
}

impl Screened {
    pub fn append(&mut self, mut other: Self) {
        self.groups.append(&mut other.groups);
        self.stopped.append(&mut other.stopped);
        self.commits.append(&mut other.commits);
    }
}

/// Runs `on_send`, and refuses each message that is too large for a queue that would get it.
pub(super) async fn screen(
    session: &Session,
    to: Destination,
    mut messages: Vec<Message>,
    stop_at_refusal: bool,
) -> Screened {
    let (rulings, commits) = run_on_send(session, &to, &mut messages, stop_at_refusal).await;
    let access = &session.runtime().access;
    let safe_size = access.read().safe_body_size(&to);
    if rulings.is_empty() && messages.iter().all(|message| message.body.len() <= safe_size) {
        let groups = if messages.is_empty() { Vec::new() } else { vec![(to, messages)] };
        return Screened { groups, stopped: Vec::new(), commits };
    }

    let mut rulings = rulings.into_iter().peekable();
    let mut stopped = Vec::new();
    let mut going = Vec::new();
    let mut slicer = Slicer::default();
    for (at, message) in messages.into_iter().enumerate() {
        slicer.count(1).await;
        let ruling = rulings.next_if(|&(position, _)| position == at).map(|(_, ruling)| ruling);
        let is_safe = ruling.is_none() && message.body.len() <= safe_size;
        let refusal = match ruling.unwrap_or_else(|| Ok(Some(to.clone()))) {
            Ok(Some(to)) if !is_safe && access.read().is_too_large(&to, &message) => {
                Refusal::TooLarge
            }
            Ok(Some(to)) => {
                add_to_groups(&mut going, to, message);
                continue;
            }
            Ok(None) => {
                session.runtime().metrics.discard(session.front_end(), DropReason::Hook, 1);
                stopped.push((at, Outcome::Done));
                continue;
            }
            Err(refusal) => refusal,
        };
        stopped.push((at, Outcome::Refused(refusal)));
        if stop_at_refusal {
            break;
        }
    }
    Screened { groups: going, stopped, commits }
}

/// Lets `on_send` change the messages in place. Returns, by position, those that do not go on to `to`.
async fn run_on_send(
    session: &Session,
    to: &Destination,
    messages: &mut [Message],
    stop_at_refusal: bool,
) -> (Vec<(usize, Ruling)>, Vec<Commit>) {
    let mut rulings = Vec::new();
    let mut next = 0;
    if messages.is_empty() || !session.runtime().hooks.has(Hook::Send) {
        return (rulings, Vec::new());
    }
    // Headers that were shared take memory for each message once the script makes them differ.
    let who = session.who();
    let mut spare = session.runtime().limits.max_memory / 4;
    let originals = Vec::from_iter(messages.iter().map_while(|message| {
        message.headers().filter(|headers| !headers.attachment().is_empty()).cloned()
    }));
    let failure_queue = session.runtime().access.read().rules().hook_failure_queue.clone();
    let commits = session.broker.call_while(|script| {
        if session.runtime().is_overdue() {
            return false;
        }
        let mut bound_for = to.clone();
        let (last, mut verdict) =
            script.on_send(&mut bound_for, &mut messages[next..], session.conn(), &who, &mut spare);
        if let (Err(Refusal::HookFailed), Some(queue)) = (&verdict, &failure_queue) {
            bound_for = Destination::queue(queue.clone());
            verdict = Ok(Verdict::Accept);
        }
        let stops = stop_at_refusal && verdict.is_err();
        if verdict != Ok(Verdict::Accept) || bound_for != *to {
            rulings.push((
                next + last,
                verdict.map(|verdict| (verdict == Verdict::Accept).then_some(bound_for)),
            ));
        }
        next += last + 1;
        !stops && next < messages.len()
    });
    let commits = commits.await;
    let mut recent = RecentHeaders::default();
    let mut slicer = Slicer::default();
    for (message, before) in messages.iter_mut().zip(originals) {
        otlp::reconcile(message, &before, &mut recent);
        slicer.count(1 + before.size() / 64).await;
    }
    // A message that the script has not seen must not go on.
    rulings.extend((next..messages.len()).map(|at| (at, Err(Refusal::Draining))));
    (rulings, commits)
}

pub(super) async fn custom_command(
    session: &Session,
    word: &[u8],
    rest: &[u8],
    unknown: &'static str,
) -> Outcome {
    let mut answer = Ok(None);
    if session.runtime().hooks.has(Hook::Command) {
        let call = |script: &Script, ()| {
            answer = script.on_command(session.conn(), &session.who(), word, rest)
        };
        let _ = Commit::confirm_all(session.broker.call_for_each([()], call).await).await;
    }
    match answer {
        Ok(Some(text)) => Outcome::Text(text),
        Ok(None) => Outcome::Refused(Refusal::Malformed(unknown)),
        Err(refusal) => Outcome::Refused(refusal),
    }
}
