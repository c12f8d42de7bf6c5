//! Appending to a regular file.
//!
//! The file is opened for each batch. That costs little beside the sync, and so a file that another
//! program has moved needs no signal.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{OFlags, XattrFlags, fgetxattr, fremovexattr, fsetxattr};

use super::rotation::rotate;
use crate::config::sinks::Rotation;

/// An extended attribute that names the bytes being written. Only by it can a later start tell the
/// remains of a crash from what somebody else wrote.
const WRITING: &str = "user.quintet.writing";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Lines,
    /// Compressed lines, which cannot be divided.
    Frame,
}

/// Returns once the bytes are synced. If it fails, it leaves no part of a line or frame behind.
pub fn append(
    path: &Path,
    rotation: Option<Rotation>,
    content: Content,
    mut bytes: &[u8],
) -> io::Result<()> {
    loop {
        let mut file = open(path)?;
        remove_torn_write(&file, content)?;
        if content == Content::Lines && !bytes.is_empty() {
            end_last_line(&mut file)?;
        }
        let size = file.metadata()?.len();
        let space = rotation.map_or(u64::MAX, |rotation| rotation.size.saturating_sub(size));
        let (now, later) = bytes.split_at(fitting_length(bytes, content, space, size == 0));
        if !now.is_empty() {
            write(&mut file, size, now)?;
        }
        if later.is_empty() {
            return Ok(());
        }
        rotate(path, &file, rotation.and_then(|rotation| rotation.keep_files))?;
        bytes = later;
    }
}

/// A line or a frame that is longer than a whole file gets one to itself.
fn fitting_length(bytes: &[u8], content: Content, space: u64, is_empty: bool) -> usize {
    let space = space.try_into().unwrap_or(usize::MAX);
    match content {
        _ if bytes.len() <= space => bytes.len(),
        Content::Frame if is_empty => bytes.len(),
        Content::Frame => 0,
        Content::Lines => {
            let first = || memchr::memchr(b'\n', bytes).filter(|_| is_empty);
            memchr::memrchr(b'\n', &bytes[..space]).or_else(first).map_or(0, |end| end + 1)
        }
    }
}

/// Opens the file and locks it, since two replicas may share it during a handover.
fn open(path: &Path) -> io::Result<File> {
    let directory = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let missing =
        directory.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists()).count();
    fs::create_dir_all(directory)?;
    // It must not wait, if a pipe has just taken the file's place.
    let flags = OFlags::NONBLOCK.bits() as i32;
    let file =
        OpenOptions::new().read(true).append(true).create(true).custom_flags(flags).open(path)?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => {
            return Err(io::Error::other("another program has locked it"));
        }
        Err(TryLockError::Error(error)) if error.kind() != io::ErrorKind::Unsupported => {
            return Err(error);
        }
        _ => {}
    }
    if file.metadata()?.len() == 0 {
        for directory in fs::canonicalize(directory)?.ancestors().take(1 + missing) {
            File::open(directory)?.sync_all()?;
        }
    }
    Ok(file)
}

fn write(file: &mut File, start: u64, bytes: &[u8]) -> io::Result<()> {
    let range = start..start + bytes.len() as u64;
    let note = format!("{} {}", range.start, range.end);
    // Some file systems have no such attributes. A crash may then leave half a line.
    let _ = fsetxattr(&*file, WRITING, note.as_bytes(), XattrFlags::empty());
    if let Err(error) = file.write_all(bytes) {
        // The whole batch is written again.
        cut_back(file, &range, start)?;
        let _ = fremovexattr(&*file, WRITING);
        return Err(error);
    }
    file.sync_data()?;
    let _ = fremovexattr(&*file, WRITING);
    Ok(())
}

/// Removes the half line or frame that a crash of this sink has left.
fn remove_torn_write(file: &File, content: Content) -> io::Result<()> {
    let Some(range) = noted_write(file) else { return Ok(()) };
    let size = file.metadata()?.len();
    let keep = match content {
        Content::Lines if range.contains(&size) => end_of_last_line(file, range.start..size)?,
        _ => range.start,
    };
    if cut_back(file, &range, keep)? {
        tracing::warn!(bytes = size - keep, "removed an unfinished write from a sink's file");
    }
    Ok(fremovexattr(file, WRITING)?)
}

fn noted_write(file: &File) -> Option<Range<u64>> {
    let mut note = [0; 64];
    let length = fgetxattr(file, WRITING, &mut note[..]).ok()?;
    let (start, end) = std::str::from_utf8(&note[..length]).ok()?.split_once(' ')?;
    Some(start.parse().ok()?..end.parse().ok()?)
}

/// Shortens the file to `size`, if it ends within the `unfinished` write. Returns whether it did.
fn cut_back(file: &File, unfinished: &Range<u64>, size: u64) -> io::Result<bool> {
    let found = file.metadata()?.len();
    let is_torn = unfinished.contains(&found) && size < found;
    if is_torn {
        file.set_len(size)?;
    }
    Ok(is_torn)
}

/// Keeps the sink's first line from being joined to somebody else's last.
fn end_last_line(file: &mut File) -> io::Result<()> {
    let mut last = [b'\n'];
    if let Some(at) = file.metadata()?.len().checked_sub(1) {
        file.read_exact_at(&mut last, at)?;
    }
    if last == [b'\n'] { Ok(()) } else { file.write_all(b"\n") }
}

/// The start of `range`, if that has no line break.
fn end_of_last_line(file: &File, mut range: Range<u64>) -> io::Result<u64> {
    let mut block = [0; 4096];
    while !range.is_empty() {
        let start = range.end.saturating_sub(block.len() as u64).max(range.start);
        let block = &mut block[..(range.end - start) as usize];
        file.read_exact_at(block, start)?;
        if let Some(at) = memchr::memrchr(b'\n', block) {
            return Ok(start + at as u64 + 1);
        }
        range.end = start;
    }
    Ok(range.start)
}
