//! A connection whose calls give `None` when its replica is gone or turns them down.

use std::io::{BufRead, BufReader, Read, Write};

use serde_json::Value;
use socket2::Socket;

use crate::support::wire::http;
use crate::support::{Address, Client};

pub struct Line(BufReader<Socket>);

impl Line {
    pub fn to(address: &Address) -> Option<Self> {
        Some(Self(BufReader::new(Client::try_connect(address).ok()?.writer())))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> Option<()> {
        self.0.get_mut().write_all(bytes.as_ref()).ok()
    }

    pub fn read_line(&mut self) -> Option<String> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok()?;
        line.strip_suffix("\r\n").map(str::to_owned)
    }

    /// `action` follows `/v1/queues/`.
    pub fn post(&mut self, action: &str, body: &str) -> Option<Value> {
        self.call(&format!("POST /v1/queues/{action}"), &[], body)
    }

    /// The only refusal that a fault excuses is 503.
    pub fn call(&mut self, line: &str, headers: &[&str], body: &str) -> Option<Value> {
        self.write(http::request(line, headers, body))?;
        let status = self.read_line()?;
        let mut json = Vec::new();
        while let Some((name, value)) = self.read_line()?.split_once(": ") {
            if name.eq_ignore_ascii_case("content-length") {
                json.resize(value.parse().unwrap(), 0);
            }
        }
        self.0.read_exact(&mut json).ok()?;
        let json = serde_json::from_slice(&json).unwrap();
        match status.split(' ').nth(1) {
            Some("200") => Some(json),
            Some("503") => None,
            _ => panic!("{line}: {status}: {json}"),
        }
    }
}
