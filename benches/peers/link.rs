//! A link on loopback that is down until it is opened, and then has a round trip of its own.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;

/// It accepts no more connections once it is dropped.
pub struct Link {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

struct Shared {
    delay: Duration,
    opened: OnceLock<()>,
    is_dropped: AtomicBool,
    last_used: Mutex<Instant>,
}

impl Link {
    /// Connections hang until it is opened. A refusal would leave a sender in a pause of unknown length.
    pub fn to(target: SocketAddr, round_trip: Duration) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let shared = Arc::new(Shared {
            delay: round_trip / 2,
            opened: OnceLock::new(),
            is_dropped: AtomicBool::new(false),
            last_used: Mutex::new(Instant::now()),
        });
        let link = Self { address: listener.local_addr()?, shared: Arc::clone(&shared) };
        spawn(move || -> Result<()> {
            shared.opened.wait();
            for near in listener.incoming().take_while(|_| !shared.is_dropped.load(Relaxed)) {
                let near = near?;
                let far = TcpStream::connect(target)?;
                carry(near.try_clone()?, far.try_clone()?, Arc::clone(&shared))?;
                carry(far, near, Arc::clone(&shared))?;
            }
            Ok(())
        });
        Ok(link)
    }

    pub fn open(&self) {
        self.shared.opened.get_or_init(|| ());
    }

    /// When it last passed a byte on.
    pub fn last_used(&self) -> Instant {
        *self.shared.last_used.lock()
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.is_dropped.store(true, Relaxed);
        self.open();
        // This wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

/// Passes bytes on after the delay, however many are on their way.
fn carry(mut from: TcpStream, mut to: TcpStream, shared: Arc<Shared>) -> Result<()> {
    to.set_nodelay(true)?;
    let (departures, arrivals) = mpsc::channel();
    spawn(move || {
        let mut buffer = vec![0; 256 * 1024];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let _ = departures.send((Instant::now(), buffer[..length].to_vec()));
        }
    });
    spawn(move || {
        for (departed, bytes) in arrivals {
            sleep(shared.delay.saturating_sub(departed.elapsed()));
            to.write_all(&bytes)?;
            *shared.last_used.lock() = Instant::now();
        }
        to.shutdown(Shutdown::Write)
    });
    Ok(())
}
