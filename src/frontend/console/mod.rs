//! The console's files. They hold no data, so anybody may load them.

use hyper::header::{CONTENT_SECURITY_POLICY, HeaderName, HeaderValue};

pub fn policy() -> (HeaderName, HeaderValue) {
    (
        CONTENT_SECURITY_POLICY,
        HeaderValue::from_static(
            "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
        ),
    )
}

/// The console's requests have this field.
pub const MARK: &str = "quintet-console";

/// A file's type and text. `path` has no trailing slash.
pub fn file(path: &str) -> Option<(&'static str, &'static str)> {
    macro_rules! scripts {
        ($($name:literal),+ $(,)?) => {
            match path {
                $(concat!("/console/", $name, ".js") => include_str!(concat!($name, ".js")),)+
                _ => return None,
            }
        };
    }
    Some(match path {
        "" => ("text/html; charset=utf-8", include_str!("index.html")),
        "/console/style.css" => ("text/css; charset=utf-8", include_str!("style.css")),
        _ => (
            "text/javascript; charset=utf-8",
            scripts![
                "api",
                "body",
                "charts",
                "explorer",
                "figures",
                "filter",
                "format",
                "hooks",
                "lines",
                "main",
                "messages",
                "overview",
                "policy",
                "preact/hooks",
                "preact/preact",
                "queue",
                "readers",
                "reasons",
                "route",
                "search",
                "send",
                "tail",
                "trouble",
                "view",
            ],
        ),
    })
}
