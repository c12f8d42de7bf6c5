//! Starting a broker on loopback, and reading what it costs.

use std::fs;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};

pub const GOD_TOKEN: &str = "benchmark";

const OPEN_TO_ALL: &str = "[[user]]
name = 'anonymous'
send = ['queue:*', 'room:*']
receive = ['queue:*', 'room:*']
admin = ['queue:*']";

const GLANCE: Duration = Duration::from_millis(50);

static CORES: OnceLock<[usize; 2]> = OnceLock::new();

/// Sets the core on which servers run, and the generator's.
pub fn pin_to(cores: [usize; 2]) {
    CORES.get_or_init(|| cores);
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

/// Tries until it works, for at most half a minute.
pub fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(_) if started.elapsed() < Duration::from_secs(30) => sleep(GLANCE),
            outcome => return outcome,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Broker {
    /// With the kind of listener under test.
    Quintet(&'static str),
    Redis,
    Beanstalkd,
    Nats,
    Rotel,
    Vlagent,
    /// It is only a destination, so it runs on the generator's core.
    VictoriaLogs,
}

impl Broker {
    fn name(self) -> &'static str {
        match self {
            Self::Quintet(_) => "Quintet",
            Self::Redis => "Redis",
            Self::Beanstalkd => "beanstalkd",
            Self::Nats => "NATS",
            Self::Rotel => "rotel",
            Self::Vlagent => "vlagent",
            Self::VictoriaLogs => "VictoriaLogs",
        }
    }

    pub fn start(self) -> Result<Server> {
        self.start_with("")
    }

    pub fn start_with(self, flags: &str) -> Result<Server> {
        let address = free_address()?;
        let port = address.port();
        let quintet = crate::baseline::binary();
        let (program, args) = match self {
            Self::Quintet(kind) => (
                quintet.as_str(),
                format!("serve --listen {kind}={address} --listen ops=127.0.0.1:0"),
            ),
            Self::Redis => (
                "redis-server",
                format!(
                    "--bind 127.0.0.1 --port {port} --maxclients 11000 --save  --appendonly no"
                ),
            ),
            Self::Beanstalkd => ("beanstalkd", format!("-l 127.0.0.1 -p {port}")),
            Self::Nats => ("nats-server", format!("-a 127.0.0.1 -p {port}")),
            Self::Rotel => (
                "rotel-agent",
                format!(
                    "start --otlp-http-endpoint {address} --otlp-grpc-endpoint {}",
                    free_address()?
                ),
            ),
            Self::Vlagent => ("vlagent", format!("-httpListenAddr={address}")),
            Self::VictoriaLogs => {
                ("victoria-logs", format!("-httpListenAddr={address} -retentionPeriod=100y"))
            }
        };
        Server::start(self, program, &format!("{args} {flags}"), address)
    }

    /// Quintet with this configuration file, which also opens every room and queue to its clients.
    pub fn start_configured(self, config: &str, flags: &str) -> Result<Server> {
        let mut file = NamedTempFile::new()?;
        write!(file, "{config}\n{OPEN_TO_ALL}")?;
        self.start_with(&format!("--config {} {flags}", file.path().display()))
    }
}

/// A running broker. It is killed when dropped.
pub struct Server {
    pub name: &'static str,
    child: Child,
    pub address: SocketAddr,
    /// The other processes of its cluster.
    others: Vec<Server>,
    _directory: TempDir,
}

impl Server {
    fn start(broker: Broker, program: &str, args: &str, address: SocketAddr) -> Result<Self> {
        let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        fs::write(directory.path().join("reader.luau"), include_str!("reader.luau"))?;
        fs::write(directory.path().join("node.conf"), include_str!("node.conf"))?;
        let [own, generators] = CORES.get().context("no core was chosen")?;
        let core = if broker == Broker::VictoriaLogs { generators } else { own };
        let child = Command::new("taskset")
            .args(["-c", &core.to_string(), program])
            .args(args.split_whitespace())
            .env("god_token", GOD_TOKEN)
            .current_dir(&directory)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        let mut server =
            Self { name: broker.name(), child, address, others: Vec::new(), _directory: directory };
        let started = Instant::now();
        while TcpStream::connect(address).is_err() {
            ensure!(server.child.try_wait()?.is_none(), "{program} {args} exited at start");
            ensure!(started.elapsed() < Duration::from_secs(10), "{program} does not listen");
            sleep(Duration::from_millis(5));
        }
        Ok(server)
    }

    /// Treats `servers` as one, whose clients connect to the one at index `entrance`.
    pub fn cluster(mut servers: Vec<Self>, entrance: usize) -> Self {
        let mut server = servers.remove(entrance);
        server.others = servers;
        server
    }

    /// Waits until it uses less than a twentieth of its core.
    pub fn await_rest(&self) -> Result<()> {
        retry(|| {
            let before = self.cpu_time()?;
            sleep(GLANCE);
            ensure!(self.cpu_time()?.saturating_sub(before) < GLANCE / 20, "it does not rest");
            Ok(())
        })
    }

    /// The time that the threads of all its processes have spent running, in user and kernel mode.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut nanos = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            // A thread may end between the listing and the read.
            let Ok(figures) = fs::read_to_string(thread?.path().join("schedstat")) else {
                continue;
            };
            nanos += figures.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        let others = self.others.iter().map(Self::cpu_time).sum::<Result<Duration>>()?;
        Ok(Duration::from_nanos(nanos) + others)
    }

    /// The file that tells how long Quintet's first worker has run.
    pub fn worker_schedstat(&self) -> Result<PathBuf> {
        for thread in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let thread = thread?.path();
            if fs::read_to_string(thread.join("comm")).is_ok_and(|name| name.trim() == "worker-0") {
                return Ok(thread.join("schedstat"));
            }
        }
        bail!("it has no worker")
    }

    pub fn reload(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), Signal::HUP)?)
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        self.figure("smaps_rollup", "Rss:")
    }

    /// The part of that which is the program and its libraries.
    pub fn mapped_code_bytes(&self) -> Result<f64> {
        self.figure("status", "RssFile:")
    }

    pub fn peak_resident_bytes(&self) -> Result<f64> {
        self.figure("status", "VmHWM:")
    }

    fn figure(&self, file: &str, name: &str) -> Result<f64> {
        let figures = fs::read_to_string(format!("/proc/{}/{file}", self.child.id()))?;
        let line = figures
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .with_context(|| format!("no {name} line"))?;
        Ok(line.trim().trim_end_matches(" kB").parse::<f64>()? * 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
