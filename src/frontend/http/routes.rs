//! From a request to its handler, and from the handler's result to a response.

use std::rc::Rc;
use std::sync::Arc;

use hyper::body::{Body, Incoming};
use hyper::header::HeaderValue;
use hyper::{HeaderMap, Method, Request, Response, StatusCode, header};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::client::HttpClient;
use super::error::{Error, accepted};
use super::events::EventCursor;
use super::headers;
use super::payload::Payload;
use super::request::ApiRequest;
use crate::model::{Command, Destination, FrontEnd, Kind, Name};
use crate::telemetry::traces::Parent;

const JSON: &str = "application/json";
const OPENAPI: &str = include_str!("openapi.json");

#[derive(Clone, Copy)]
enum Action {
    Describe,
    List,
    Counts,
    Peek,
    Purge,
    Send(Kind),
    Batch(Kind),
    Take,
    Ack,
    Nack,
    Extend,
    Query,
    Events,
}

static ROUTES: [(Method, &str, Action); 15] = [
    (Method::GET, "/v1/openapi.json", Action::Describe),
    (Method::GET, "/v1/queues", Action::List),
    (Method::GET, "/v1/queues/{name}", Action::Counts),
    (Method::GET, "/v1/queues/{name}/messages", Action::Peek),
    (Method::DELETE, "/v1/queues/{name}/messages", Action::Purge),
    (Method::POST, "/v1/queues/{name}/messages", Action::Send(Kind::Queue)),
    (Method::POST, "/v1/queues/{name}/batch", Action::Batch(Kind::Queue)),
    (Method::POST, "/v1/queues/{name}/take", Action::Take),
    (Method::POST, "/v1/queues/{name}/ack", Action::Ack),
    (Method::POST, "/v1/queues/{name}/nack", Action::Nack),
    (Method::POST, "/v1/queues/{name}/extend", Action::Extend),
    (Method::POST, "/v1/queues/{name}/query", Action::Query),
    (Method::POST, "/v1/rooms/{name}/messages", Action::Send(Kind::Room)),
    (Method::POST, "/v1/rooms/{name}/batch", Action::Batch(Kind::Room)),
    (Method::GET, "/v1/rooms/{name}/events", Action::Events),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EventOptions {
    #[serde(default)]
    envelope: bool,
}

/// The segment of `path` that stands for `{name}`, if `path` has the shape of `template`.
fn match_path<'a>(template: &str, path: &'a str) -> Option<&'a str> {
    let Some((before, after)) = template.split_once("{name}") else {
        return (template == path).then_some("");
    };
    path.strip_prefix(before)?.strip_suffix(after).filter(|name| !name.contains('/'))
}

