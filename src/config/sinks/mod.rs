//! The settings of sinks.

mod bucket;
mod dated_path;
mod table;
mod variables;

use std::sync::Arc;
use std::time::Duration;

pub use bucket::read_endpoint;
pub use dated_path::DatedPath;
use reqwest::Url;
use reqwest::header::{HeaderMap, HeaderName};
use rustls::pki_types::CertificateDer;
use serde::Deserialize;
pub(super) use table::{SinkTable, read_sinks};

use crate::model::Name;
use crate::model::fields::FieldNames;
use crate::model::rules::Glob;

#[derive(Clone, Debug, PartialEq)]
pub struct Sink {
    pub name: Name,
    /// The queues that it consumes.
    pub from: Glob,
    /// The most messages in one write or request.
    pub batch: usize,
    /// The most bytes in one, as encoded and before compression.
    pub batch_bytes: usize,
    /// How long a message waits for its batch to fill.
    pub linger: Duration,
    /// The most requests in flight.
    pub concurrency: usize,
    pub encoding: Encoding,
    pub compression: Compression,
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Encoding {
    /// A line for each message.
    Lines(Format),
    /// A request for each message.
    Webhook(Webhook),
    Otlp(Parsing),
}

/// How a message that did not come as OTLP becomes a record.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parsing {
    pub parse: Parse,
    pub names: Arc<FieldNames>,
}

/// How much is read of a body.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Parse {
    /// Only a syslog header.
    #[default]
    None,
    /// The fields of fixed meaning. The body stays whole.
    Metadata,
    /// The message becomes the body, and every other field an attribute.
    Full,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Webhook {
    pub format: Format,
    pub signing_key: Option<SigningKey>,
    /// The headers of a message that go into its request, besides the usual ones.
    pub forward_headers: Vec<HeaderName>,
}

#[derive(Clone, PartialEq)]
pub struct SigningKey(pub Vec<u8>);

impl std::fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("SigningKey")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    File(Archive),
    Http(Endpoint),
    S3(Bucket),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Bucket {
    pub name: String,
    /// What the keys of its objects start with.
    pub prefix: DatedPath,
    /// Without these two, AWS's usual variables apply.
    pub endpoint: Option<Url>,
    pub region: Option<String>,
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Archive {
    pub path: DatedPath,
    pub rotation: Option<Rotation>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rotation {
    pub size: u64,
    /// How many rotated files are kept. Without it, all are.
    pub keep_files: Option<usize>,
}

#[derive(Clone, PartialEq)]
pub struct Endpoint {
    pub url: Url,
    pub headers: HeaderMap,
    /// The authorities to trust instead of the system's.
    pub ca: Option<Vec<CertificateDer<'static>>>,
    pub timeout: Duration,
    /// It stores the good part of a batch that it answers with 400.
    pub keeps_partial: bool,
}

/// A URL's login, path and query may all hold secrets.
impl std::fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.url.origin().ascii_serialization())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// The whole message.
    #[default]
    Json,
    Body,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    None,
    Gzip,
    Zstd,
}

impl Sink {
    pub fn path(&self) -> Option<&DatedPath> {
        if let Target::File(archive) = &self.target { Some(&archive.path) } else { None }
    }

    pub fn bucket(&self) -> Option<&Bucket> {
        if let Target::S3(bucket) = &self.target { Some(bucket) } else { None }
    }

    pub fn endpoint(&self) -> Option<&Endpoint> {
        if let Target::Http(endpoint) = &self.target { Some(endpoint) } else { None }
    }
}
