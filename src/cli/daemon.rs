//! Starting a broker in the background, as `lineupd -d` does.

use std::ffi::OsString;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use super::Failure;

/// Runs the same command again, detached, and returns once that listens on `port`.
pub fn start(args: &[OsString], port: u16) -> Result<ExitCode, Failure> {
    // Otherwise whoever has the port would pass for the new broker.
    TcpListener::bind((Ipv4Addr::UNSPECIFIED, port))
        .map_err(|error| format!("cannot listen on port {port}: {error}"))?;
    let mut broker = Command::new(std::env::current_exe()?)
        .arg0("quintet")
        .args(&args[1..])
        .arg("--daemonize=false")
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    while port != 0 && TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err() {
        if let Some(status) = broker.try_wait()? {
            return Err(
                format!("the broker has ended ({status}); run it without -d to see why").into()
            );
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(ExitCode::SUCCESS)
}
