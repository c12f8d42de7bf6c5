//! A blocking connection, for clients that have one batch in flight.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};

use crate::server::Server;

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn to(server: &Server) -> Result<Self> {
        Self::to_address(server.address)
    }

    pub fn to_address(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::with_capacity(256 * 1024, socket)))
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.get_mut().write_all(bytes)?)
    }

    pub fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        line.truncate(line.strip_suffix("\r\n").context("the broker closed the connection")?.len());
        Ok(line)
    }

    /// A string of one line in Redis's protocol.
    pub fn bulk(&mut self) -> Result<String> {
        self.line()?;
        self.line()
    }

    /// Sends a Redis command, and returns the first line of the reply, after its `kind`.
    pub fn command(&mut self, words: &[&str], kind: &str) -> Result<String> {
        self.write(&command(words))?;
        let reply = self.line()?;
        reply.strip_prefix(kind).map(str::to_owned).with_context(|| reply.clone())
    }

    /// Makes an HTTP request, which must succeed. `line` is a method and a target.
    pub fn request(&mut self, line: &str, body: &[u8]) -> Result<Vec<u8>> {
        let head =
            format!("{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
        self.write(&[head.as_bytes(), body].concat())?;
        let status = self.line()?;
        let mut answer = Vec::new();
        let mut is_chunked = false;
        while let Some((name, value)) = self.line()?.to_lowercase().split_once(": ") {
            is_chunked |= name == "transfer-encoding";
            if name == "content-length" {
                answer.resize(value.parse()?, 0);
            }
        }
        self.0.read_exact(&mut answer)?;
        while is_chunked {
            let length = u64::from_str_radix(&self.line()?, 16)?;
            (&mut self.0).take(length).read_to_end(&mut answer)?;
            self.line()?;
            is_chunked = length > 0;
        }
        ensure!(status.starts_with("HTTP/1.1 200"), "{status}: {}", answer.escape_ascii());
        Ok(answer)
    }
}

pub fn command(words: &[&str]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", words.len()).into_bytes();
    // A vector cannot fail.
    words.iter().for_each(|word| _ = write!(request, "${}\r\n{word}\r\n", word.len()));
    request
}
