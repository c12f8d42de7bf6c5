//! An HTTP server on loopback that stands for the destination of a sink.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread;

use flate2::read::GzDecoder;

pub struct Request {
    /// In lower case. The request's line is under the empty name.
    pub fields: HashMap<String, String>,
    /// Decompressed.
    pub body: Vec<u8>,
}

/// Gives the status with any further lines of the head, and the body. `None` closes the connection.
type Handler = dyn Fn(Request) -> Option<(String, Vec<u8>)> + Send + Sync;

/// It stops when dropped.
pub struct Receiver {
    pub address: SocketAddr,
    handler: Option<Arc<Handler>>,
}

impl Receiver {
    pub fn start(
        handler: impl Fn(Request) -> Option<(String, Vec<u8>)> + Send + Sync + 'static,
    ) -> std::io::Result<Self> {
        let (listener, handler) =
            (TcpListener::bind("127.0.0.1:0")?, Arc::new(handler) as Arc<Handler>);
        let (address, weak) = (listener.local_addr()?, Arc::downgrade(&handler));
        thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| weak.strong_count() > 0) {
                let weak = weak.clone();
                thread::spawn(move || serve(socket, &weak));
            }
        });
        Ok(Self { address, handler: Some(handler) })
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.handler.take();
        // This wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

fn serve(socket: TcpStream, handler: &Weak<Handler>) -> Option<()> {
    let mut input = BufReader::new(&socket);
    loop {
        let mut fields = HashMap::new();
        for line in (&mut input).lines().map_while(Result::ok).take_while(|line| !line.is_empty()) {
            let (name, value) = line.split_once(": ").unwrap_or(("", &line));
            fields.insert(name.to_lowercase(), value.to_owned());
        }
        let mut body = vec![0; fields.get("content-length")?.parse().ok()?];
        input.read_exact(&mut body).ok()?;
        if fields.get("content-encoding").is_some_and(|name| name == "gzip") {
            GzDecoder::new(&*std::mem::take(&mut body)).read_to_end(&mut body).ok()?;
        }
        let (head, body) = handler.upgrade()?(Request { fields, body })?;
        let head = format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n", body.len());
        (&socket).write_all(&[head.as_bytes(), &body].concat()).ok()?;
    }
}
