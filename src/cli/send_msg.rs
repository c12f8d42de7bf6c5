//! TinyMQ's command-line client.

use std::ffi::OsString;
use std::io;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use super::Failure;
use crate::config::Service;
use crate::model::Name;

/// No reply's first line is longer.
const MAX_HEADER: u64 = 64;

#[derive(clap::Args)]
pub struct SendMsg {
    /// The request
    #[arg(long = "type", value_name = "TYPE", value_parser = ["PUT", "GET"], ignore_case = true)]
    kind: String,
    /// The broker's address
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    addr: String,
    /// The broker's port
    #[arg(long, default_value_t = Service::TinyMq.default_port())]
    port: u16,
    /// The lifetime or the wait, such as L1, T500 or 'L3|T500'
    #[arg(long, value_parser = one_field)]
    option: String,
    /// The queue
    #[arg(long, value_name = "NAME", value_parser = |name: &str| Name::parse(name.as_bytes()))]
    key: Name,
    /// The body to PUT
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    data: Option<OsString>,
}

/// Keeps an option from adding fields or lines to the request.
fn one_field(text: &str) -> Result<String, &'static str> {
    let plain = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    plain.then(|| text.to_owned()).ok_or("expected something like L1, T500 or 'L3|T500'")
}

impl SendMsg {
    pub fn send(self) -> Result<ExitCode, Failure> {
        let reply = self
            .exchange()
            .map_err(|error| format!("no reply from {}:{}: {error}", self.addr, self.port));
        let mut stdout = io::stdout();
        match reply {
            Ok((true, body)) => {
                stdout.write_all(&body)?;
                stdout.write_all(b"\n")?;
                Ok(ExitCode::SUCCESS)
            }
            Ok((false, reason)) => {
                stdout.write_all(b"FAIL\n")?;
                Err(String::from_utf8_lossy(&reason).into())
            }
            Err(cause) => {
                stdout.write_all(b"FAIL\n")?;
                Err(cause.into())
            }
        }
    }

    /// Returns whether the reply was OK, and its body.
    fn exchange(&self) -> io::Result<(bool, Vec<u8>)> {
        let kind = self.kind.to_ascii_uppercase();
        let body = self.data.as_deref().filter(|_| kind == "PUT").unwrap_or_default().as_bytes();
        let header = format!("{kind} 1.0 {} {} {}\r\n", self.option, body.len(), self.key);
        let mut socket = TcpStream::connect((self.addr.as_str(), self.port))?;
        socket.write_all(&[header.as_bytes(), body].concat())?;

        let mut reader = BufReader::new(socket).take(MAX_HEADER);
        let mut header = String::new();
        reader.read_line(&mut header)?;
        let ["REP", "1.0", status, length] = header.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return Err(io::Error::other("the answer is not TinyMQ"));
        };
        reader.set_limit(length.parse().map_err(io::Error::other)?);
        let mut body = Vec::new();
        reader.read_to_end(&mut body)?;
        if reader.limit() > 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok((status == "OK", body))
    }
}
