//! The console's files. They hold no data, so anybody may load them.

use hyper::HeaderMap;
use hyper::header::{CONTENT_SECURITY_POLICY, HeaderValue};

use super::payload::Payload;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// `path` has no trailing slash.
pub fn file(path: &str) -> Option<Payload> {
    let (content_type, text) = match path {
        "" => ("text/html; charset=utf-8", include_str!("index.html")),
        "/console/style.css" => ("text/css; charset=utf-8", include_str!("style.css")),
        "/console/main.js" => (SCRIPT, include_str!("main.js")),
        "/console/api.js" => (SCRIPT, include_str!("api.js")),
        "/console/view.js" => (SCRIPT, include_str!("view.js")),
        "/console/overview.js" => (SCRIPT, include_str!("overview.js")),
        "/console/queue.js" => (SCRIPT, include_str!("queue.js")),
        "/console/reasons.js" => (SCRIPT, include_str!("reasons.js")),
        _ => return None,
    };
    let fields =
        HeaderMap::from_iter([(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY))]);
    Some(Payload::typed(content_type, text).with_fields(fields))
}
