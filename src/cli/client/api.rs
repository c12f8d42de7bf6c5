//! Requests to the broker, and its failures put into words.

use std::io;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::blocking::{Client, RequestBuilder, Response};
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Certificate, Identity, Method, StatusCode, Url, redirect};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::args::{Choice, Connection, Headers};
use super::error::Error;
use crate::config::{Address, certificate_advice};
use crate::model::text;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How long the broker may be silent. A subscription has four heartbeats in this time.
const SILENCE: Duration = Duration::from_secs(60);

/// Shorter than the broker's default, so that no request goes out on a connection it is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// A probe must end before its caller gives up on it.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

const MAX_URL: usize = 65_534;
const MAX_ERROR_BODY: u64 = 16 * 1024;

type Cause = dyn std::error::Error + 'static;

pub struct Api {
    client: Client,
    url: Url,
    has_token: bool,
}

impl Api {
    pub fn new(Connection { url, token, ca_cert, client_cert }: Connection) -> Result<Self, Error> {
        let token = token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        let mut builder = Client::builder()
            .http1_only()
            .default_headers(token.map(authorization).transpose()?.unwrap_or_default())
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(SILENCE)
            .pool_idle_timeout(IDLE_TIMEOUT);
        if url.host_str().is_some_and(Address::names_loopback) {
            builder = builder.no_proxy();
        }
        if let Some(path) = ca_cert {
            builder = builder.tls_certs_only(read_pem(&path, "a certificate", |pem| {
                Certificate::from_pem_bundle(pem).ok().filter(|bundle| !bundle.is_empty())
            })?);
        } else if url.scheme() == "http" {
            // Loading the system's roots takes time, and fails on a machine that has none.
            builder = builder.tls_certs_only([]);
        }
        if let Some(path) = client_cert {
            let parse = |pem: &[u8]| Identity::from_pem(pem).ok();
            builder = builder.identity(read_pem(&path, "a certificate and its key", parse)?);
        }
        let client = builder.build().map_err(|error| {
            let cause = root_cause(&error);
            let cause = certificate_advice(&cause).unwrap_or_else(|| cause.to_string());
            Error::Failed(format!("cannot set up the connection: {cause}"))
        })?;
        Ok(Self { client, url, has_token: token.is_some() })
    }

    pub fn url(&self) -> &str {
        self.url.as_str().trim_end_matches('/')
    }

    pub fn get(&self, path: &str) -> Request<'_> {
        self.request(Method::GET, path)
    }

    pub fn post(&self, path: &str) -> Request<'_> {
        self.request(Method::POST, path)
    }

    pub fn patch(&self, path: &str) -> Request<'_> {
        self.request(Method::PATCH, path)
    }

    pub fn delete(&self, path: &str) -> Request<'_> {
        self.request(Method::DELETE, path)
    }

    /// The answer of a health check, if that passes.
    pub fn probe(&self, path: &str) -> Result<String, Error> {
        let request = self.client.get(format!("{}/{path}", self.url())).timeout(PROBE_TIMEOUT);
        let response = request.send().map_err(|error| self.broken(&error))?;
        let status = response.status();
        let mut answer = String::new();
        (response.take(MAX_ERROR_BODY).read_to_string(&mut answer))
            .map_err(|error| self.broken(&error))?;
        match status {
            StatusCode::OK => Ok(answer),
            _ => Err(Error::Refused { status, cause: answer.trim().to_owned(), retry_after: None }),
        }
    }

    fn request(&self, method: Method, path: &str) -> Request<'_> {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/v1/{path}", self.url.path().trim_end_matches('/')));
        Request { api: self, method, url, body: None, wait: None, key: None, content_type: None }
    }

    pub fn parse<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T, Error> {
        serde_json::from_slice(json).map_err(|error| {
            Error::Failed(format!("{} does not answer as a broker does: {error}", self.url()))
        })
    }

    /// Explains a failure to connect, to write or to read.
    pub fn broken(&self, error: &Cause) -> Error {
        let url = self.url();
        let cause = root_cause(error);
        let kind = cause.downcast_ref().map(io::Error::kind);
        if kind == Some(io::ErrorKind::ConnectionRefused) {
            return Error::Unreachable(format!(
                "connection refused at {url}; start a broker with `quintet serve`, \
                 or name one with --url or QUINTET_URL"
            ));
        }
        if let Some(advice) = certificate_advice(&cause) {
            return Error::Failed(format!("TLS with {url} failed: {advice}"));
        }
        if self.url.scheme() == "http" && cause.downcast_ref().is_some_and(hyper::Error::is_parse) {
            return Error::Failed(format!(
                "{url} does not answer in plain HTTP; if its listener has TLS, use https:// in --url or QUINTET_URL"
            ));
        }
        let advice = match cause.downcast_ref() {
            None => return Error::Unreachable(format!("no answer from {url}: {cause}")),
            Some(rustls::Error::InvalidCertificate(_)) => {
                "for a private authority, give its certificate with --ca-cert"
            }
            Some(rustls::Error::InvalidMessage(_)) => "if the listener has no TLS, use http://",
            Some(_) => "if the listener asks for a certificate, give one with --client-cert",
        };
        Error::Failed(format!("TLS with {url} failed: {cause}; {advice}"))
    }

    fn refusal(&self, response: Response) -> Error {
        #[derive(Deserialize)]
        struct Explanation {
            error: String,
            moved: Option<u64>,
        }
        let status = response.status();
        let retry_after = response.headers().get(RETRY_AFTER);
        let retry_after = retry_after.and_then(|value| value.to_str().ok()?.parse().ok());
        let mut cause = match serde_json::from_reader(response.take(MAX_ERROR_BODY)) {
            Ok(Explanation { error, moved: None }) => error,
            Ok(Explanation { error, moved: Some(moved) }) => {
                format!("{error}, after {moved} were moved")
            }
            Err(_) => format!("is {} a broker's http listener?", self.url()),
        };
        if status == StatusCode::UNAUTHORIZED && !self.has_token {
            cause += "; give a token with QUINTET_TOKEN or --token";
        }
        Error::Refused { status, cause, retry_after: retry_after.map(Duration::from_secs) }
    }
}

