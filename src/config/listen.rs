//! What the broker listens on.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use strum::VariantNames;

use super::tls::Tls;
use crate::model::{Destination, Name};

#[derive(Clone, Debug)]
pub struct Listener {
    pub service: Service,
    pub address: Address,
    /// Whom its clients act as, unless they log in.
    pub user: Name,
    /// Where the records go that name no queue or room of their own.
    pub to: Destination,
    pub framing: Framing,
    /// Each connection starts with a PROXY header, which names the client.
    pub proxy_protocol: bool,
    /// The permissions of a Unix socket.
    pub mode: Option<u32>,
    /// Whether messages get headers that say where they came from.
    pub record_source: bool,
    /// Whether a value that is too large is dropped from its batch, instead of having all refused.
    pub drop_oversized: bool,
    pub tls: Option<Tls>,
    /// Clients that stay silent this long are disconnected.
    pub idle_timeout: Option<Duration>,
}

impl Listener {
    pub fn new(service: Service, address: Address) -> Self {
        use Service::{Syslog, SyslogUdp};
        let is_syslog = matches!(service, Syslog | SyslogUdp);
        let to =
            Destination::queue(if is_syslog { Name::syslog_queue() } else { Name::logs_queue() });
        Self {
            service,
            address,
            user: Name::anonymous(),
            to,
            framing: Framing::Auto,
            proxy_protocol: false,
            mode: (service == Service::Msglite).then_some(0o666),
            record_source: service.takes_records(),
            drop_oversized: false,
            tls: None,
            idle_timeout: None,
        }
    }

    /// What `quintet serve` listens on unless it is told otherwise.
    pub fn defaults() -> Vec<Self> {
        use Service::{Http, Lineup, MiniMonkey, Msglite, Ops, Queued, TinyMq};
        let tcp = [TinyMq, Queued, Lineup, Msglite, MiniMonkey, Http, Ops]
            .map(|service| Self::new(service, Address::tcp("127.0.0.1", service.default_port())));
        tcp.into_iter().chain([Self::new(Msglite, Address::msglite_socket())]).collect()
    }
}

/// Writes `KIND=ADDR`, and whether it has TLS.
impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tls = if self.tls.is_some() { " (TLS)" } else { "" };
        write!(f, "{}={}{tls}", self.service, self.address)
    }
}

/// How the records of a syslog stream are told apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Framing {
    Auto,
    OctetCounted,
    Newline,
    Nul,
}

/// Reads `KIND=ADDR`.
impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (service, address) =
            text.split_once('=').ok_or("expected KIND=ADDR, such as lineup=127.0.0.1:9876")?;
        Ok(Self::new(service.trim().parse()?, address.trim().parse()?))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, VariantNames)]
#[strum(serialize_all = "lowercase", parse_err_ty = String, parse_err_fn = unknown_service)]
pub enum Service {
    TinyMq,
    Queued,
    Lineup,
    Msglite,
    MiniMonkey,
    Http,
    Otlp,
    Forward,
    Redis,
    Syslog,
    #[strum(serialize = "syslog-udp")]
    SyslogUdp,
    /// Metrics, health checks and an overview.
    Ops,
}

fn unknown_service(text: &str) -> String {
    format!("unknown kind {text:?}; expected one of {}", Service::VARIANTS.join(", "))
}

impl Service {
    /// Whether it takes log records that name no queue or room.
    pub fn takes_records(self) -> bool {
        matches!(self, Self::Http | Self::Otlp | Self::Forward | Self::Syslog | Self::SyslogUdp)
    }

    pub const fn default_port(self) -> u16 {
        match self {
            Self::TinyMq => 12345,
            Self::Queued => 9001,
            Self::Lineup => 9876,
            Self::Msglite => 9813,
            Self::MiniMonkey => 1773,
            Self::Http => 7380,
            Self::Otlp => 4317,
            Self::Forward => 24224,
            Self::Redis => 6379,
            Self::Syslog | Self::SyslogUdp => 514,
            Self::Ops => 9464,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// A host name or an IP address, and a port. An empty host is every interface, of both families.
    Inet(String, u16),
    Unix(PathBuf),
}

impl Address {
    pub fn tcp(host: &str, port: u16) -> Self {
        Self::Inet(host.trim_start_matches('[').trim_end_matches(']').to_owned(), port)
    }

    /// Whether it is a TCP or UDP address that only this machine can reach.
    pub fn is_loopback(&self) -> bool {
        matches!(self, Self::Inet(host, _) if Self::names_loopback(host))
    }

    pub fn names_loopback(host: &str) -> bool {
        let host = host.trim_start_matches('[').trim_end_matches([']', '.']).to_ascii_lowercase();
        host == "localhost"
            || host.ends_with(".localhost")
            || host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    }

    /// Every IPv4 interface, which is where the original brokers listened.
    pub fn everywhere(port: u16) -> Self {
        Self::tcp("0.0.0.0", port)
    }

    pub fn msglite_socket() -> Self {
        Self::Unix("/tmp/msglite.socket".into())
    }
}

/// Reads `host:port`, `:port` for every interface, or `unix:PATH`.
impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.into()));
        }
        match text.rsplit_once(':').map(|(host, port)| (host, port.parse())) {
            Some((host, Ok(port))) => Ok(Self::tcp(host, port)),
            _ => Err(format!("{text:?} is neither host:port nor unix:PATH")),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Inet(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Inet(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
