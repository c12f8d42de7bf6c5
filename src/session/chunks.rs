//! Sends that are acknowledged once they are stored, and otherwise get no answer.

use super::submit::{Refused, Retry, Storing};
use super::{Response, Session, explain};
use crate::broker::send::keyed::Recalled;
use crate::model::{Chunk, DropReason, Fingerprint, Outcome, Refusal};
use crate::runtime::workspace::UnpackPermit;

pub async fn store(session: &Session, chunk: Chunk) -> Response {
    let to = chunk.group.0.clone();
    let size = explain::Size::of(&chunk.group.1);
    match try_store(session, chunk).await {
        Ok((id, refused)) => {
            // The acknowledgement covers these too, so their sender will not repeat them.
            refused.iter().for_each(|(_, refusal)| discard(session, 1, refusal));
            Outcome::Text(id).into()
        }
        Err(refusal) => {
            report(session, &refusal, &explain::send(session, &to, size, &refusal).await);
            Response { ends_connection: true, ..Response::default() }
        }
    }
}

/// Counts and logs records whose sender will never know that they were refused.
pub fn discard(session: &Session, count: usize, refusal: &Refusal) {
    report(session, refusal, &refusal.to_string());
    session.runtime().metrics.discard(session.front_end(), DropReason::of(refusal), count);
}

fn report(session: &Session, refusal: &Refusal, cause: &str) {
    let metrics = &session.runtime().metrics;
    metrics.refuse(session.front_end(), refusal);
    metrics.refusal_log.write(session.front_end(), session.peer(), refusal.into(), cause);
}

async fn try_store(
    session: &Session,
    Chunk { group: (to, messages), id, digest }: Chunk,
) -> Result<(Box<str>, Refused), Refusal> {
    session.check_send(&to)?;
    let mut claim = None;
    if let Some(digest) = digest {
        match session.recall(&to, &[id.as_bytes(), &digest].concat(), Fingerprint(digest)).await? {
            Recalled::Answered(answer) => return Ok((answer, Refused::new())),
            Recalled::Claimed(claimed) => claim = Some(claimed),
        }
    }
    let answer = |_, _: &Refused| id.clone();
    let storing = Storing {
        headers: None,
        claim,
        permit: UnpackPermit::default(),
        retry: Retry::OnClose,
        answer: &answer,
    };
    session.store(to, messages, storing).await
}
