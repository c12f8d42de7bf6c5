//! Appending whole lines to a file, and rotating it.
//!
//! The file is opened for each batch. That costs little beside the sync, and so a file that another
//! program has moved or emptied needs no signal.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::config::sinks::Archive;

/// Returns once the lines are synced. If it fails, the file has no part of a line.
pub fn append(archive: &Archive, mut lines: &[u8]) -> io::Result<()> {
    let path = &archive.path;
    // A pipe or a device, such as /dev/stdout, cannot be read back or synced.
    if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return OpenOptions::new().write(true).open(path)?.write_all(lines);
    }
    loop {
        let (mut file, size) = open(path)?;
        let space = archive.rotate_size.map_or(u64::MAX, |most| most.saturating_sub(size));
        let fitting = &lines[..lines.len().min(space.try_into().unwrap_or(usize::MAX))];
        // A line that is longer than a whole file gets one to itself.
        let end =
            memchr::memrchr(b'\n', fitting).or(memchr::memchr(b'\n', lines).filter(|_| size == 0));
        let now;
        (now, lines) = lines.split_at(end.map_or(0, |end| end + 1));
        file.write_all(now)
            .and_then(|()| file.sync_data())
            .inspect_err(|_| _ = file.set_len(size))?;
        if lines.is_empty() {
            return Ok(());
        }
        rotate(path, archive.keep_files)?;
    }
}

/// The file, locked and without the half line that a crash may have left, and its size.
fn open(path: &Path) -> io::Result<(File, u64)> {
    let directory = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let missing =
        directory.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists()).count();
    fs::create_dir_all(directory)?;
    let file = OpenOptions::new().read(true).append(true).create(true).open(path)?;
    // Two replicas may share it during a handover.
    file.lock().or_else(|error| {
        if error.kind() == io::ErrorKind::Unsupported { Ok(()) } else { Err(error) }
    })?;
    let found = file.metadata()?.len();
    let size = end_of_last_line(&file, found)?;
    if size < found {
        tracing::warn!(
            ?path,
            bytes = found - size,
            "removed half a line from the end of a sink's file"
        );
        file.set_len(size)?;
    }
    if size == 0 {
        for directory in fs::canonicalize(directory)?.ancestors().take(1 + missing) {
            File::open(directory)?.sync_all()?;
        }
    }
    Ok((file, size))
}

fn end_of_last_line(file: &File, mut end: u64) -> io::Result<u64> {
    let mut block = [0; 4096];
    while end > 0 {
        let start = end.saturating_sub(block.len() as u64);
        let block = &mut block[..(end - start) as usize];
        file.read_exact_at(block, start)?;
        if let Some(at) = memchr::memrchr(b'\n', block) {
            return Ok(start + at as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}

/// `FILE` becomes `FILE.1`, that becomes `FILE.2`, and so on.
fn rotate(path: &Path, keep: Option<usize>) -> io::Result<()> {
    let numbered = |number: usize| match number {
        0 => path.to_owned(),
        _ => path.with_added_extension(number.to_string()),
    };
    let count = (0..).take_while(|&number| numbered(number).exists()).count();
    (0..count).rev().try_for_each(|number| match keep {
        Some(keep) if number >= keep => fs::remove_file(numbered(number)),
        _ => fs::rename(numbered(number), numbered(number + 1)),
    })
}
