//! From a request to its handler.

use std::rc::Rc;

use futures_util::future::poll_immediate;
use hyper::body::{Body, Incoming};
use hyper::{HeaderMap, Method, Request, Response, StatusCode, header};
use percent_encoding::percent_decode_str;
use tokio::task::JoinError;

use super::client::HttpClient;
use super::error::Error;
use super::intake::{Batch, Loki, Otlp, Restore, Single, ingest, otlp};
use super::payload::Payload;
use super::request::ApiRequest;
use super::{
    body, fields, guard, histogram, overview, policies, queues, response, searches, sqs, streams,
    subscriptions,
};
use crate::frontend::console;
use crate::model::access::Right;
use crate::model::{Destination, FrontEnd, Kind, Name, Refusal};
use crate::protocol::sqs::ACCOUNT_PATH;
use crate::session::explain;
use crate::telemetry::HttpRefusal;
use crate::telemetry::traces::Parent;

const OPENAPI: &str = include_str!("openapi.json");

const LOKI_PUSH: &str = "/loki/api/v1/push";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Health,
    Readiness,
    Describe,
    Overview,
    Details,
    Move,
    List,
    Counts,
    Peek,
    Purge,
    ShowOne,
    PurgeOne,
    ShowPolicy,
    UpdatePolicy,
    RemovePolicy,
    Send(Kind),
    Batch(Kind),
    Take,
    Ack,
    Nack,
    Extend,
    Query,
    Subscribe,
    Tail,
    ListStreams,
    DescribeStream,
    ReadStream,
    Histogram,
    DeleteHistory,
    Seek,
    Restore(Kind),
    /// For the queue or room in the path, or else for the listener's.
    Otlp(Option<Kind>),
    Loki(Option<Kind>),
    Sqs,
}

impl Action {
    /// The right that it needs on the queue or room in its path.
    fn right(self) -> Option<(Right, Kind)> {
        Some(match self {
            Self::Health
            | Self::Readiness
            | Self::Describe
            | Self::Overview
            | Self::List
            | Self::ListStreams
            | Self::Sqs => {
                return None;
            }
            Self::Send(kind) | Self::Batch(kind) | Self::Restore(kind) => (Right::Send, kind),
            Self::Otlp(kind) | Self::Loki(kind) => (Right::Send, kind?),
            Self::Query => (Right::Send, Kind::Queue),
            Self::Purge | Self::PurgeOne | Self::Seek | Self::UpdatePolicy | Self::RemovePolicy => {
                (Right::Admin, Kind::Queue)
            }
            Self::DeleteHistory => (Right::Admin, Kind::Room),
            Self::Subscribe | Self::DescribeStream | Self::ReadStream | Self::Histogram => {
                (Right::Receive, Kind::Room)
            }
            _ => (Right::Receive, Kind::Queue),
        })
    }
}

