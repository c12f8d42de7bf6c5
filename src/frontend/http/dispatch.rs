//! From a route to its handler.

use std::rc::Rc;

use hyper::StatusCode;
use percent_encoding::percent_decode_str;

use super::client::HttpClient;
use super::error::Error;
use super::intake::{Batch, Loki, Otlp, Restore, Single, ingest};
use super::payload::Payload;
use super::request::ApiRequest;
use super::routes::{Action, OPENAPI};
use super::{fields, histogram, overview, policies, queues, searches, sqs, streams, subscriptions};
use crate::model::access::Right;
use crate::model::{Destination, Kind, Name, Refusal};
use crate::session::explain;

/// A request's path, and the parts of it that its route leaves open.
pub struct Target<'a> {
    pub path: &'a str,
    pub name: &'a str,
    pub id: &'a str,
}

pub async fn dispatch(
    client: &Rc<HttpClient>,
    action: Action,
    Target { path, name, id }: Target<'_>,
    mut request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    let name =
        || Name::parse(&percent_decode_str(name).collect::<Vec<_>>()).map_err(Error::bad_request);
    let destination = |kind: Option<Kind>| match kind {
        Some(kind) => name().map(|name| Destination { kind, name }),
        None => Ok(client.api.to.clone()),
    };
    // Ignoring an option would have `DELETE …/policy?key=ttl` remove all of it.
    if matches!(
        action,
        Action::Counts
            | Action::Details
            | Action::Ack
            | Action::ShowOne
            | Action::PurgeOne
            | Action::ShowPolicy
            | Action::UpdatePolicy
            | Action::RemovePolicy
            | Action::DescribeStream
    ) && !request.query.is_empty()
    {
        return Err(Error::bad_request("this request takes no options"));
    }
    if matches!(
        action,
        Action::List
            | Action::Peek
            | Action::Purge
            | Action::Move
            | Action::Subscribe
            | Action::Tail
            | Action::ListStreams
            | Action::ReadStream
            | Action::Histogram
            | Action::DeleteHistory
            | Action::Seek
            | Action::PurgeOne
            | Action::RemovePolicy
    ) {
        Box::pin(fields::read(client, request.reborrow(), &[])).await?;
    }
    // All but a worker's requests are boxed, so that they do not swell the future of those.
    let result = match action {
        Action::Overview => Box::pin(overview::of_broker(client, &request)).await,
        Action::Details => Box::pin(overview::of_queue(client, name()?)).await,
        Action::Move => Box::pin(searches::move_messages(client, name()?, &request)).await,
        Action::Health => Ok(probe(client.runtime.health().await)),
        Action::Readiness => Ok(probe(client.runtime.readiness())),
        Action::Describe => Ok(Payload::whole(OPENAPI.into(), Vec::new())),
        Action::List => Box::pin(queues::list(client, &request)).await,
        Action::Counts => Box::pin(queues::counts(client, name()?)).await,
        Action::Peek => Box::pin(searches::peek(client, name()?, &request)).await,
        Action::Purge => Box::pin(searches::purge(client, name()?, &request)).await,
        Action::ShowOne => Box::pin(searches::show_one(client, name()?, id)).await,
        Action::PurgeOne => Box::pin(searches::purge_one(client, name()?, id)).await,
        Action::ShowPolicy => policies::show(client, &name()?),
        Action::UpdatePolicy => Box::pin(policies::update(client, name()?, request)).await,
        Action::RemovePolicy => Box::pin(policies::remove(client, name()?)).await,
        Action::Send(kind) => {
            ingest::<Single>(client, Destination { kind, name: name()? }, request).await
        }
        Action::Batch(kind) => {
            Box::pin(ingest::<Batch>(client, Destination { kind, name: name()? }, request)).await
        }
        Action::Take => queues::take(client, name()?, request).await,
        Action::Ack => queues::ack(client, name()?, request).await,
        Action::Nack => Box::pin(queues::nack(client, name()?, request)).await,
        Action::Extend => Box::pin(queues::extend(client, name()?, request)).await,
        Action::Query => Box::pin(queues::query(client, name()?, request)).await,
        Action::Subscribe => Box::pin(subscriptions::subscribe(client, name()?, &request)).await,
        Action::Tail => Box::pin(subscriptions::tail(client, name()?, &request)).await,
        Action::ListStreams => Box::pin(streams::list(client, &request)).await,
        Action::DescribeStream => Box::pin(streams::describe(client, name()?)).await,
        Action::ReadStream => Box::pin(streams::read(client, name()?, &request)).await,
        Action::Histogram => Box::pin(histogram::count(client, name()?, &request)).await,
        Action::DeleteHistory => Box::pin(streams::delete(client, name()?, &request)).await,
        Action::Seek => Box::pin(streams::seek(client, name()?, &request)).await,
        Action::Restore(kind) => {
            Box::pin(restore(client, Destination { kind, name: name()? }, request)).await
        }
        Action::Otlp(kind) => Box::pin(ingest::<Otlp>(client, destination(kind)?, request)).await,
        Action::Sqs => return Box::pin(sqs::serve(client, path, request)).await,
        Action::Loki(kind) => Box::pin(ingest::<Loki>(client, destination(kind)?, request)).await,
    };
    let Err(Error::Refused(Refusal::Permission, None)) = result else { return result };
    let needed = match action.right() {
        Some((right, kind)) => Some((right, destination(Some(kind))?)),
        None => matches!(action, Action::Otlp(_) | Action::Loki(_))
            .then(|| (Right::Send, client.api.to.clone())),
    };
    let missing =
        needed.filter(|(right, on)| client.session.check(*right, on.kind, &on.name).is_err());
    let cause = missing.map(|(right, on)| explain::missing_right(&client.session, right, &on));
    Err(Error::Refused(Refusal::Permission, cause))
}

/// It sets the broker's own headers, so it needs more than the right to send.
async fn restore(
    client: &HttpClient,
    to: Destination,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    if client.session.check(Right::Admin, to.kind, &to.name).is_err() || to.is_reply_address() {
        let cause = explain::missing_right(&client.session, Right::Admin, &to);
        return Err(Error::Refused(Refusal::Permission, Some(cause)));
    }
    // Its messages may have groups.
    client.session.check_upgraded()?;
    ingest::<Restore>(client, to, request).await
}

fn probe(answer: Result<&'static str, String>) -> Payload {
    const TEXT: &str = "text/plain; charset=utf-8";
    answer.map_or_else(
        |cause| Payload::typed(TEXT, cause).with_status(StatusCode::SERVICE_UNAVAILABLE),
        |text| Payload::typed(TEXT, text),
    )
}
