//! Builds a command line for the binary and starts it.

use std::env;
use std::ffi::OsStr;
use std::ops::Deref;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use tempfile::TempDir;

use super::process::{Exit, Process};
use super::{Site, wait_for};

/// The `god_token` of every broker that [`Launch::serve`] starts.
pub const GOD_TOKEN: &str = "open sesame";

const LISTENERS: [&str; 11] = [
    "tinymq",
    "queued",
    "lineup",
    "msglite",
    "minimonkey",
    "http",
    "otlp",
    "forward",
    "redis",
    "syslog",
    "ops",
];

/// The one that Cargo has built, unless `QUINTET_TEST_BINARY` names another, such as a release.
pub fn binary() -> PathBuf {
    env::var_os("QUINTET_TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_quintet").into()).into()
}

#[derive(Clone, Copy)]
pub enum Transport {
    Tcp,
    Unix,
}

/// A command that will run in a temporary directory of its own.
pub struct Launch {
    command: Command,
    directory: TempDir,
}

impl Launch {
    /// `quintet` with these blank-separated arguments and nothing else.
    pub fn quintet(args: &str) -> Self {
        Self::program(&binary(), TempDir::new().unwrap()).args(args)
    }

    /// The binary, called through a symlink with this name.
    pub fn symlink(name: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let link = directory.path().join(name);
        symlink(binary(), &link).unwrap();
        Self::program(&link, directory)
    }

    /// Another program, found on the `PATH`.
    pub fn tool(name: &str) -> Self {
        Self::program(Path::new(name), TempDir::new().unwrap())
    }

    /// `quintet serve` with every kind of stream listener, none of them on a fixed address.
    pub fn serve(transport: Transport) -> Self {
        let mut launch = Self::quintet("serve --log-format json").env("god_token", GOD_TOKEN);
        for kind in LISTENERS {
            let address = match transport {
                Transport::Tcp => "127.0.0.1:0".to_owned(),
                Transport::Unix => format!("unix:{}/{kind}", launch.directory.path().display()),
            };
            launch = launch.arg("--listen").arg(format!("{kind}={address}"));
        }
        launch
    }

    fn program(path: &Path, directory: TempDir) -> Self {
        let mut command = Command::new(path);
        command.stdout(Stdio::piped());
        // The developer's own settings must not reach the broker under test.
        command.env_remove("god_token");
        for (name, _) in env::vars_os() {
            if ["QUINTET_", "OTEL_", "AWS_"].iter().any(|it| name.to_string_lossy().starts_with(it))
            {
                command.env_remove(name);
            }
        }
        Self { command, directory }
    }

    /// Adds blank-separated arguments.
    pub fn args(mut self, args: &str) -> Self {
        self.command.args(args.split_whitespace());
        self
    }

    /// Adds one argument, which may hold blanks.
    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.arg(arg);
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    /// Has `wrapper`, which is a program and its first arguments, execute the command.
    pub fn under(self, wrapper: &[&str]) -> Self {
        let mut command = Command::new(wrapper[0]);
        command.args(&wrapper[1..]).arg(self.command.get_program()).args(self.command.get_args());
        for (name, value) in self.command.get_envs() {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        command.stdout(Stdio::piped());
        Self { command, directory: self.directory }
    }

    /// Its output goes there, and is not captured.
    pub fn stdout(mut self, to: impl Into<Stdio>) -> Self {
        self.command.stdout(to);
        self
    }

    /// Starts the process without waiting for anything.
    pub fn spawn(self) -> Process {
        Process::spawn(self.command, self.directory)
    }

    /// Runs the process to its end.
    #[track_caller]
    pub fn run(self) -> Exit {
        self.spawn().wait()
    }

    /// Starts a broker and waits until its log says that it is ready.
    #[track_caller]
    pub fn start(self) -> Broker {
        Broker::once_ready(self.spawn())
    }
}

/// A running broker. It is killed when dropped.
pub struct Broker {
    pub process: Process,
    site: Site,
}

impl Broker {
    /// Every listener on TCP, with these extra flags.
    #[track_caller]
    pub fn start(flags: &str) -> Self {
        Launch::serve(Transport::Tcp).args(flags).start()
    }

    #[track_caller]
    pub fn once_ready(mut process: Process) -> Self {
        let site = wait_for("the broker to be ready", || {
            assert!(!process.has_exited(), "the broker exited at start");
            Site::from_log(&process.log())
        });
        Self { process, site }
    }

    /// Sends SIGTERM, and expects a clean exit.
    #[track_caller]
    pub fn stop(mut self) {
        let exit = self.process.stop_with(Signal::TERM);
        assert!(exit.status.success(), "{exit:?}");
    }

    #[track_caller]
    pub fn kill(mut self) {
        self.process.stop_with(Signal::KILL);
    }
}

impl Deref for Broker {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}
