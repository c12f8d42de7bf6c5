//! The `[[sink]]` tables.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use reqwest::Url;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use rustls::pki_types::CertificateDer;
use serde::Deserialize;
use toml::Spanned;

use super::Invalid;
use super::source::File;
use super::tls::certificates;
use super::units::{Period, Size, Text};
use crate::model::{Destination, Kind, Name};

const MAX_BATCH: usize = 1000;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// The client sets these by itself, and another value would break the request.
const OWN_FIELDS: [&str; 3] = ["content-length", "content-encoding", "transfer-encoding"];

#[derive(Clone, Debug, PartialEq)]
pub struct Sink {
    pub name: Name,
    /// The queue that it consumes.
    pub from: Name,
    /// The most messages in one write or request.
    pub batch: usize,
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    File(Archive, Format),
    Http(Endpoint, Format),
    Otlp(Endpoint),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Archive {
    pub path: PathBuf,
    pub rotate_size: Option<u64>,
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
    pub compression: Compression,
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Type {
    File,
    Http,
    Otlp,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[sink]] table")]
pub struct SinkTable {
    name: Spanned<Text<Name>>,
    from: Spanned<Text<Destination>>,
    r#type: Type,
    batch: Option<Spanned<NonZeroUsize>>,
    format: Option<Spanned<Format>>,
    path: Option<Spanned<PathBuf>>,
    rotate_size: Option<Spanned<Text<Size>>>,
    keep_files: Option<Spanned<usize>>,
    url: Option<Spanned<String>>,
    headers: Option<Spanned<BTreeMap<String, Text<String>>>>,
    token: Option<Spanned<Text<String>>>,
    token_env: Option<Spanned<String>>,
    token_file: Option<Spanned<PathBuf>>,
    ca: Option<Spanned<PathBuf>>,
    timeout: Option<Spanned<Text<Period>>>,
    compression: Option<Spanned<Compression>>,
}

impl Sink {
    pub fn path(&self) -> Option<&PathBuf> {
        if let Target::File(archive, _) = &self.target { Some(&archive.path) } else { None }
    }
}

impl File<'_> {
    pub(super) fn sinks(&self, tables: Vec<SinkTable>) -> Result<Vec<Sink>, Invalid> {
        let mut sinks = Vec::<Sink>::new();
        for table in tables {
            let (span, sink) = (table.name.span(), self.sink(table)?);
            for other in &sinks {
                let (key, cause) = match () {
                    () if other.name == sink.name => ("sink.name", "has the same name"),
                    () if other.from == sink.from => {
                        ("sink.from", "reads the same queue; give each its own with a [[route]]")
                    }
                    () if sink.path().is_some() && other.path() == sink.path() => {
                        ("sink.path", "writes the same file")
                    }
                    () => continue,
                };
                return Err(self.fault(span, key, format!("the sink {:?} {cause}", other.name)));
            }
            sinks.push(sink);
        }
        Ok(sinks)
    }

    fn sink(&self, table: SinkTable) -> Result<Sink, Invalid> {
        macro_rules! given {
            ($($key:ident),+) => {
                [$(table.$key.as_ref().map(|value| (value.span(), concat!("sink.", stringify!($key))))),+].to_vec()
            };
        }
        let (foreign, cause) = match table.r#type {
            Type::File => (
                given!(url, headers, token, token_env, token_file, ca, timeout, compression),
                "a file sink does not have this",
            ),
            Type::Http => {
                (given!(path, rotate_size, keep_files), "an http sink does not have this")
            }
            Type::Otlp => {
                (given!(path, rotate_size, keep_files, format), "an otlp sink does not have this")
            }
        };
        if let Some((span, key)) = foreign.into_iter().flatten().next() {
            return Err(self.fault(span, key, cause));
        }
        let from = &table.from.get_ref().0;
        if from.kind != Kind::Queue || from.is_reply_address() || from.name.contains('*') {
            return Err(self.fault(
                table.from.span(),
                "sink.from",
                "a sink reads one queue, such as queue:logs",
            ));
        }
        let batch = match &table.batch {
            Some(batch) if batch.get_ref().get() > MAX_BATCH => {
                return Err(self.fault(batch.span(), "sink.batch", format!("at most {MAX_BATCH}")));
            }
            batch => batch.as_ref().map_or(MAX_BATCH, |batch| batch.get_ref().get()),
        };
        let (name, from) = (table.name.get_ref().0.clone(), from.name.clone());
        let format = table.format.clone().map(Spanned::into_inner).unwrap_or_default();
        let target = match table.r#type {
            Type::File => Target::File(self.archive(table)?, format),
            Type::Http => Target::Http(self.endpoint(table, Compression::None)?, format),
            Type::Otlp => Target::Otlp(self.endpoint(table, Compression::Gzip)?),
        };
        Ok(Sink { name, from, batch, target })
    }

    fn archive(&self, table: SinkTable) -> Result<Archive, Invalid> {
        let path = table.path.map(|path| self.beside(path.get_ref()));
        let rotate_size = table.rotate_size.map(|size| size.into_inner().0.0 as u64);
        Ok(Archive {
            path: path.filter(|path| !path.is_dir()).ok_or_else(|| {
                self.fault(table.name.span(), "sink.path", "a file sink needs the path of a file")
            })?,
            keep_files: self.only_if(
                rotate_size.is_some(),
                table.keep_files,
                "sink.keep_files",
                "this needs rotate_size",
            )?,
            rotate_size,
        })
    }

    fn endpoint(&self, table: SinkTable, compression: Compression) -> Result<Endpoint, Invalid> {
        let span = table.url.as_ref().map_or(table.name.span(), Spanned::span);
        let url = table.url.and_then(|url| Url::parse(url.get_ref().trim()).ok());
        let url = url
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(|| self.fault(span, "sink.url", "expected an http:// or https:// URL"))?;
        let mut headers = HeaderMap::new();
        let secret = |text: &str| {
            let mut value = HeaderValue::from_bytes(text.as_bytes()).ok()?;
            value.set_sensitive(true);
            Some(value)
        };
        if let Some(given) = &table.headers {
            for (name, Text(value)) in given.get_ref() {
                let field =
                    HeaderName::try_from(name).ok().filter(|it| !OWN_FIELDS.contains(&it.as_str()));
                headers.extend([field.zip(secret(value)).ok_or_else(|| {
                    self.fault(
                        given.span(),
                        "sink.headers",
                        format!("{name:?} or its value cannot be sent"),
                    )
                })?]);
            }
        }
        let keys = (&table.token, &table.token_env, &table.token_file);
        if let Some((span, key, token)) = self.token("sink", table.name.span(), keys)? {
            let value = secret(&format!("Bearer {token}")).filter(|_| !token.is_empty());
            let value =
                value.ok_or_else(|| self.fault(span.clone(), &key, "expected one line of text"))?;
            if headers.insert(AUTHORIZATION, value).is_some() || !url.username().is_empty() {
                return Err(self.fault(span, &key, "the headers or the URL already have a login"));
            }
        }
        let ca = table.ca.map(|path| match url.scheme() {
            "https" => certificates(&self.input(path.get_ref()))
                .map_err(|cause| self.fault(path.span(), "sink.ca", cause)),
            _ => Err(self.fault(path.span(), "sink.ca", "this needs an https:// URL")),
        });
        Ok(Endpoint {
            ca: ca.transpose()?,
            url,
            headers,
            timeout: table.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.into_inner().0.0),
            compression: table.compression.map_or(compression, Spanned::into_inner),
        })
    }
}
