//! The commands that a worker is running, and their end.
//!
//! Each has a process group of its own, so that Ctrl-C reaches only the worker, and so that all of a
//! command can be ended.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};

/// How long a command has between SIGTERM and SIGKILL.
pub const KILL_DELAY: Duration = Duration::from_secs(2);

/// A worker that is killed can end nothing, so a shell in each group does that for it. The shell's input
/// ends with the worker, however that goes. A line there means that the command is over.
const GUARD: &str = "trap '' HUP INT TERM; read -r over || kill -s KILL 0";

#[derive(Default)]
pub struct Running {
    groups: Mutex<Vec<Pid>>,
    are_ended: AtomicBool,
}

/// The process group for one command.
pub struct Group<'a> {
    running: &'a Running,
    guard: Child,
}

impl Group<'_> {
    pub fn id(&self) -> Pid {
        Pid::from_child(&self.guard)
    }
}

impl Drop for Group<'_> {
    fn drop(&mut self) {
        self.running.groups.lock().retain(|&other| other != self.id());
        self.guard.stdin.iter_mut().for_each(|input| _ = input.write_all(b"\n"));
        let _ = self.guard.wait();
    }
}

impl Running {
    /// The group is guarded before its command starts.
    pub fn new_group(&self) -> io::Result<Group<'_>> {
        let mut guard = Command::new("/bin/sh");
        guard.args(["-c", GUARD]).process_group(0);
        guard.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let group = Group { running: self, guard: guard.spawn()? };
        self.groups.lock().push(group.id());
        Ok(group)
    }

    pub fn end(self: &Arc<Self>) {
        self.are_ended.store(true, SeqCst);
        self.signal(Signal::TERM);
        let running = Arc::clone(self);
        thread::spawn(move || {
            thread::sleep(KILL_DELAY);
            running.signal(Signal::KILL);
        });
    }

    pub fn are_ended(&self) -> bool {
        self.are_ended.load(SeqCst)
    }

    fn signal(&self, signal: Signal) {
        self.groups.lock().iter().for_each(|&group| _ = kill_process_group(group, signal));
    }
}
