//! The load generator: one thread that serves many sockets.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

const TIMEOUT: Duration = Duration::from_secs(20);
const READ_SIZE: usize = 256 * 1024;

/// What the clients do.
pub trait Load {
    /// Queues the first requests.
    fn start(&mut self, out: &mut Outboxes);
    /// Handles what `client` has received, and returns how much of it was used.
    fn receive(&mut self, client: usize, input: &[u8], out: &mut Outboxes) -> Result<usize>;
    fn is_done(&self) -> bool;
}

/// What each client has yet to write.
#[derive(Default)]
pub struct Outboxes {
    bytes: Vec<Vec<u8>>,
    touched: Vec<usize>,
}

impl Outboxes {
    pub fn of(&mut self, client: usize) -> &mut Vec<u8> {
        if self.touched.last() != Some(&client) {
            self.touched.push(client);
        }
        &mut self.bytes[client]
    }

    pub fn clients(&self) -> usize {
        self.bytes.len()
    }
}

/// What a client sends as it connects, and the bytes with which the answer ends.
#[derive(Default)]
pub struct Greeting(pub Vec<u8>, pub &'static [u8]);

pub struct Engine {
    poll: Poll,
    sockets: Vec<TcpStream>,
    leftovers: Vec<Vec<u8>>,
    out: Outboxes,
}

impl Engine {
    pub fn connect(
        address: SocketAddr,
        greetings: impl IntoIterator<Item = Greeting>,
    ) -> Result<Self> {
        let mut engine = Self {
            poll: Poll::new()?,
            sockets: Vec::new(),
            leftovers: Vec::new(),
            out: Outboxes::default(),
        };
        for (client, Greeting(request, ending)) in greetings.into_iter().enumerate() {
            let mut socket = std::net::TcpStream::connect(address)?;
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(TIMEOUT))?;
            socket.write_all(&request)?;
            let (mut answer, mut piece) = (Vec::new(), [0; 1024]);
            while !answer.ends_with(ending) {
                let count = socket.read(&mut piece)?;
                ensure!(count > 0, "closed after {}", answer.escape_ascii());
                answer.extend_from_slice(&piece[..count]);
            }
            socket.set_nonblocking(true)?;
            let mut socket = TcpStream::from_std(socket);
            engine.poll.registry().register(
                &mut socket,
                Token(client),
                Interest::READABLE | Interest::WRITABLE,
            )?;
            engine.sockets.push(socket);
            engine.leftovers.push(Vec::new());
            engine.out.bytes.push(Vec::new());
        }
        Ok(engine)
    }

    pub fn run(&mut self, load: &mut impl Load) -> Result<()> {
        let (mut events, mut buffer) = (Events::with_capacity(256), vec![0; 2 * READ_SIZE]);
        load.start(&mut self.out);
        self.flush()?;
        let mut last_event = Instant::now();
        while !load.is_done() {
            // Spinning spares the broker the cost of waking this core, which is no part of its work.
            self.poll.poll(&mut events, Some(Duration::ZERO))?;
            if events.is_empty() {
                ensure!(last_event.elapsed() < TIMEOUT, "the broker stopped answering");
                continue;
            }
            last_event = Instant::now();
            for event in &events {
                let client = event.token().0;
                if event.is_readable() {
                    self.read(client, &mut buffer, load)?;
                }
                self.out.of(client);
                self.flush()?;
            }
        }
        Ok(())
    }

    fn read(&mut self, client: usize, buffer: &mut Vec<u8>, load: &mut impl Load) -> Result<()> {
        loop {
            let leftover = &mut self.leftovers[client];
            let held = leftover.len();
            buffer.resize(buffer.len().max(held + READ_SIZE), 0);
            buffer[..held].copy_from_slice(leftover);
            let count = match self.sockets[client].read(&mut buffer[held..held + READ_SIZE]) {
                Ok(0) => bail!("the broker closed a connection after {}", leftover.escape_ascii()),
                Ok(count) => count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error.into()),
            };
            let used = load.receive(client, &buffer[..held + count], &mut self.out)?;
            leftover.clear();
            leftover.extend_from_slice(&buffer[used..held + count]);
            if count < READ_SIZE {
                return Ok(());
            }
        }
    }

    fn flush(&mut self) -> Result<()> {
        for client in self.out.touched.drain(..) {
            let bytes = &mut self.out.bytes[client];
            while !bytes.is_empty() {
                match self.sockets[client].write(bytes) {
                    Ok(count) => drop(bytes.drain(..count)),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(())
    }
}
