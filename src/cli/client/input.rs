//! Standard input that ends when the command is told to stop.

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{FileType, fstat};

use super::complain;
use super::signals::on_termination;

/// How long a command that is stopping tries to send what it has. Supervisors commonly allow 30 s.
const GRACE: Duration = Duration::from_secs(20);

struct Input {
    /// Becomes readable at SIGTERM or SIGINT.
    stop: PipeReader,
    /// Present after that: how much of what had been written by then is still to be read.
    left: Option<usize>,
}

/// A file loses nothing to a signal, so with one as the input a signal has its usual effect.
pub fn open() -> io::Result<Box<dyn Read + Send>> {
    if FileType::from_raw_mode(fstat(io::stdin())?.st_mode) == FileType::RegularFile {
        return Ok(Box::new(io::stdin()));
    }
    let (stop, mut stopper) = io::pipe()?;
    let mut is_stopping = false;
    on_termination(move || {
        if std::mem::replace(&mut is_stopping, true) || stopper.write_all(&[0]).is_err() {
            give_up();
        }
        thread::spawn(|| {
            thread::sleep(GRACE);
            give_up();
        });
    })?;
    Ok(Box::new(Input { stop, left: None }))
}

fn give_up() {
    complain("stopped before the last lines could be sent");
    std::process::exit(1);
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let stdin = io::stdin();
        if self.left.is_none() {
            let mut both = [self.stop.as_fd(), stdin.as_fd()]
                .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
            poll(&mut both, None)?;
            if !both[0].revents().is_empty() {
                self.left = Some(rustix::io::ioctl_fionread(&stdin).unwrap_or(0) as usize);
            }
        }
        let most = self.left.map_or(buffer.len(), |left| left.min(buffer.len()));
        let count = if most == 0 { 0 } else { rustix::io::read(&stdin, &mut buffer[..most])? };
        self.left = self.left.map(|left| left - count);
        Ok(count)
    }
}
