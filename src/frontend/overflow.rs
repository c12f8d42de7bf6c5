//! The datagrams that the kernel drops while a UDP socket's buffer is full.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;
use std::{fs, io};

use socket2::{Domain, Socket};
use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use crate::model::{DropReason, FrontEnd};
use crate::telemetry::Metrics;

/// The kernel's table lists every socket, which makes it too slow to read for each batch.
const PERIOD: Duration = Duration::from_secs(1);

/// Positions in a line of that table.
const INODE: usize = 9;
const DROPS: usize = 12;

pub struct Overflow {
    /// `None` for a Unix socket, whose senders are held back or told instead.
    table: Option<&'static str>,
    inode: String,
    suspected: Notify,
    counted: Cell<u32>,
}

impl Overflow {
    pub fn of(socket: &Socket) -> io::Result<Self> {
        let table = match socket.local_addr()?.domain() {
            Domain::IPV4 => Some("/proc/net/udp"),
            Domain::IPV6 => Some("/proc/net/udp6"),
            _ => None,
        };
        let inode = rustix::fs::fstat(socket)?.st_ino.to_string();
        Ok(Self { table, inode, suspected: Notify::new(), counted: Cell::new(0) })
    }

    /// Call this when the socket is readable. It always is after a drop, so an idle socket needs no
    /// timer.
    pub fn suspect(&self) {
        self.suspected.notify_one();
    }

    pub async fn watch(&self, metrics: &Metrics) -> Infallible {
        loop {
            self.suspected.notified().await;
            tokio::time::sleep(PERIOD).await;
            self.count(metrics).await;
        }
    }

    pub async fn count(&self, metrics: &Metrics) {
        if let Some(total) = self.total().await {
            let new = total.wrapping_sub(self.counted.replace(total));
            metrics.discard(FrontEnd::Syslog, DropReason::Full, new as usize);
        }
    }

    async fn total(&self) -> Option<u32> {
        let path = self.table?;
        let table = spawn_blocking(move || fs::read_to_string(path)).await.ok()?.ok()?;
        let field = |line, at| str::split_whitespace(line).nth(at);
        let line = table.lines().find(|line| field(line, INODE) == Some(&self.inode))?;
        field(line, DROPS)?.parse().ok()
    }
}
