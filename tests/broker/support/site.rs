//! A broker as its clients see it: listeners to connect to and metrics to read.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::Value;

use super::{Address, Client, eventually};

/// Dialogues get this and not the process, so they cannot depend on how the broker is deployed.
pub struct Site {
    replicas: Vec<Listeners>,
    turn: AtomicUsize,
}

type Listeners = BTreeMap<String, Address>;

/// An answer from the `ops` listener.
pub struct Response {
    pub status: u16,
    /// The status line and headers, in lower case.
    pub head: String,
    pub body: String,
}

impl Site {
    /// Finds the listeners in a JSON or text log, once it has reached `ready`.
    pub fn from_log(log: &str) -> Option<Self> {
        let mut listeners = BTreeMap::new();
        for line in log.lines() {
            if says(line, "listening") {
                let address = Address::parse(&field(line, "address")?);
                listeners.insert(field(line, "listener")?, address);
            } else if says(line, "ready") {
                return Some(Self { replicas: vec![listeners], turn: AtomicUsize::new(0) });
            }
        }
        None
    }

    /// One site made of several, which take turns at new connections.
    pub fn spanning<'a>(sites: impl IntoIterator<Item = &'a Self>) -> Self {
        let replicas = sites.into_iter().flat_map(|site| site.replicas.clone()).collect();
        Self { replicas, turn: AtomicUsize::new(0) }
    }

    /// The kinds of listener, in alphabetical order.
    pub fn listeners(&self) -> Vec<&str> {
        self.replicas[0].keys().map(String::as_str).collect()
    }

    pub fn is_on_tcp(&self) -> bool {
        matches!(self.address("http"), Address::Tcp(_))
    }

    /// The listener of the replica whose turn it is.
    pub fn address(&self, kind: &str) -> &Address {
        &self.replicas[self.turn.fetch_add(1, Relaxed) % self.replicas.len()][kind]
    }

    #[track_caller]
    pub fn connect(&self, kind: &str) -> Client {
        Client::connect(self.address(kind))
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        Self::get_from(self.address("ops"), path)
    }

    #[track_caller]
    fn get_from(ops: &Address, path: &str) -> Response {
        let request =
            format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
        let bytes = Client::connect(ops).send(request).read_until_cut_off();
        let text = String::from_utf8(bytes).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").expect("an HTTP response");
        Response {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head: head.to_lowercase(),
            body: body.to_owned(),
        }
    }

    /// The pages of all replicas, one after another. It uses up no turn.
    #[track_caller]
    pub fn metrics(&self) -> String {
        let mut pages = String::new();
        for listeners in &self.replicas {
            let response = Self::get_from(&listeners["ops"], "/metrics");
            assert_eq!(response.status, 200);
            pages += &response.body;
        }
        pages
    }

    /// The sum of a series such as `name{label="x"}`, or of every series under a bare name.
    /// An absent series counts as 0.
    #[track_caller]
    pub fn metric(&self, series: &str) -> u64 {
        Self::metric_in(&self.metrics(), series)
    }

    pub fn metric_in(page: &str, series: &str) -> u64 {
        page.lines()
            .filter(|line| {
                line.strip_prefix(series).is_some_and(|rest| rest.starts_with([' ', '{']))
            })
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64)
            .sum()
    }

    #[track_caller]
    pub fn await_metric(&self, series: &str, value: u64) {
        eventually(&format!("{series} to be {value}"), || self.metric(series) == value);
    }

    #[track_caller]
    pub fn await_depth(&self, queue: &str, depth: u64) {
        self.await_metric(&format!("quintet_queue_depth{{queue=\"{queue}\"}}"), depth);
    }

    #[track_caller]
    pub fn await_waiters(&self, queue: &str, waiters: u64) {
        let series = format!("quintet_queue_waiters{{queue=\"{queue}\"}}");
        self.await_metric(&series, waiters);
    }

    #[track_caller]
    pub fn await_connections(&self, protocol: &str, connections: u64) {
        let series = format!("quintet_connections{{protocol=\"{protocol}\"}}");
        self.await_metric(&series, connections);
    }

    #[track_caller]
    pub fn await_dropped(&self, reason: &str, messages: u64) {
        let series = format!("quintet_messages_dropped_total{{reason=\"{reason}\"}}");
        self.await_metric(&series, messages);
    }

    #[track_caller]
    pub fn await_refusals(&self, reason: &str, refusals: u64) {
        let series = format!("quintet_refusals_total{{reason=\"{reason}\"}}");
        self.await_metric(&series, refusals);
    }

    #[track_caller]
    pub fn await_disconnects(&self, reason: &str, disconnects: u64) {
        let series = format!("quintet_disconnects_total{{reason=\"{reason}\"}}");
        self.await_metric(&series, disconnects);
    }
}

fn says(line: &str, message: &str) -> bool {
    match serde_json::from_str::<Value>(line) {
        Ok(json) => json["message"] == message,
        Err(_) => line.split(' ').any(|word| word == message),
    }
}

fn field(line: &str, name: &str) -> Option<String> {
    match serde_json::from_str::<Value>(line) {
        Ok(json) => json[name].as_str().map(str::to_owned),
        Err(_) => line
            .split(' ')
            .find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
            .map(str::to_owned),
    }
}