type Route = (Method, Path<'static>, Action);

/// A path without its name, so that a request's is cut up once and then only compared.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Path<'a> {
    Fixed(&'a str),
    /// What follows `/v1/queues/{name}`.
    Queue(&'a str),
    /// `/v1/queues/{name}/messages/{message_id}`.
    Message,
    /// What follows `/v1/rooms/{name}`.
    Room(&'a str),
}

impl<'a> Path<'a> {
    /// Also returns the name and the message's id, each of which is empty if the path has none.
    fn parse(path: &'a str) -> (Self, &'a str, &'a str) {
        let after_name = |prefix| {
            let rest = path.strip_prefix(prefix)?;
            Some(rest.split_at(rest.find('/').unwrap_or(rest.len())))
        };
        let of_queue = |(name, rest): (_, &'a str)| match rest.strip_prefix("/messages/") {
            Some(id) => (Self::Message, name, id),
            None => (Self::Queue(rest), name, ""),
        };
        // Some clients of SQS post to their queue's URL.
        let fixed = Self::Fixed(if path.starts_with(ACCOUNT_PATH) { "" } else { path });
        (after_name("/v1/queues/").map(of_queue))
            .or_else(|| after_name("/v1/rooms/").map(|(name, rest)| (Self::Room(rest), name, "")))
            .unwrap_or((fixed, "", ""))
    }
}

static ROUTES: &[Route] = &[
    (Method::GET, Path::Fixed("/healthz"), Action::Health),
    (Method::GET, Path::Fixed("/readyz"), Action::Readiness),
    (Method::GET, Path::Fixed("/v1/openapi.json"), Action::Describe),
    (Method::GET, Path::Fixed("/v1/overview"), Action::Overview),
    (Method::GET, Path::Fixed("/v1/queues"), Action::List),
    (Method::GET, Path::Queue("/details"), Action::Details),
    (Method::POST, Path::Queue("/move"), Action::Move),
    (Method::GET, Path::Queue(""), Action::Counts),
    (Method::GET, Path::Queue("/messages"), Action::Peek),
    (Method::DELETE, Path::Queue("/messages"), Action::Purge),
    (Method::POST, Path::Queue("/messages"), Action::Send(Kind::Queue)),
    (Method::POST, Path::Queue("/batch"), Action::Batch(Kind::Queue)),
    (Method::POST, Path::Queue("/take"), Action::Take),
    (Method::POST, Path::Queue("/ack"), Action::Ack),
    (Method::POST, Path::Queue("/nack"), Action::Nack),
    (Method::POST, Path::Queue("/extend"), Action::Extend),
    (Method::POST, Path::Queue("/query"), Action::Query),
    (Method::GET, Path::Queue("/events"), Action::Tail),
    (Method::POST, Path::Queue("/v1/logs"), Action::Otlp(Some(Kind::Queue))),
    (Method::POST, Path::Room("/v1/logs"), Action::Otlp(Some(Kind::Room))),
    (Method::POST, Path::Fixed(LOKI_PUSH), Action::Loki(None)),
    (Method::POST, Path::Queue(LOKI_PUSH), Action::Loki(Some(Kind::Queue))),
    (Method::POST, Path::Room(LOKI_PUSH), Action::Loki(Some(Kind::Room))),
    (Method::POST, Path::Room("/messages"), Action::Send(Kind::Room)),
    (Method::POST, Path::Room("/batch"), Action::Batch(Kind::Room)),
    (Method::GET, Path::Room("/events"), Action::Subscribe),
    (Method::GET, Path::Fixed("/v1/rooms"), Action::ListStreams),
    (Method::GET, Path::Room(""), Action::DescribeStream),
    (Method::GET, Path::Room("/messages"), Action::ReadStream),
    (Method::GET, Path::Room("/histogram"), Action::Histogram),
    (Method::DELETE, Path::Room("/messages"), Action::DeleteHistory),
    (Method::POST, Path::Queue("/seek"), Action::Seek),
    (Method::POST, Path::Queue("/restore"), Action::Restore(Kind::Queue)),
    (Method::POST, Path::Room("/restore"), Action::Restore(Kind::Room)),
    (Method::GET, Path::Message, Action::ShowOne),
    (Method::DELETE, Path::Message, Action::PurgeOne),
    (Method::GET, Path::Queue("/policy"), Action::ShowPolicy),
    (Method::PATCH, Path::Queue("/policy"), Action::UpdatePolicy),
    (Method::DELETE, Path::Queue("/policy"), Action::RemovePolicy),
    (Method::POST, Path::Fixed(""), Action::Sqs),
];

static OTLP_ROUTES: &[Route] = &[
    (Method::GET, Path::Fixed("/healthz"), Action::Health),
    (Method::GET, Path::Fixed("/readyz"), Action::Readiness),
    (Method::POST, Path::Fixed("/v1/logs"), Action::Otlp(None)),
    (
        Method::POST,
        Path::Fixed("/opentelemetry.proto.collector.logs.v1.LogsService/Export"),
        Action::Otlp(None),
    ),
];

/// What one kind of listener serves.
struct Site {
    routes: &'static [Route],
    has_console: bool,
    no_route: &'static str,
    failure: Wording,
}

/// Words an error for a request with these fields.
type Wording = fn(&HeaderMap, &Error, StatusCode) -> Payload;

static API: Site = Site {
    routes: ROUTES,
    has_console: true,
    no_route: "no such route; a / in a name is written %2F",
    failure: |fields, error, status| match otlp::is_grpc(fields) {
        true => otlp::failure(fields, error, status),
        false => Payload::json(&error.to_json(status)).with_status(status),
    },
};

static OTLP: Site = Site {
    routes: OTLP_ROUTES,
    has_console: false,
    no_route: "no such route; this listener takes OTLP logs at /v1/logs, and over gRPC",
    failure: otlp::failure,
};

/// A request that has to wait goes on as a task of its own, so that a send is not cut in half when its
/// client goes. Most need not wait, and are spared the task.
pub fn start_responding(
    client: Rc<HttpClient>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<Payload>, JoinError>> {
    client.begin_request(!request.body().is_end_stream());
    let mut responding = Box::pin(respond(client, request));
    async move {
        match poll_immediate(&mut responding).await {
            Some(response) => Ok(response),
            None => actix::spawn(responding).await,
        }
    }
}

async fn respond(client: Rc<HttpClient>, request: Request<Incoming>) -> Response<Payload> {
    let client = &client;
    client.answering.update(|count| count + 1);
    let (head, mut body) = request.into_parts();
    let origin = guard::check_origin(client, &head.headers);
    let allowed_origin = origin.as_ref().ok().cloned().flatten();
    let site = if client.api.front_end == FrontEnd::Otlp { &OTLP } else { &API };
    let path = head.uri.path().strip_suffix('/').unwrap_or(head.uri.path());
    let (shape, name, id) = Path::parse(path);
    let routes = || {
        site.routes
            .iter()
            .filter(|(_, path, _)| *path == shape)
            .map(|(method, _, action)| (method, *action))
    };
    let route = routes().find(|&(method, action)| {
        // A subscription outlives its request.
        *method == head.method
            || (head.method == Method::HEAD && method == Method::GET && action != Action::Subscribe)
    });
    let is_sqs = matches!(route, Some((_, Action::Sqs)));
    client.session.switch_to(if is_sqs { FrontEnd::Sqs } else { client.api.front_end });
    let result = async {
        let is_read = route.is_none()
            && site.has_console
            && matches!(head.method, Method::GET | Method::HEAD);
        let file = is_read.then(|| console::file(path)).flatten();
        if file.is_some() || (site.has_console && head.headers.contains_key(console::MARK)) {
            client.permit.borrow_mut().mark_as_console();
        }
        if let Some((content_type, text)) = file {
            let fields = HeaderMap::from_iter([console::policy()]);
            return Ok(Payload::typed(content_type, text).with_fields(fields));
        }
        let is_public = matches!(route, Some((.., Action::Health | Action::Readiness)));
        if !is_public {
            origin?;
            client.admission.clone()?;
        }
        let Some((_, action)) = route else {
            return match routes().next() {
                None => Err(Error::Http(HttpRefusal::NotFound, no_route(path, site).to_owned())),
                _ if allowed_origin.is_some() && head.method == Method::OPTIONS => {
                    Ok(Payload::json(&serde_json::json!({})))
                }
                _ => Err(Error::Http(
                    HttpRefusal::MethodNotAllowed,
                    format!("{} is not allowed here", head.method),
                )),
            };
        };
        // A signature can be checked only once the body has come.
        if !is_public && !is_sqs {
            guard::authenticate(client, &head.headers).await?;
        }
        let field = |name| head.headers.get_all(name).iter().filter_map(|it| it.to_str().ok());
        let parent = field("traceparent").next();
        (client.session.parent)
            .replace(parent.and_then(|parent| Parent::parse(parent, field("tracestate"))));
        // hyper undoes only `chunked`, and would pass the rest on as the body.
        let codings = head.headers.get_all(header::TRANSFER_ENCODING);
        if codings.iter().any(|it| !it.as_bytes().trim_ascii().eq_ignore_ascii_case(b"chunked")) {
            return Err(Error::unsupported(
                "the Transfer-Encoding must be chunked; name a compression in Content-Encoding",
            ));
        }
        let query = head.uri.query().unwrap_or_default();
        let request = ApiRequest { headers: &head.headers, body: &mut body, query };
        dispatch(client, action, Target { path: head.uri.path(), name, id }, request).await
    };
    let result = result.await;
    let has_stalled = matches!(result, Err(Error::Http(HttpRefusal::RequestTimeout, _)));
    let payload = result.unwrap_or_else(|error| {
        error.report(&client.session);
        let failure = match route {
            Some((_, Action::Otlp(_))) => otlp::failure,
            Some((_, Action::Sqs)) => sqs::failure,
            _ => site.failure,
        };
        failure(&head.headers, &error, error.status(client.session.is_logged_in()))
    });
    let began_body = client.reading_body.take();
    client.hold(payload.size());
    // A client that sent `Expect: 100-continue` holds its body back until it is asked for.
    let is_sending = began_body || !head.headers.contains_key(header::EXPECT);
    if is_sending && !has_stalled && !body.is_end_stream() {
        let request = client.request.get();
        let client = Rc::clone(client);
        actix::spawn(async move { body::skip(&client, request, &mut body).await });
    }
    let methods = || Vec::from_iter(routes().map(|(method, ..)| method.as_str())).join(", ");
    client.answering.update(|count| count - 1);
    response::build(client, &head, payload, allowed_origin, methods)
}

fn probe(answer: Result<&'static str, String>) -> Payload {
    const TEXT: &str = "text/plain; charset=utf-8";
    answer.map_or_else(
        |cause| Payload::typed(TEXT, cause).with_status(StatusCode::SERVICE_UNAVAILABLE),
        |text| Payload::typed(TEXT, text),
    )
}

/// Says what the sender probably meant.
fn no_route(path: &str, site: &Site) -> &'static str {
    let is_signal = |signal: &str| {
        path.ends_with(&format!("/{signal}s")) && path.contains("/v1")
            || path.starts_with(&format!("/opentelemetry.proto.collector.{signal}"))
    };
    match () {
        () if ["trace", "metric", "profile"].into_iter().any(is_signal) => {
            "Quintet takes only logs over OTLP; send traces, metrics and profiles elsewhere"
        }
        () if is_signal("log") && site.has_console => {
            "no such route; OTLP logs go to /v1/queues/NAME/v1/logs, or to an otlp listener"
        }
        () if path.ends_with("/_bulk")
            || path.contains("/services/collector")
            || path.contains("/api/prom/") =>
        {
            "no such route; Quintet takes logs as lines or JSON at /v1/queues/NAME/batch, by Loki's API at \
             /loki/api/v1/push, by OTLP at /v1/queues/NAME/v1/logs, and on forward, syslog and redis listeners"
        }
        () => site.no_route,
    }
}

/// A request's path, and the parts of it that its route leaves open.
struct Target<'a> {
    path: &'a str,
    name: &'a str,
    id: &'a str,
}

async fn dispatch(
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_openapi_document_has_exactly_these_routes() {
        let document: serde_json::Value = serde_json::from_str(OPENAPI).unwrap();
        let mut documented = BTreeSet::new();
        for (path, item) in document["paths"].as_object().unwrap() {
            let methods = item.as_object().unwrap().keys().filter(|key| *key != "parameters");
            documented.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
        }
        let template = |path| match path {
            Path::Fixed(path) => path.to_owned(),
            Path::Queue(rest) => format!("/v1/queues/{{name}}{rest}"),
            Path::Message => "/v1/queues/{name}/messages/{message_id}".to_owned(),
            Path::Room(rest) => format!("/v1/rooms/{{name}}{rest}"),
        };
        // Amazon describes SQS.
        let own = ROUTES.iter().filter(|(.., action)| *action != Action::Sqs);
        let routes = own.map(|(method, path, _)| format!("{method} {}", template(*path)));
        assert_eq!(documented, routes.collect());
    }
}
