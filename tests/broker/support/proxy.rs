//! A TCP proxy on loopback that can cut, stall or throttle its link.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Open,
    /// Connections are closed, and so is each new one.
    Cut,
    /// Connections stay, and no byte moves.
    Stalled,
    /// To this many Mbit/s in each direction, for all connections together.
    Throttled(u64),
}

/// It stops when dropped.
pub struct Proxy {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    flow: Flow,
    is_dropped: bool,
    connections: Vec<Weak<[TcpStream; 2]>>,
    /// When each direction has carried all that it was given.
    free_at: [Instant; 2],
}

impl Proxy {
    pub fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let state = State {
            flow: Flow::Open,
            is_dropped: false,
            connections: Vec::new(),
            free_at: [Instant::now(); 2],
        };
        let shared = Arc::new(Shared { state: Mutex::new(state), changed: Condvar::new() });
        let proxy = Self { address: listener.local_addr().unwrap(), shared: Arc::clone(&shared) };
        thread::spawn(move || accept(&listener, target, &shared));
        proxy
    }

    pub fn set(&self, flow: Flow) {
        let mut state = self.shared.state.lock().unwrap();
        state.flow = flow;
        if flow == Flow::Cut {
            state
                .connections
                .drain(..)
                .filter_map(|ends| ends.upgrade())
                .for_each(|ends| close(&ends));
        }
        self.shared.changed.notify_all();
    }

    pub fn is_in_use(&self) -> bool {
        self.shared.state.lock().unwrap().connections.iter().any(|ends| ends.strong_count() > 0)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.state.lock().unwrap().is_dropped = true;
        self.set(Flow::Cut);
        // This wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

fn accept(listener: &TcpListener, target: SocketAddr, shared: &Arc<Shared>) {
    for near in listener.incoming().flatten() {
        let mut state = shared.state.lock().unwrap();
        if state.is_dropped {
            return;
        }
        let far = (state.flow != Flow::Cut)
            .then(|| TcpStream::connect_timeout(&target, Duration::from_secs(1)));
        let Some(Ok(far)) = far else { continue };
        let ends = Arc::new([near, far]);
        state.connections.retain(|ends| ends.strong_count() > 0);
        state.connections.push(Arc::downgrade(&ends));
        for from in 0..2 {
            let (ends, shared) = (Arc::clone(&ends), Arc::clone(shared));
            thread::spawn(move || {
                let _ = carry(&ends, from, &shared);
                close(&ends);
            });
        }
    }
}

fn carry(ends: &[TcpStream; 2], from: usize, shared: &Shared) -> std::io::Result<()> {
    ends[from].set_nodelay(true)?;
    let mut buffer = vec![0; 64 * 1024];
    loop {
        let length = (&ends[from]).read(&mut buffer)?;
        let state = shared.state.lock().unwrap();
        let mut state = shared.changed.wait_while(state, |it| it.flow == Flow::Stalled).unwrap();
        let now = Instant::now();
        match state.flow {
            _ if length == 0 => return Ok(()),
            Flow::Throttled(rate) => {
                // A link may make up for this much time that its thread has overslept.
                let start = state.free_at[from].max(now - Duration::from_millis(5));
                state.free_at[from] = start + Duration::from_micros(8 * length as u64 / rate);
            }
            _ => state.free_at[from] = now,
        }
        let delay = state.free_at[from].saturating_duration_since(now);
        drop(state);
        thread::sleep(delay);
        (&ends[1 - from]).write_all(&buffer[..length])?;
    }
}

fn close(ends: &[TcpStream; 2]) {
    ends.iter().for_each(|end| _ = end.shutdown(Shutdown::Both));
}