pub async fn respond(client: Rc<HttpClient>, request: Request<Incoming>) -> Response<Payload> {
    let (head, mut body) = request.into_parts();
    let origin = client.check_origin(&head.headers);
    let allowed_origin = origin.as_ref().ok().cloned().flatten();
    let routes: Vec<_> = ROUTES
        .iter()
        .filter_map(|(method, template, action)| {
            Some((method, match_path(template, head.uri.path())?, *action))
        })
        .collect();
    let result = async {
        origin?;
        client.admission.clone()?;
        let Some(&(_, name, action)) = routes.iter().find(|(method, ..)| **method == head.method)
        else {
            return match (
                routes.is_empty(),
                allowed_origin.is_some() && head.method == Method::OPTIONS,
            ) {
                (true, _) => Err(Error::Other(
                    StatusCode::NOT_FOUND,
                    "no such route; a / in a name is written %2F".to_owned(),
                )),
                (_, true) => Ok(Payload::json(&serde_json::json!({}))),
                _ => Err(Error::Other(
                    StatusCode::METHOD_NOT_ALLOWED,
                    format!("{} is not allowed here", head.method),
                )),
            };
        };
        client.authenticate(&head.headers).await?;
        client.session.parent.set(
            head.headers.get("traceparent").and_then(|parent| Parent::parse(parent.to_str().ok()?)),
        );
        dispatch(
            &client,
            action,
            name,
            ApiRequest {
                headers: &head.headers,
                body: &mut body,
                query: head.uri.query().unwrap_or_default(),
            },
        )
        .await
    };
    let (status, payload) = match result.await {
        Ok(payload) => (StatusCode::OK, payload),
        Err(error) => {
            match &error {
                Error::Refused(refusal) => client.runtime.metrics.refuse(FrontEnd::Http, refusal),
                Error::Other(StatusCode::BAD_REQUEST, _) => {
                    client.runtime.metrics.protocol_errors[FrontEnd::Http].inc()
                }
                Error::Other(..) => {}
            }
            let status = error.status(client.session.is_logged_in());
            (status, Payload::json(&error.to_json(status)))
        }
    };
    let began_body = client.reading_body.take();
    client.hold(payload.size());
    // A client that sent `Expect: 100-continue` holds its body back until it is asked for.
    let is_sending = began_body || !head.headers.contains_key(header::EXPECT);
    if is_sending && status != StatusCode::REQUEST_TIMEOUT && !body.is_end_stream() {
        let (request, client) = (client.request.get(), Rc::clone(&client));
        actix::spawn(async move { client.skip_body(request, &mut body).await });
    }

    let content_type = if payload.is_stream() { "text/event-stream" } else { JSON };
    let mut response = Response::new(payload.over(&client));
    *response.status_mut() = status;
    let methods =
        || routes.iter().map(|(method, ..)| method.as_str()).collect::<Vec<_>>().join(", ");
    let mut set = |name, value: &str| {
        HeaderValue::try_from(value)
            .ok()
            .and_then(|value| response.headers_mut().insert(name, value))
    };
    set(header::CONTENT_TYPE, content_type);
    set(header::CACHE_CONTROL, "no-store");
    set(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    match status {
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            set(header::RETRY_AFTER, "1")
        }
        StatusCode::UNAUTHORIZED => set(header::WWW_AUTHENTICATE, "Bearer"),
        StatusCode::METHOD_NOT_ALLOWED => set(header::ALLOW, &methods()),
        _ => None,
    };
    if client.admission.is_err() {
        set(header::CONNECTION, "close");
    }
    if let Some(origin) = &allowed_origin {
        set(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.to_str().unwrap_or_default());
        set(header::ACCESS_CONTROL_EXPOSE_HEADERS, "retry-after");
        set(header::ACCESS_CONTROL_ALLOW_METHODS, &methods());
        set(header::ACCESS_CONTROL_ALLOW_HEADERS, &allowed_fields(&head.headers));
    }
    response
}

/// The fields that a page may send. Those that set headers have no fixed names, so they are allowed
/// as the page asks for them.
fn allowed_fields(fields: &HeaderMap) -> String {
    let always =
        ["authorization", "content-encoding", "content-type", "idempotency-key", "traceparent"];
    let asked =
        fields.get(header::ACCESS_CONTROL_REQUEST_HEADERS).and_then(|asked| asked.to_str().ok());
    let asked = asked.unwrap_or_default().to_ascii_lowercase();
    let asked = asked
        .split(',')
        .map(str::trim)
        .filter(|field| headers::is_read(field) && !always.contains(field));
    Vec::from_iter(always.into_iter().chain(asked)).join(", ")
}

async fn dispatch(
    client: &Rc<HttpClient>,
    action: Action,
    name: &str,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    let name =
        || Name::parse(&percent_decode_str(name).collect::<Vec<_>>()).map_err(Error::bad_request);
    // Ignoring an option would have `DELETE …?max=1` purge everything.
    if matches!(action, Action::Counts | Action::Purge | Action::Ack) && !request.query.is_empty() {
        return Err(Error::bad_request("this request takes no options"));
    }
    match action {
        Action::Describe => Ok(Payload::whole(OPENAPI.into(), Vec::new())),
        Action::List => client.list(&request).await,
        Action::Counts => client.counts(name()?).await,
        Action::Peek => client.peek(name()?, &request).await,
        Action::Purge => client.purge(name()?).await,
        Action::Send(kind) => client.send(Destination { kind, name: name()? }, request).await,
        Action::Batch(kind) => client.batch(Destination { kind, name: name()? }, request).await,
        Action::Take => client.take(name()?, &request).await,
        Action::Ack => client.ack(name()?, request).await,
        Action::Nack => client.nack(name()?, request).await,
        Action::Extend => client.extend(name()?, request).await,
        Action::Query => client.query(name()?, request).await,
        Action::Events => {
            let EventOptions { envelope } = request.options()?;
            let subscribe = Command::Subscribe { room: name()?, tag: Arc::default() };
            accepted(client.session.run(subscribe).await.replies)?;
            Ok(Payload::stream(EventCursor::new(envelope)))
        }
    }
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
        assert_eq!(
            documented,
            ROUTES.iter().map(|(method, path, _)| format!("{method} {path}")).collect()
        );
    }
}
