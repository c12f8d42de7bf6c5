//! A request's life: its origin, its route, its login, and the response.

use std::rc::Rc;

use futures_util::future::poll_immediate;
use hyper::body::{Body, Incoming};
use hyper::{HeaderMap, Method, Request, Response, StatusCode, header};
use tokio::task::JoinError;

use super::client::HttpClient;
use super::dispatch::{Target, dispatch};
use super::error::Error;
use super::intake::otlp;
use super::payload::Payload;
use super::request::ApiRequest;
use super::routes::{Action, OTLP_ROUTES, Path, ROUTES, Route};
use super::{body, guard, response, sqs};
use crate::frontend::console;
use crate::model::FrontEnd;
use crate::protocol::sqs::ACCOUNT_PATH;
use crate::telemetry::HttpRefusal;
use crate::telemetry::traces::Parent;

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
    // Some clients of SQS post to their queue's URL, whatever account that names.
    let is_queue_url = !path.starts_with("/v1/")
        && (path.starts_with(ACCOUNT_PATH) || head.headers.contains_key("x-amz-target"));
    let (shape, name, id) = Path::parse(if is_queue_url { "" } else { path });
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
