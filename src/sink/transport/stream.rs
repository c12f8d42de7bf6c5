//! Writing to what is not a regular file: a pipe, a device, or the broker's own output.
//!
//! It stays open, because closing a pipe tells its reader that nothing more will come.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::OFlags;
use rustix::io::Errno;
use tokio::time::{Instant, sleep};

use crate::runtime::workers::unblock;

/// A pipe that is ready takes this much without waiting, and without another writer's bytes in between.
const PIPE_BUF: usize = 4096;

/// How long a thread waits for the reader before it looks whether the write is still wanted.
const WAIT: Duration = Duration::from_millis(250);

/// A reader that takes nothing for this long is reported.
const STALL: Duration = Duration::from_secs(5);

pub struct Stream {
    file: File,
    metadata: Metadata,
    /// The rest of the line that was written last. If its write is given up, the next one ends it.
    unfinished: Mutex<Bytes>,
}

impl Stream {
    /// What `path` leads to, which may be the `known` stream. `None` for a regular file, or no file.
    pub fn at(path: &Path, known: Option<Arc<Self>>) -> io::Result<Option<Arc<Self>>> {
        let Ok(found) = fs::metadata(path) else { return Ok(None) };
        let is_found =
            |it: &Self| (it.metadata.dev(), it.metadata.ino()) == (found.dev(), found.ino());
        if let Some(known) = known.filter(|known| is_found(known)) {
            return Ok(Some(known));
        }
        // A socket cannot be opened by its path, and a file that is opened again has another offset.
        for own in [io::stdout().as_fd(), io::stderr().as_fd()] {
            let own = Self::new(own.try_clone_to_owned()?.into())?;
            if is_found(&own) {
                return Ok(Some(own.into()));
            }
        }
        if found.is_file() {
            return Ok(None);
        }
        let flags = (OFlags::NONBLOCK | OFlags::NOCTTY).bits() as i32;
        match OpenOptions::new().write(true).custom_flags(flags).open(path) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NXIO) => Err(no_reader()),
            opened => Ok(Some(Self::new(opened?)?.into())),
        }
    }

    fn new(file: File) -> io::Result<Self> {
        Ok(Self { metadata: file.metadata()?, file, unfinished: Mutex::default() })
    }

    /// It fails only if nothing has been written. What a reader has been given cannot be taken back,
    /// so after that it goes on, and tells `on_stall` what holds it up.
    pub async fn write(
        self: Arc<Self>,
        bytes: Vec<u8>,
        on_stall: impl Fn(io::Error),
    ) -> io::Result<()> {
        let stream = Arc::clone(&self);
        // The lock waits for a write that was given up, and has yet to notice.
        let unfinished = unblock(move || Ok(stream.unfinished.lock().clone())).await?;
        let mut rest = Bytes::from([&unfinished, &bytes[..]].concat());
        let length = rest.len();
        let mut last_progress = Instant::now();
        while !rest.is_empty() {
            let stream = Arc::clone(&self);
            let bytes = rest.clone();
            let error = match unblock(move || stream.write_some(&bytes)).await {
                Ok(0) if last_progress.elapsed() < STALL => continue,
                Ok(0) => io::Error::other("its reader takes nothing"),
                Ok(written) => {
                    rest.advance(written);
                    last_progress = Instant::now();
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => no_reader(),
                Err(error) => error,
            };
            if rest.len() == length {
                return Err(error);
            }
            on_stall(error);
            sleep(WAIT).await;
        }
        if self.metadata.is_file() { unblock(move || self.file.sync_data()).await } else { Ok(()) }
    }

    /// Writes whole lines where it can, for about `WAIT` at most.
    fn write_some(&self, bytes: &Bytes) -> io::Result<usize> {
        let mut unfinished = self.unfinished.lock();
        let until = std::time::Instant::now() + WAIT;
        let timeout = Timespec::try_from(WAIT).map_err(io::Error::other)?;
        let mut written = 0;
        // The broker shares its output with others, and so may not make that non-blocking.
        while written < bytes.len()
            && std::time::Instant::now() < until
            && poll(&mut [PollFd::new(&self.file, PollFlags::OUT)], Some(&timeout)).unwrap_or(0) > 0
        {
            let piece = &bytes[written..bytes.len().min(written + PIPE_BUF)];
            let end = memchr::memrchr(b'\n', piece).map_or(piece.len(), |end| end + 1);
            match (&self.file).write(&piece[..end]) {
                Ok(count) => written += count,
                Err(error) if written == 0 && error.kind() != io::ErrorKind::WouldBlock => {
                    return Err(error);
                }
                Err(_) => break,
            }
        }
        if let Some(last) = written.checked_sub(1) {
            let line_end =
                memchr::memchr(b'\n', &bytes[last..]).map_or(bytes.len(), |at| last + at + 1);
            *unfinished = Bytes::copy_from_slice(&bytes[written..line_end]);
        }
        Ok(written)
    }
}

fn no_reader() -> io::Error {
    io::Error::other("it has no reader")
}
