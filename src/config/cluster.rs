//! Where the cluster's NATS is, and how to get in.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use async_nats::{ConnectOptions, ServerAddr};
use percent_encoding::percent_decode_str;

use super::source::read_text;
use super::tls::{Expiry, client_config};
use super::units::Text;

const DEFAULT_MAX_DISK: u64 = 1 << 30;

/// A server that has missed three pings is given up, and may be the first that is tried again. Together
/// these leave time to reach another before the replica's liveness ends.
const PING_INTERVAL: Duration = Duration::from_millis(600);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Cluster {
    pub servers: Vec<NatsUrl>,
    /// How many copies JetStream keeps.
    pub copies: usize,
    pub prefix: Prefix,
    pub credentials: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub max_disk: u64,
    pub import: Option<PathBuf>,
}

/// What the user has said of a cluster.
#[derive(Default, PartialEq, Eq)]
pub(super) struct ClusterFlags {
    pub urls: Option<Vec<String>>,
    pub copies: Option<usize>,
    pub prefix: Option<Prefix>,
    pub credentials: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub import: Option<PathBuf>,
}

/// The flags of a command that reaches a cluster's streams without being a replica.
#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterAccess {
    /// The cluster's NATS servers
    #[arg(long, env = "QUINTET_CLUSTER", value_name = "URL", hide_env_values = true)]
    cluster: Option<Vec<String>>,

    /// The prefix of its streams [default: quintet]
    #[arg(long, env = "QUINTET_CLUSTER_PREFIX", value_name = "NAME")]
    cluster_prefix: Option<Text<Prefix>>,

    /// A NATS credentials file, or a file with an nkey seed
    #[arg(long, env = "QUINTET_CLUSTER_CREDENTIALS", value_name = "FILE")]
    cluster_credentials: Option<PathBuf>,

    /// Require TLS, and trust only this authority
    #[arg(long, env = "QUINTET_CLUSTER_CA", value_name = "FILE")]
    cluster_ca: Option<PathBuf>,

    /// A client certificate to show NATS
    #[arg(long, env = "QUINTET_CLUSTER_CERT", value_name = "FILE")]
    cluster_cert: Option<PathBuf>,

    /// The key of that certificate
    #[arg(long, env = "QUINTET_CLUSTER_KEY", value_name = "FILE")]
    cluster_key: Option<PathBuf>,
}

impl ClusterAccess {
    pub fn is_given(&self) -> bool {
        self.cluster.is_some()
    }

    pub fn resolve(self) -> Result<Option<Cluster>, String> {
        let flags = ClusterFlags {
            urls: self.cluster,
            prefix: self.cluster_prefix.map(|Text(prefix)| prefix),
            credentials: self.cluster_credentials,
            ca: self.cluster_ca,
            cert: self.cluster_cert,
            key: self.cluster_key,
            ..ClusterFlags::default()
        };
        flags.resolve(None)
    }
}

impl ClusterFlags {
    pub fn resolve(self, max_disk: Option<usize>) -> Result<Option<Cluster>, String> {
        if self == Self::default() {
            return Ok(None);
        }
        if let Some(path) = self.import.as_ref().filter(|path| !path.is_dir()) {
            return Err(format!("--cluster-import: {path:?} is not a directory"));
        }
        let urls = self
            .urls
            .filter(|urls| !urls.is_empty())
            .ok_or("the --cluster-* settings need --cluster")?;
        let cluster = Cluster {
            servers: urls.iter().flat_map(|urls| urls.split(',')).map(str::parse).collect::<Result<_, _>>()?,
            copies: match self.copies.unwrap_or(3) {
                copies @ 1..=5 => copies,
                _ => return Err("--cluster-replicas must be 1 to 5".to_owned()),
            },
            prefix: self.prefix.unwrap_or_default(),
            identity: match (self.cert, self.key, &self.ca) {
                (None, None, _) => None,
                (Some(cert), Some(key), Some(_)) => Some((cert, key)),
                _ => return Err("a client certificate needs all of --cluster-cert, --cluster-key and --cluster-ca".to_owned()),
            },
            credentials: self.credentials,
            ca: self.ca,
            max_disk: max_disk.map_or(DEFAULT_MAX_DISK, |bytes| bytes as u64),
            import: self.import,
        };
        cluster.connect_options()?;
        Ok(Some(cluster))
    }
}

impl Cluster {
    pub(super) fn expiries(&self) -> impl Iterator<Item = Expiry> {
        let own = self.identity.as_ref().and_then(|(cert, _)| Expiry::of_chain(cert));
        own.into_iter().chain(self.ca.as_deref().and_then(Expiry::of_authorities))
    }

    /// Reads the files, so each call sees renewed credentials and certificates.
    pub fn connect_options(&self) -> Result<ConnectOptions, String> {
        let mut options = ConnectOptions::new()
            .name(format!("quintet {}", self.prefix))
            .custom_inbox_prefix(format!("{}.inbox", self.prefix))
            .connection_timeout(CONNECT_TIMEOUT)
            .ping_interval(PING_INTERVAL);
        options = match self.servers.iter().find_map(|server| server.login.clone()) {
            Some((user, Some(password))) => options.user_and_password(user, password),
            Some((token, None)) => options.token(token),
            None => options,
        };
        if let Some(path) = &self.credentials {
            let text = read_text(path).map_err(|cause| format!("{path:?}: {cause}"))?;
            let text = text.lines().map(|line| line.trim().to_owned() + "\n").collect::<String>();
            options = match text.trim() {
                seed if seed.starts_with("SU") && nkeys::KeyPair::from_seed(seed).is_ok() => {
                    options.nkey(seed.to_owned())
                }
                _ => options.credentials(&text).map_err(|_| {
                    format!("{path:?} holds neither NATS credentials nor a user's nkey seed")
                })?,
            };
        }
        if let Some(ca) = &self.ca {
            options = options
                .require_tls(true)
                .tls_client_config(client_config(ca, self.identity.as_ref())?);
        }
        Ok(options)
    }
}

/// A server's address. Printing it never shows the login.
#[derive(Clone)]
pub struct NatsUrl {
    pub address: ServerAddr,
    /// A user and a password, or a token.
    login: Option<(String, Option<String>)>,
}

impl FromStr for NatsUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "--cluster: expected nats://HOST:PORT or tls://HOST:PORT, with any password percent-encoded";
        let given: ServerAddr = text.trim().parse().map_err(|_| EXPECTED)?;
        if given.is_websocket() || given.host().is_empty() {
            return Err(EXPECTED);
        }
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login = given.username().map(|user| (decode(user), given.password().map(decode)));
        let mut url = given.into_inner();
        url.set_username("").and(url.set_password(None)).map_err(|()| EXPECTED)?;
        Ok(Self { address: ServerAddr::from_url(url).map_err(|_| EXPECTED)?, login })
    }
}

impl fmt::Debug for NatsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.address.as_url_str())
    }
}

/// The first word of every subject and stream that a broker uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefix(String);

impl Default for Prefix {
    fn default() -> Self {
        Self("quintet".to_owned())
    }
}

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if (1..=64).contains(&text.len()) && text.bytes().all(is_plain) {
            Ok(Self(text.to_owned()))
        } else {
            Err("expected 1 to 64 letters, digits, - and _")
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
