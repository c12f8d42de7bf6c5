//! Reading the `[[sink]]` tables.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use reqwest::Url;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use toml::Spanned;

use super::variables::{Expanded, expand, expand_all, not_set, variable};
use super::{
    Archive, Bucket, Compression, DatedPath, Encoding, Endpoint, Format, Parse, Parsing, Rotation,
    SigningKey, Sink, Target, Webhook, bucket,
};
use crate::config::Invalid;
use crate::config::source::File;
use crate::config::streams::SourceKeys;
use crate::config::tls::certificates;
use crate::config::units::{Period, Size, Span, Text};
use crate::model::rules::{Glob, Rules, Source, Start};
use crate::model::{Destination, Filter, Name};

const DEFAULT_BATCH: usize = 1000;
const MAX_BATCH: usize = 100_000;
const MAX_CONCURRENCY: usize = 256;
/// Receivers commonly take 4 MB.
const DEFAULT_BATCH_BYTES: usize = 1_000_000;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// An object costs a request to write and one to read, so objects are few and large.
const OBJECT_BYTES: usize = 64 << 20;
const OBJECT_LINGER: Duration = Duration::from_mins(5);
const OBJECT_TIMEOUT: Duration = Duration::from_mins(5);

/// A sink that reads a room does so through the queue with this prefix and its own name.
const READER_PREFIX: &str = "sink/";

/// The client sets these by itself, and another value would break the request.
const OWN_FIELDS: [&str; 3] = ["content-length", "content-encoding", "transfer-encoding"];

/// With these, whoever sends a message could redirect its request or upset the connection.
const CONNECTION_FIELDS: [&str; 6] = ["host", "connection", "expect", "te", "trailer", "upgrade"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Type {
    File,
    Http,
    Otlp,
    S3,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[sink]] table")]
pub struct SinkTable {
    name: Spanned<Text<Name>>,
    from: Spanned<Text<Destination>>,
    r#where: Option<Spanned<Text<Filter>>>,
    start: Option<Spanned<Start>>,
    r#type: Type,
    parse: Option<Spanned<Parse>>,
    batch: Option<Spanned<NonZeroUsize>>,
    batch_bytes: Option<Text<Size>>,
    linger: Option<Text<Span>>,
    concurrency: Option<Spanned<NonZeroUsize>>,
    format: Option<Spanned<Format>>,
    compression: Option<Compression>,
    path: Option<Spanned<String>>,
    rotate_size: Option<Spanned<Text<Size>>>,
    keep_files: Option<Spanned<usize>>,
    url: Option<Spanned<String>>,
    headers: Option<Spanned<BTreeMap<String, Text<String>>>>,
    token: Option<Spanned<Text<String>>>,
    token_env: Option<Spanned<String>>,
    token_file: Option<Spanned<PathBuf>>,
    ca: Option<Spanned<PathBuf>>,
    timeout: Option<Spanned<Text<Period>>>,
    keeps_partial: Option<Spanned<bool>>,
    signing_secret: Option<Spanned<Text<String>>>,
    forward_headers: Option<Spanned<Vec<String>>>,
    endpoint: Option<Spanned<String>>,
    region: Option<Spanned<String>>,
}

/// Adds their readers to `rules`, and to `warnings` what is valid and unlikely to be meant.
pub fn read_sinks(
    file: &File,
    tables: &[SinkTable],
    rules: &mut Rules,
    warnings: &mut Vec<String>,
) -> Result<Vec<Sink>, Invalid> {
    let mut sinks = Vec::<Sink>::new();
    for table in tables {
        let sink = TableReader { file, table, warnings }.sink(rules)?;
        for other in &sinks {
            let (key, cause) = if other.name == sink.name {
                ("sink.name", "has the same name")
            } else if other.from.overlaps(&sink.from) {
                ("sink.from", "reads the same queue; give each its own with a [[route]]")
            } else if sink.path().is_some() && other.path() == sink.path() {
                ("sink.path", "writes the same file")
            } else {
                continue;
            };
            let cause = format!("the sink {:?} {cause}", other.name);
            return Err(file.fault(table.name.span(), key, cause));
        }
        sinks.push(sink);
    }
    Ok(sinks)
}

/// Reads one table.
struct TableReader<'a> {
    file: &'a File<'a>,
    table: &'a SinkTable,
    warnings: &'a mut Vec<String>,
}

