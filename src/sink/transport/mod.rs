//! Getting a payload to its destination.

mod answers;
mod file;
mod http;
mod rotation;
mod s3;
mod stream;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use stream::Stream;

use super::encoder::Payload;
use super::verdict::{Failure, Verdict};
use crate::config::sinks::{Archive, Compression, Encoding, Sink, Target};
use crate::runtime::workers::unblock;
use crate::telemetry::sinks::FailureKind;

pub enum Transport {
    File(Files),
    Http(Box<http::Client>),
    S3(Box<s3::Client>),
}

impl Transport {
    pub fn new(sink: &Sink, stream: OpenStream) -> Self {
        match &sink.target {
            Target::File(archive) => Self::File(Files {
                archive: archive.clone(),
                is_compressed: sink.compression != Compression::None,
                stream,
            }),
            Target::S3(bucket) => Self::S3(s3::Client::new(bucket.clone()).into()),
            Target::Http(endpoint) => {
                let speaks_otlp = matches!(sink.encoding, Encoding::Otlp(_));
                Self::Http(
                    http::Client::new(endpoint.clone(), sink.compression, speaks_otlp).into(),
                )
            }
        }
    }

    /// Mends what a crash has left, and shows a fault before the first message comes.
    pub async fn prepare(&self) -> Result<(), Failure> {
        match self {
            Self::File(files) if let Some(path) = files.archive.path.fixed() => {
                files.write(path, Vec::new(), |_| {}).await
            }
            Self::File(_) => Ok(()),
            Self::Http(client) => client.prepare().map(drop),
            Self::S3(client) => client.prepare().map(drop),
        }
    }

    /// Completes once the destination has the payload, or has failed. A write that cannot be given up
    /// halfway goes on, and tells `on_stall` why it is slow.
    pub async fn send(&self, payload: Payload, on_stall: impl Fn(&Failure)) -> Verdict {
        match self {
            Self::File(files) => {
                let path = files.archive.path.at(payload.time);
                let written = files.write(path, payload.bytes.into(), on_stall).await;
                written.map_or_else(Verdict::Failed, |()| Verdict::Accepted)
            }
            Self::Http(client) => client.post(payload).await.unwrap_or_else(Verdict::Failed),
            Self::S3(client) => {
                client.put(payload).await.map_or_else(Verdict::Failed, |()| Verdict::Accepted)
            }
        }
    }
}

/// Holds what a file sink has open, while that is not a regular file.
pub type OpenStream = Arc<Mutex<Option<Arc<Stream>>>>;

/// Whatever a file sink's path leads to.
pub struct Files {
    archive: Archive,
    is_compressed: bool,
    stream: OpenStream,
}

impl Files {
    async fn write(
        &self,
        path: PathBuf,
        bytes: Vec<u8>,
        on_stall: impl Fn(&Failure),
    ) -> Result<(), Failure> {
        let failure = |error| cannot_write(&path, &error);
        let known = self.stream.lock().clone();
        let own_path = path.clone();
        let stream = unblock(move || Stream::at(&own_path, known)).await.map_err(failure)?;
        self.stream.lock().clone_from(&stream);
        let written = match stream {
            Some(stream) => stream.write(bytes, |error| on_stall(&failure(error))).await,
            None => {
                let content =
                    if self.is_compressed { file::Content::Frame } else { file::Content::Lines };
                let path = path.clone();
                let rotation = self.archive.rotation;
                unblock(move || file::append(&path, rotation, content, &bytes)).await
            }
        };
        written.map_err(failure)
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::outage(FailureKind::File, format!("cannot write {path:?}: {error}"))
}
