//! The commands that a worker is running, and their end.
//!
//! Each has a process group of its own, so that Ctrl-C reaches only the worker. A worker that is killed
//! can end nothing, so each also has a *guard*: a shell that signals it, and kills it once its own input
//! ends with the worker.

use std::collections::HashMap;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

/// How long a command has between SIGTERM and SIGKILL.
pub const KILL_DELAY: Duration = Duration::from_secs(2);

/// It reads the names of signals, and `over` once the command is. Programs such as `timeout` start groups
/// of their own, so it signals each group that the command or a descendant may lead.
const GUARD: &str = r#"trap '' HUP INT TERM
groups() {
  echo "-$1"
  for child in $(cat /proc/"$1"/task/*/children); do groups "$child"; done
}
seen=
while read -r order; do
  [ "$order" = over ] && exit
  seen=$({ groups "$1"; printf '%s\n' $seen; } | sort -u)
  kill -s "$order" -- $seen
done
kill -s KILL -- $(groups "$1") $seen"#;

#[derive(Default)]
pub struct Running {
    /// The input of each command's guard, by its process id.
    guards: Mutex<HashMap<u32, ChildStdin>>,
    are_ended: AtomicBool,
}

/// Keeps one command guarded until it is dropped.
pub struct Guard<'a> {
    running: &'a Running,
    command: u32,
    shell: Child,
}

impl Guard<'_> {
    /// `order` is a line for the guard.
    pub fn tell(&self, order: &str) {
        self.running
            .guards
            .lock()
            .get_mut(&self.command)
            .into_iter()
            .for_each(|it| tell(it, order));
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.tell("over");
        self.running.guards.lock().remove(&self.command);
        let _ = self.shell.wait();
    }
}

impl Running {
    pub fn guard(&self, command: &Child) -> io::Result<Guard<'_>> {
        let command = command.id();
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", GUARD, "guard", &command.to_string()]).process_group(0);
        let mut shell =
            shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        self.guards.lock().extend(shell.stdin.take().map(|input| (command, input)));
        Ok(Guard { running: self, command, shell })
    }

    pub fn end(self: &Arc<Self>) {
        self.are_ended.store(true, SeqCst);
        self.tell_all("TERM");
        let running = Arc::clone(self);
        thread::spawn(move || {
            thread::sleep(KILL_DELAY);
            running.tell_all("KILL");
        });
    }

    pub fn are_ended(&self) -> bool {
        self.are_ended.load(SeqCst)
    }

    fn tell_all(&self, order: &str) {
        self.guards.lock().values_mut().for_each(|guard| tell(guard, order));
    }
}

fn tell(guard: &mut ChildStdin, order: &str) {
    let _ = guard.write_all(format!("{order}\n").as_bytes());
}
