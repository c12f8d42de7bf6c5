//! Posting to a sink's URL.

use std::cell::OnceCell;
use std::time::Duration;

use hyper_util::client::proxy::matcher::Matcher;
use reqwest::header::{CONTENT_ENCODING, HeaderValue};
use reqwest::{Certificate, Url, redirect};

use super::answers::Peer;
use crate::config::Address;
use crate::config::sinks::{Compression, Endpoint};
use crate::sink::encoder::Payload;
use crate::sink::verdict::{Failure, Verdict};

/// How much of an answer is read.
const MAX_ANSWER: usize = 64 * 1024;

/// Below the times after which common servers close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Client {
    peer: Peer,
    compression: Compression,
    client: OnceCell<reqwest::Client>,
}

impl Client {
    pub fn new(endpoint: Endpoint, compression: Compression, speaks_otlp: bool) -> Self {
        let proxy = proxy_for(&endpoint.url);
        Self { peer: Peer { endpoint, proxy, speaks_otlp }, compression, client: OnceCell::new() }
    }

    pub fn prepare(&self) -> Result<&reqwest::Client, Failure> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let Endpoint { url, ca, timeout, .. } = &self.peer.endpoint;
        // A redirect would carry the records, and perhaps the token, to another host.
        let mut builder = reqwest::Client::builder()
            .http1_only()
            .user_agent(concat!("quintet/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .timeout(*timeout)
            .pool_idle_timeout(IDLE_TIMEOUT);
        if self.peer.proxy.is_none() {
            builder = builder.no_proxy();
        }
        // Loading the system's authorities fails on a machine that has none.
        if ca.is_some() || url.scheme() == "http" {
            builder = builder.tls_certs_only(
                ca.iter().flatten().filter_map(|it| Certificate::from_der(it).ok()),
            );
        }
        let client = builder.build().map_err(|error| self.peer.broken(error))?;
        Ok(self.client.get_or_init(|| client))
    }

    pub async fn post(&self, payload: Payload) -> Result<Verdict, Failure> {
        let Payload { bytes, count, mut fields, .. } = payload;
        let coding = match self.compression {
            Compression::None => None,
            Compression::Gzip => Some("gzip"),
            Compression::Zstd => Some("zstd"),
        };
        fields.extend(coding.map(|name| (CONTENT_ENCODING, HeaderValue::from_static(name))));
        fields.extend(self.peer.endpoint.headers.clone());
        let request =
            self.prepare()?.post(self.peer.endpoint.url.clone()).headers(fields).body(bytes);
        let mut response = request.send().await.map_err(|error| self.peer.broken(error))?;
        let mut body = Vec::new();
        // The status has said what became of the records, even if the rest breaks off.
        while body.len() < MAX_ANSWER
            && let Ok(Some(chunk)) = response.chunk().await
        {
            body.extend_from_slice(&chunk);
        }
        self.peer.answered(response.status(), response.headers(), &body, count)
    }
}

/// It leaves out the proxy's login. Loopback is never reached through a proxy.
fn proxy_for(url: &Url) -> Option<String> {
    if url.host_str().is_some_and(Address::names_loopback) {
        return None;
    }
    let origin = url.origin().ascii_serialization().parse().ok()?;
    let proxy = Matcher::from_system().intercept(&origin)?;
    Some(proxy.uri().authority()?.to_string())
}
