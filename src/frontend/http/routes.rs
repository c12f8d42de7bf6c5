//! The requests that there are, and the right that each needs.

use hyper::Method;

use crate::model::Kind;
use crate::model::access::Right;

pub const OPENAPI: &str = include_str!("openapi.json");

const LOKI_PUSH: &str = "/loki/api/v1/push";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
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
    pub fn right(self) -> Option<(Right, Kind)> {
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

pub type Route = (Method, Path<'static>, Action);

/// A path without its name, so that a request's is cut up once and then only compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Path<'a> {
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
    pub fn parse(path: &'a str) -> (Self, &'a str, &'a str) {
        let after_name = |prefix| {
            let rest = path.strip_prefix(prefix)?;
            Some(rest.split_at(rest.find('/').unwrap_or(rest.len())))
        };
        let of_queue = |(name, rest): (_, &'a str)| match rest.strip_prefix("/messages/") {
            Some(id) => (Self::Message, name, id),
            None => (Self::Queue(rest), name, ""),
        };
        (after_name("/v1/queues/").map(of_queue))
            .or_else(|| after_name("/v1/rooms/").map(|(name, rest)| (Self::Room(rest), name, "")))
            .unwrap_or((Self::Fixed(path), "", ""))
    }
}

pub static ROUTES: &[Route] = &[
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

pub static OTLP_ROUTES: &[Route] = &[
    (Method::GET, Path::Fixed("/healthz"), Action::Health),
    (Method::GET, Path::Fixed("/readyz"), Action::Readiness),
    (Method::POST, Path::Fixed("/v1/logs"), Action::Otlp(None)),
    (
        Method::POST,
        Path::Fixed("/opentelemetry.proto.collector.logs.v1.LogsService/Export"),
        Action::Otlp(None),
    ),
];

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
