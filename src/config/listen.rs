//! What the broker listens on.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use strum::VariantNames;

use crate::model::FrontEnd;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listener {
    pub service: Service,
    pub address: Address,
    /// Clients that stay silent this long are disconnected.
    pub idle_timeout: Option<Duration>,
}

impl Listener {
    pub fn new(service: Service, address: Address) -> Self {
        Self { service, address, idle_timeout: None }
    }

    /// What `quintet serve` listens on unless it is told otherwise.
    pub fn defaults() -> Vec<Self> {
        use FrontEnd::{Lineup, MiniMonkey, Msglite, Queued, TinyMq};
        let services = [TinyMq, Queued, Lineup, Msglite, MiniMonkey]
            .map(Service::Clients)
            .into_iter()
            .chain([Service::Ops]);
        let tcp = services
            .map(|service| Self::new(service, Address::tcp("127.0.0.1", service.default_port())));
        tcp.chain([Self::new(Service::Clients(Msglite), Address::msglite_socket())]).collect()
    }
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Clients(FrontEnd),
    /// Metrics and health checks.
    Ops,
}

impl Service {
    pub fn name(self) -> &'static str {
        match self {
            Self::Clients(front_end) => front_end.into(),
            Self::Ops => "ops",
        }
    }

    pub const fn default_port(self) -> u16 {
        match self {
            Self::Clients(FrontEnd::TinyMq) => 12345,
            Self::Clients(FrontEnd::Queued) => 9001,
            Self::Clients(FrontEnd::Lineup) => 9876,
            Self::Clients(FrontEnd::Msglite) => 9813,
            Self::Clients(FrontEnd::MiniMonkey) => 1773,
            Self::Ops => 9464,
        }
    }
}

impl FromStr for Service {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "ops" {
            return Ok(Self::Ops);
        }
        let unknown =
            |_| format!("unknown kind {text:?}; expected {} or ops", FrontEnd::VARIANTS.join(", "));
        text.parse().map(Self::Clients).map_err(unknown)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// A host name or an IP address, and a port.
    Inet(String, u16),
    Unix(PathBuf),
}

impl Address {
    pub fn tcp(host: &str, port: u16) -> Self {
        Self::Inet(host.trim_start_matches('[').trim_end_matches(']').to_owned(), port)
    }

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
            Some(("", Ok(port))) => Ok(Self::everywhere(port)),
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