impl TableReader<'_> {
    fn sink(&mut self, rules: &mut Rules) -> Result<Sink, Invalid> {
        let table = self.table;
        let (batch, batch_bytes, linger, compression) = match table.r#type {
            Type::File | Type::Http => {
                (DEFAULT_BATCH, DEFAULT_BATCH_BYTES, Duration::ZERO, Compression::None)
            }
            Type::Otlp => (DEFAULT_BATCH, DEFAULT_BATCH_BYTES, Duration::ZERO, Compression::Gzip),
            Type::S3 => (usize::MAX, OBJECT_BYTES, OBJECT_LINGER, Compression::Zstd),
        };
        let batch = self.number(&table.batch, "sink.batch", MAX_BATCH)?.unwrap_or(batch);
        self.refuse_foreign_keys(batch)?;
        let format = table.format.as_ref().map(|it| *it.get_ref()).unwrap_or_default();
        let encoding = match table.r#type {
            Type::Http if batch == 1 => Encoding::Webhook(self.webhook(format)?),
            Type::File | Type::Http | Type::S3 => Encoding::Lines(format),
            Type::Otlp => Encoding::Otlp(Parsing {
                parse: table.parse.as_ref().map(|it| *it.get_ref()).unwrap_or_default(),
                names: Arc::clone(&rules.field_names),
            }),
        };
        Ok(Sink {
            name: table.name.get_ref().0.clone(),
            from: self.queues(rules)?,
            batch,
            batch_bytes: table.batch_bytes.map_or(batch_bytes, |Text(Size(bytes))| bytes),
            linger: table.linger.map_or(linger, |Text(Span(linger))| linger),
            concurrency: self.concurrency()?,
            encoding,
            compression: table.compression.unwrap_or(compression),
            target: match table.r#type {
                Type::File => Target::File(self.archive()?),
                Type::Http | Type::Otlp => Target::Http(self.endpoint()?),
                Type::S3 => Target::S3(self.bucket()?),
            },
        })
    }

    fn refuse_foreign_keys(&self, batch: usize) -> Result<(), Invalid> {
        macro_rules! refuse {
            ($cause:literal: $($key:ident),+) => {{$(
                if let Some(value) = &self.table.$key {
                    let key = concat!("sink.", stringify!($key));
                    return Err(self.file.fault(value.span(), key, $cause));
                }
            )+}};
        }
        match self.table.r#type {
            Type::File => refuse!("a file sink does not have this":
                url, headers, token, token_env, token_file, ca, timeout, keeps_partial, parse,
                endpoint, region),
            Type::Http => refuse!("an http sink does not have this":
                path, rotate_size, keep_files, parse, endpoint, region),
            Type::Otlp => refuse!("an otlp sink does not have this":
                path, rotate_size, keep_files, format, endpoint, region),
            Type::S3 => refuse!("an s3 sink does not have this":
                path, rotate_size, keep_files, format, parse, headers, token, token_env, token_file,
                ca, keeps_partial, concurrency),
        }
        if self.table.r#type != Type::Http || batch > 1 {
            refuse!("this needs a webhook, which is an http sink with batch = 1":
                signing_secret, forward_headers);
        }
        Ok(())
    }

    /// The queues that it consumes. For a room that is a reader of its own, which this adds to `rules`.
    fn queues(&self, rules: &mut Rules) -> Result<Glob, Invalid> {
        let Self { file, table, .. } = *self;
        let keys = SourceKeys {
            table: "sink",
            from: Some(&table.from),
            start: table.start.as_ref(),
            filter: table.r#where.as_ref(),
        };
        if let Some(source) = keys.read(file, rules)? {
            let queue = format!("{READER_PREFIX}{}", table.name.get_ref().0).parse::<Name>();
            let queue = queue.map_err(|bad| file.fault(table.name.span(), "sink.name", bad))?;
            let source = Source { has_window: table.r#type != Type::S3, ..source };
            rules.add_reader(queue.clone(), source);
            return Ok(Glob::between_stars([&*queue]));
        }
        let fault = |cause| file.fault(table.from.span(), "sink.from", cause);
        if table.r#type == Type::S3 {
            return Err(fault("an s3 sink reads a stream, such as room:logs"));
        }
        let from = &table.from.get_ref().0;
        from.name.parse().ok().filter(|_| !from.is_reply_address()).ok_or_else(|| {
            fault("a sink reads a stream, a queue or a pattern, such as room:logs or queue:logs/*")
        })
    }

    fn number(
        &self,
        given: &Option<Spanned<NonZeroUsize>>,
        key: &str,
        most: usize,
    ) -> Result<Option<usize>, Invalid> {
        match given {
            Some(number) if number.get_ref().get() > most => {
                Err(self.file.fault(number.span(), key, format!("at most {most}")))
            }
            _ => Ok(given.as_ref().map(|number| number.get_ref().get())),
        }
    }

    fn concurrency(&mut self) -> Result<usize, Invalid> {
        let given = &self.table.concurrency;
        let concurrency = self.number(given, "sink.concurrency", MAX_CONCURRENCY)?.unwrap_or(1);
        match given {
            Some(given) if concurrency > 1 && self.table.r#type == Type::File => {
                self.warn(given.span(), "sink.concurrency", "a file gets one batch at a time");
                Ok(1)
            }
            _ => Ok(concurrency),
        }
    }

    fn archive(&mut self) -> Result<Archive, Invalid> {
        let Self { file, table, .. } = *self;
        let no_file =
            || file.fault(table.name.span(), "sink.path", "a file sink needs the path of a file");
        let given = table.path.as_ref().ok_or_else(no_file)?;
        if given.get_ref().starts_with('~') {
            let cause = "~ is taken as a name, and not as the home directory; write ${HOME}";
            self.warn(given.span(), "sink.path", cause);
        }
        let path = DatedPath::new(&file.beside(Path::new("")), given.get_ref(), |text| {
            self.expand_or_warn(given.span(), "sink.path", text).text
        });
        if path.fixed().is_some_and(|path| path.is_dir()) || given.get_ref().ends_with('/') {
            return Err(no_file());
        }
        let size = table.rotate_size.as_ref().map(|size| size.get_ref().0.0 as u64);
        let keep_files = table.keep_files.clone();
        let keep_files =
            file.only_if(size.is_some(), keep_files, "sink.keep_files", "this needs rotate_size")?;
        Ok(Archive { path, rotation: size.map(|size| Rotation { size, keep_files }) })
    }

    fn endpoint(&mut self) -> Result<Endpoint, Invalid> {
        let Self { file, table, .. } = *self;
        let url = self.url()?;
        let mut headers = self.headers()?;
        let keys = (&table.token, &table.token_env, &table.token_file);
        if let Some((span, key, mut token)) = file.token("sink", table.name.span(), keys)? {
            if table.token.is_some() {
                token = self.expand_or_warn(span.clone(), &key, &token).text.trim().to_owned();
            }
            let value = secret(&format!("Bearer {token}")).filter(|_| !token.is_empty());
            let value =
                value.ok_or_else(|| file.fault(span.clone(), &key, "expected one line of text"))?;
            if headers.insert(AUTHORIZATION, value).is_some() || !url.username().is_empty() {
                return Err(file.fault(span, &key, "the headers or the URL already have a login"));
            }
        }
        let ca = table.ca.as_ref().map(|path| match url.scheme() {
            "https" => certificates(&file.input(path.get_ref()))
                .map_err(|cause| file.fault(path.span(), "sink.ca", cause)),
            _ => Err(file.fault(path.span(), "sink.ca", "this needs an https:// URL")),
        });
        Ok(Endpoint {
            ca: ca.transpose()?,
            url,
            headers,
            timeout: table.timeout.as_ref().map_or(DEFAULT_TIMEOUT, |it| it.get_ref().0.0),
            keeps_partial: table.keeps_partial.as_ref().is_some_and(|it| *it.get_ref()),
        })
    }

    fn bucket(&self) -> Result<Bucket, Invalid> {
        let Self { file, table, .. } = *self;
        let span = table.url.as_ref().map_or(table.name.span(), Spanned::span);
        let (name, prefix) = bucket::read_url(table.url.as_ref().map_or("", |url| url.get_ref()))
            .map_err(|cause| file.fault(span, "sink.url", cause))?;
        Ok(Bucket {
            name,
            prefix,
            endpoint: self.parsed(&table.endpoint, "sink.endpoint", bucket::read_endpoint)?,
            region: self.parsed(&table.region, "sink.region", bucket::read_region)?,
            timeout: table.timeout.as_ref().map_or(OBJECT_TIMEOUT, |it| it.get_ref().0.0),
        })
    }

    fn parsed<T>(
        &self,
        given: &Option<Spanned<String>>,
        key: &str,
        parse: fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Invalid> {
        let read = |given: &Spanned<String>| {
            parse(given.get_ref()).map_err(|cause| self.file.fault(given.span(), key, cause))
        };
        given.as_ref().map(read).transpose()
    }

    fn url(&mut self) -> Result<Url, Invalid> {
        let Self { file, table, .. } = *self;
        let span = table.url.as_ref().map_or(table.name.span(), Spanned::span);
        let given = table.url.as_ref().map_or("", |url| url.get_ref());
        let Expanded { text, missing } = self.expand_or_warn(span.clone(), "sink.url", given);
        let url = Url::parse(text.trim()).ok();
        url.filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(|| {
            let cause = missing.first().map(|name| not_set(name));
            let cause = cause.as_deref().unwrap_or("expected an http:// or https:// URL");
            file.fault(span, "sink.url", cause)
        })
    }

    fn headers(&mut self) -> Result<HeaderMap, Invalid> {
        let mut headers = HeaderMap::new();
        let Some(given) = &self.table.headers else { return Ok(headers) };
        for (name, Text(value)) in given.get_ref() {
            let value = self.expand_or_warn(given.span(), "sink.headers", value).text;
            let (field, value) = field_name(name).zip(secret(value.trim())).ok_or_else(|| {
                let cause = format!("{name:?} or its value cannot be sent");
                self.file.fault(given.span(), "sink.headers", cause)
            })?;
            headers.insert(field, value);
        }
        Ok(headers)
    }

    fn webhook(&self, format: Format) -> Result<Webhook, Invalid> {
        let mut forward_headers = Vec::new();
        if let Some(given) = &self.table.forward_headers {
            for name in given.get_ref() {
                let field = field_name(name).filter(|it| !CONNECTION_FIELDS.contains(&it.as_str()));
                forward_headers.push(field.ok_or_else(|| {
                    let cause = format!("{name:?} cannot be forwarded");
                    self.file.fault(given.span(), "sink.forward_headers", cause)
                })?);
            }
        }
        let signing_key = self.table.signing_secret.as_ref().map(|given| {
            signing_key(&given.get_ref().0)
                .map_err(|cause| self.file.fault(given.span(), "sink.signing_secret", cause))
        });
        Ok(Webhook { format, signing_key: signing_key.transpose()?, forward_headers })
    }

    /// For the keys in which `${` may be meant literally, so that an unset variable is only a warning.
    fn expand_or_warn(&mut self, span: Range<usize>, key: &str, text: &str) -> Expanded {
        let expanded = expand(text, variable);
        for name in &expanded.missing {
            self.warn(span.clone(), key, format!("{}, so it stays as written", not_set(name)));
        }
        expanded
    }

    fn warn(&mut self, span: Range<usize>, key: &str, cause: impl std::fmt::Display) {
        self.warnings.push(self.file.fault(span, key, cause).to_string());
    }
}

fn field_name(name: &str) -> Option<HeaderName> {
    HeaderName::try_from(name).ok().filter(|it| !OWN_FIELDS.contains(&it.as_str()))
}

fn secret(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_bytes(text.as_bytes()).ok()?;
    value.set_sensitive(true);
    Some(value)
}

fn signing_key(given: &str) -> Result<SigningKey, String> {
    let text = expand_all(given)?;
    let text = text.trim();
    let encoded = text.strip_prefix("whsec_").unwrap_or(text).trim_end_matches('=');
    let key = BASE64_STANDARD_NO_PAD.decode(encoded).ok().filter(|key| !key.is_empty());
    key.map(SigningKey).ok_or_else(|| "expected whsec_ and a key in Base64".to_owned())
}
