//! A child process that keeps its output and does not outlive its test.

use super::Duration;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::{fs, thread};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::TempDir;

use super::{patiently, wait_for};

pub struct Process {
    child: Child,
    stdout: Capture,
    stderr: Capture,
    directory: TempDir,
}

/// What a process left behind.
#[derive(Debug)]
pub struct Exit {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    pub(super) fn spawn(mut command: Command, directory: TempDir) -> Self {
        let mut child = command
            .current_dir(directory.path())
            .stdin(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .expect("start the binary");
        Self {
            stdout: child
                .stdout
                .take()
                .map_or_else(|| Capture::new(std::io::empty()), Capture::new),
            stderr: Capture::new(child.stderr.take().unwrap()),
            child,
            directory,
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The most resident memory that it has had, in bytes.
    pub fn peak_memory(&self) -> u64 {
        self.memory_figure("VmHWM:")
    }

    /// Its resident memory, less the program's own pages.
    pub fn heap(&self) -> u64 {
        self.memory_figure("RssAnon:")
    }

    /// The program's own pages that are resident.
    pub fn code(&self) -> u64 {
        self.memory_figure("RssFile:")
    }

    /// A counter of its input and output, such as `rchar` for all the bytes that it has read.
    pub fn io(&self, name: &str) -> usize {
        let figures = fs::read_to_string(format!("/proc/{}/io", self.pid())).unwrap();
        let figure = figures.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        figure.unwrap().parse().unwrap()
    }

    fn memory_figure(&self, label: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let figure = status.lines().find_map(|line| line.strip_prefix(label)).unwrap();
        figure.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
    }

    /// A file in the working directory of the process.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// The whole lines written to stderr so far.
    pub fn log(&self) -> String {
        self.stderr.text()
    }

    /// Waits until it uses at most a tenth of a core.
    #[track_caller]
    pub fn await_rest(&self, after: &str) {
        super::eventually(&format!("the CPU to rest ({after})"), || {
            let before = self.cpu_time();
            std::thread::sleep(Duration::from_millis(300));
            self.cpu_time() - before <= Duration::from_millis(30)
        });
    }

    pub fn cpu_time(&self) -> Duration {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid())).unwrap();
        // User and system time, in hundredths of a second.
        let ticks = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
        Duration::from_millis(10 * ticks.map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>())
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        assert!(!self.has_exited(), "it exited before the signal");
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Returns once all of its threads have stopped. SIGCONT resumes it.
    #[track_caller]
    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
        let (pid, options) =
            (Pid::from_child(&self.child), WaitIdOptions::STOPPED | WaitIdOptions::NOHANG);
        wait_for("the process to stop", || waitid(WaitId::Pid(pid), options).unwrap());
    }

    #[track_caller]
    pub fn stop_with(&mut self, signal: Signal) -> Exit {
        self.signal(signal);
        self.wait()
    }

    #[track_caller]
    pub fn wait(&mut self) -> Exit {
        Exit {
            status: wait_for("the process to exit", || self.child.try_wait().unwrap()),
            stdout: self.stdout.finish(),
            stderr: self.stderr.finish(),
        }
    }

    /// For a program that may take longer to end than [`Self::wait`] allows.
    #[track_caller]
    pub fn wait_patiently(&mut self, what: &str) -> Exit {
        patiently(what, || self.has_exited());
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only when the process is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("stderr of the process:\n{}", self.stderr.finish());
        }
    }
}

impl Exit {
    /// Expects a failure explained in a single line that mentions `cause`.
    #[track_caller]
    pub fn expect_complaint(&self, cause: &str) {
        assert!(self.status.code().is_some_and(|code| code != 0), "{self:?}");
        assert_eq!(self.stderr.lines().count(), 1, "{self:?}");
        let json: Option<serde_json::Value> = serde_json::from_str(&self.stderr).ok();
        let message = json.as_ref().map_or(&*self.stderr, |json| json["message"].as_str().unwrap());
        assert!(message.contains(cause), "no {cause:?} in {self:?}");
    }
}

/// Empties a pipe in the background, so that the process never blocks on it.
struct Capture {
    text: Arc<Mutex<String>>,
    reader: Option<JoinHandle<()>>,
}

impl Capture {
    fn new(pipe: impl Read + Send + 'static) -> Self {
        let text = Arc::new(Mutex::new(String::new()));
        let shared = Arc::clone(&text);
        let reader = thread::spawn(move || {
            let mut pipe = BufReader::new(pipe);
            let mut line = Vec::new();
            while pipe.read_until(b'\n', &mut line).unwrap() > 0 {
                *shared.lock().unwrap() += &*String::from_utf8_lossy(&line);
                line.clear();
            }
        });
        Self { text, reader: Some(reader) }
    }

    fn text(&self) -> String {
        self.text.lock().unwrap().clone()
    }

    fn finish(&mut self) -> String {
        if let Some(reader) = self.reader.take() {
            reader.join().unwrap();
        }
        self.text()
    }
}
