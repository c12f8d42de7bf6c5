//! The head of a response.

use std::rc::Rc;

use hyper::header::{HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Response, StatusCode, header};

use super::client::HttpClient;
use super::headers;
use super::payload::Payload;

/// `origin` is that of a page which is allowed in, and `methods` lists those of the request's path.
pub fn build(
    client: &Rc<HttpClient>,
    request: &Parts,
    mut payload: Payload,
    origin: Option<HeaderValue>,
    methods: impl Fn() -> String,
) -> Response<Payload> {
    let status = payload.status;
    let mut fields = payload.fields.take().map_or_else(HeaderMap::new, |fields| *fields);
    let mut fix = |name, value| fields.insert(name, HeaderValue::from_static(value));
    fix(header::CONTENT_TYPE, payload.content_type);
    fix(header::CACHE_CONTROL, "no-store");
    fix(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    if payload.is_stream() {
        // nginx would keep events back until its buffer is full.
        fix(HeaderName::from_static("x-accel-buffering"), "no");
    }
    match status {
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            fix(header::RETRY_AFTER, "1")
        }
        StatusCode::UNAUTHORIZED => fix(header::WWW_AUTHENTICATE, "Bearer"),
        _ => None,
    };
    match (&client.stream, &client.admission) {
        (Some(stream), Err(_)) => stream.connection.ending.set(true),
        (Some(_), Ok(())) => {}
        (None, Err(_)) => _ = fix(header::CONNECTION, "close"),
        (None, Ok(())) => {
            let name = const { HeaderName::from_static("keep-alive") };
            fields.extend(client.api.keep_alive.clone().map(|value| (name, value)));
        }
    }
    let mut set =
        |name, value: &str| fields.extend(HeaderValue::try_from(value).map(|value| (name, value)));
    if status == StatusCode::METHOD_NOT_ALLOWED {
        set(header::ALLOW, &methods());
    }
    if let Some(origin) = origin {
        set(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.to_str().unwrap_or_default());
        set(header::ACCESS_CONTROL_EXPOSE_HEADERS, "retry-after, x-amzn-query-error");
        set(header::ACCESS_CONTROL_ALLOW_METHODS, &methods());
        set(header::ACCESS_CONTROL_ALLOW_HEADERS, &allowed_fields(&request.headers));
    }
    if request.method == Method::HEAD {
        if !payload.is_stream() {
            set(header::CONTENT_LENGTH, &payload.size().to_string());
        }
        payload = payload.without_body();
    }
    let mut response = Response::new(payload.over(client));
    *response.status_mut() = status;
    *response.headers_mut() = fields;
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
    let asked = asked.split(',').map(str::trim).filter(|field| {
        (headers::is_read(field) || is_of_aws_sdk(field)) && !always.contains(field)
    });
    Vec::from_iter(always.into_iter().chain(asked)).join(", ")
}

fn is_of_aws_sdk(field: &str) -> bool {
    ["x-amz", "amz-sdk-"].iter().any(|prefix| field.starts_with(prefix))
}
