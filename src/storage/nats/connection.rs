//! A replica's one connection to NATS: which server it goes to, and how much may be under way on it.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_nats::{
    Client, ConnectErrorKind, Event, ReconnectToServer, Server, ServerAddr, ServerInfo,
};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Error;
use super::window::SendWindow;
use crate::config::Cluster;
use crate::telemetry::ClusterMetrics;

/// The first to read in batches, and to make writes to one subject wait for each other.
const OLDEST_SERVER: (i64, i64) = (2, 11);

/// With these, the streams stop answering.
const FAULTY_SERVERS: [&str; 2] = ["2.12.0", "2.12.1"];

/// Space for a subject, headers and a record's own fields within the server's `max_payload`.
const ENVELOPE: usize = 1024;

/// Larger messages would hold up others on the connection for longer, and gain little.
const LARGEST_PART: usize = 512 * 1024;

/// The most bytes of requests to JetStream, and of their answers, that may be under way.
const LARGEST_WINDOW: usize = 4 << 20;

/// Each server gets this long to do better than the one before.
pub const MOVE_AFTER: Duration = Duration::from_secs(2);

const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

pub struct Connection {
    pub client: Client,
    pub metrics: ClusterMetrics,
    window: Mutex<SendWindow>,
    /// Keeps those who wait for the window in order.
    waiters: tokio::sync::Mutex<()>,
    freed: Notify,
    last_move: Mutex<Option<Instant>>,
}

/// A share of the window, for one request.
pub struct Permit<'a> {
    connection: &'a Connection,
    bytes: usize,
    began: Instant,
}

impl Connection {
    pub async fn open(settings: &Cluster, metrics: ClusterMetrics) -> Result<Arc<Self>, Error> {
        let opened = Arc::new(OnceLock::<Weak<Self>>::new());
        let known = Arc::clone(&opened);
        let current = Mutex::new(None);
        let options = (settings.connect_options().map_err(Error::Lasting)?)
            .event_callback(move |event| heed(event, known.get().and_then(Weak::upgrade)))
            .reconnect_to_server_callback(move |servers, _| {
                std::future::ready(next_server(&servers, &mut current.lock()))
            });
        let servers = Vec::from_iter(settings.servers.iter().map(|server| server.address.clone()));
        let client = options.connect(servers).await.map_err(|error| match error.kind() {
            ConnectErrorKind::Io if is_tls_failure(&error) => Error::Lasting(error.to_string()),
            ConnectErrorKind::Dns | ConnectErrorKind::Io | ConnectErrorKind::TimedOut => {
                Error::passing(error)
            }
            _ => Error::Lasting(error.to_string()),
        })?;
        check_version(&client)?;
        let connection = Arc::new(Self {
            client,
            metrics,
            window: Mutex::new(SendWindow::new(LARGEST_WINDOW)),
            waiters: Default::default(),
            freed: Notify::new(),
            last_move: Mutex::default(),
        });
        opened.get_or_init(|| Arc::downgrade(&connection));
        Ok(connection)
    }

    /// The most bytes that go into one NATS message. Anything longer is sent in parts.
    pub fn part_size(&self) -> usize {
        self.client.max_payload().saturating_sub(ENVELOPE).clamp(1, LARGEST_PART)
    }

    /// Goes on to the next server, unless there is none or it has only just moved. What is under way is lost.
    pub fn move_on(&self, reason: &str) {
        let last_move = *self.last_move.lock();
        if last_move.is_none_or(|last| last.elapsed() >= MOVE_AFTER) {
            self.move_now(reason);
        }
    }

    fn move_now(&self, reason: &str) {
        *self.last_move.lock() = Some(Instant::now());
        let client = self.client.clone();
        // The client is already looking for a server, and would leave the one that it finds.
        if client.connection_state() != async_nats::connection::State::Connected {
            return;
        }
        let ServerInfo { server_name: server, cluster: Some(_), .. } = client.server_info() else {
            return;
        };
        tracing::info!(server, reason, "moving to another NATS server");
        self.metrics.moves.inc();
        tokio::spawn(async move { client.force_reconnect().await });
    }

    /// How much one read should ask for.
    pub(super) fn read_size(&self) -> usize {
        self.window.lock().limit() / 4
    }

    /// Waits until there is space in the window.
    pub(super) async fn permit(&self, bytes: usize) -> Permit<'_> {
        let _first = self.waiters.lock().await;
        while !self.window.lock().is_open() {
            self.freed.notified().await;
        }
        self.window.lock().take(bytes);
        Permit { connection: self, bytes, began: Instant::now() }
    }
}

impl Permit<'_> {
    /// The request was answered, and this many bytes went either way.
    pub fn finish(self, bytes: usize) {
        self.connection.window.lock().adapt(bytes, self.began.elapsed());
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.connection.window.lock().give_back(self.bytes);
        self.connection.freed.notify_one();
    }
}

async fn heed(event: Event, connection: Option<Arc<Connection>>) {
    match (&event, connection) {
        (Event::LameDuckMode, Some(connection)) => connection.move_now("it is shutting down"),
        // A NATS rollout can bring in another version.
        (Event::Connected, Some(connection)) => {
            if let Err(error) = check_version(&connection.client) {
                tracing::error!("{error}");
            }
        }
        // Among them is a missing permission, which would otherwise look like silence.
        (Event::Disconnected | Event::SlowConsumer(_) | Event::ServerError(_), _) => {
            tracing::warn!(%event, "trouble on the connection to NATS");
        }
        _ => {}
    }
}

/// Goes round the servers, because the client's own choice may be the one that it has just left.
/// The first connection is the client's choice.
fn next_server(servers: &[Server], current: &mut Option<ServerAddr>) -> Option<ReconnectToServer> {
    let is_current =
        |server: &Server| current.as_ref().map_or(server.did_connect, |addr| server.addr == *addr);
    let at = servers.iter().position(is_current).or(current.as_ref().map(|_| 0))?;
    let next = servers.iter().cycle().nth(at + 1)?;
    *current = Some(next.addr.clone());
    let delay = if next.failed_attempts == 0 { Duration::ZERO } else { RECONNECT_PAUSE };
    Some(ReconnectToServer { addr: next.addr.clone(), delay: Some(delay) })
}

fn check_version(client: &Client) -> Result<(), Error> {
    let version = client.server_info().version;
    let (major, minor) = OLDEST_SERVER;
    let release = version.split(['-', '+']).next().unwrap_or_default();
    let cause = if !client.is_server_compatible(major, minor, 0) {
        format!("a cluster needs {major}.{minor} or later")
    } else if FAULTY_SERVERS.contains(&release) {
        format!("a cluster deadlocks on {}; use 2.12.2 or later", FAULTY_SERVERS.join(" and "))
    } else {
        return Ok(());
    };
    Err(Error::Lasting(format!("the server is version {version}, and {cause}")))
}

/// async-nats reports a failed handshake as any other failure of the socket.
fn is_tls_failure(error: &dyn std::error::Error) -> bool {
    let cause =
        error.source().and_then(|source| source.downcast_ref::<std::io::Error>()?.get_ref());
    cause.is_some_and(|cause| cause.is::<rustls::Error>())
}