/// The path of `action` on one of the `queues` or `rooms`.
pub fn path(collection: &str, name: &str, action: &str) -> String {
    format!("{collection}/{}/{action}", utf8_percent_encode(name, NON_ALPHANUMERIC))
}

/// A request that can be sent more than once.
pub struct Request<'a> {
    api: &'a Api,
    method: Method,
    url: Url,
    body: Option<Vec<u8>>,
    wait: Option<Duration>,
    key: Option<String>,
    content_type: Option<&'static str>,
}

impl Request<'_> {
    pub fn option(mut self, key: &str, value: Option<impl ToString>) -> Self {
        if let Some(value) = value {
            self.url.query_pairs_mut().append_pair(key, &value.to_string());
        }
        self
    }

    pub fn span(self, key: &str, span: Option<Duration>) -> Self {
        self.option(key, span.map(|span| span.as_secs_f64()))
    }

    /// Lets the broker hold its answer back for this long.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait: Some(wait), ..self.span("wait", Some(wait)) }
    }

    /// Waits for the answer however long the work takes.
    pub fn unhurried(self) -> Self {
        Self { wait: Some(super::args::LONGEST), ..self }
    }

    pub fn body(self, body: Vec<u8>) -> Self {
        Self { body: Some(body), ..self }
    }

    pub fn typed(self, content_type: &'static str) -> Self {
        Self { content_type: Some(content_type), ..self }
    }

    /// A search has no bound on its time.
    pub fn choice(self, Choice { ids, filter }: &Choice) -> Self {
        let ids = ids.iter().map(ToString::to_string).reduce(|all, id| format!("{all},{id}"));
        self.option("id", ids).option("where", filter.as_ref()).unhurried()
    }

    /// They go in the URL, which can carry any text.
    pub fn headers(self, Headers { headers }: &Headers) -> Self {
        headers.iter().fold(self, |request, (name, value)| {
            request.option(&format!("header.{name}"), Some(value))
        })
    }

    /// Has the broker store its messages only once, however often it is sent.
    pub fn once(self) -> Self {
        Self { key: Some(format!("{:032x}", rand::random::<u128>())), ..self }
    }

    /// A successful response, with its body unread.
    pub fn open(&self) -> Result<Response, Error> {
        if self.url.as_str().len() > MAX_URL {
            return Err(Error::Failed(
                "the headers are too long for a URL, which holds 64 KiB".to_owned(),
            ));
        }
        let response = self.build().send().map_err(|error| self.api.broken(&error))?;
        if response.status().is_success() { Ok(response) } else { Err(self.api.refusal(response)) }
    }

    pub fn answer<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let body = self.open()?.bytes().map_err(|error| self.api.broken(&error))?;
        self.api.parse(&body)
    }

    fn build(&self) -> RequestBuilder {
        let mut builder = self.api.client.request(self.method.clone(), self.url.clone());
        if let Some(body) = &self.body {
            builder = builder.body(body.clone());
        }
        if let Some(content_type) = self.content_type {
            builder = builder.header("content-type", content_type);
        }
        if let Some(key) = &self.key {
            builder = builder.header("idempotency-key", key);
        }
        if let Some(wait) = self.wait {
            builder = builder.timeout(wait + SILENCE);
        }
        builder
    }
}

fn authorization(token: &str) -> Result<HeaderMap, Error> {
    let mut value = HeaderValue::try_from(format!("Bearer {token}"))
        .map_err(|_| Error::Failed("the token holds a control character".to_owned()))?;
    value.set_sensitive(true);
    Ok(HeaderMap::from_iter([(AUTHORIZATION, value)]))
}

fn read_pem<T>(path: &Path, what: &str, parse: impl Fn(&[u8]) -> Option<T>) -> Result<T, Error> {
    let fault = |cause: String| Error::Failed(format!("{}: {cause}", path.display()));
    let bytes = std::fs::read(path).map_err(|error| fault(error.to_string()))?;
    let pem = text::decode(&bytes).ok().and_then(|pem| parse(pem.as_bytes()));
    pem.ok_or_else(|| fault(format!("expected {what} in PEM form")))
}

fn root_cause(error: &Cause) -> &Cause {
    // An I/O error's `source` skips the error that it wraps.
    let wrapped = error.downcast_ref().and_then(io::Error::get_ref).map(|inner| inner as &Cause);
    wrapped.or_else(|| error.source()).map_or(error, root_cause)
}
