//! What a connection needs from its socket.

use std::os::fd::{AsFd, BorrowedFd};
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::server::TlsStream;

#[cfg(target_os = "linux")]
const HALF_CLOSED: PollFlags = PollFlags::RDHUP;
#[cfg(not(target_os = "linux"))]
const HALF_CLOSED: PollFlags = PollFlags::HUP;

/// How often a socket that holds unread input is [asked](Socket::peer) whether its client has gone.
pub const PEER_CHECK: Duration = Duration::from_millis(250);

pub trait Socket: AsyncRead + AsyncWrite + Unpin {
    fn descriptor(&self) -> BorrowedFd<'_>;

    /// Is pending only if a read would be, which saves finding a buffer for that read.
    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()>;

    /// Asks the kernel about the other end, whatever unread input lies before the news.
    fn peer(&self) -> Peer {
        let mut socket = [PollFd::from_borrowed_fd(self.descriptor(), HALF_CLOSED)];
        let _ = poll(&mut socket, Some(&Timespec::default()));
        match socket[0].revents() {
            events if events.is_empty() => Peer::Open,
            events
                if events.intersects(HALF_CLOSED) && events.difference(HALF_CLOSED).is_empty() =>
            {
                Peer::HalfClosed
            }
            _ => Peer::Gone,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Open,
    /// It sends no more. TCP does not tell whether it still reads.
    HalfClosed,
    Gone,
}

impl Socket for TcpStream {
    fn descriptor(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }

    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_read_ready(cx).map(drop)
    }
}

impl Socket for UnixStream {
    fn descriptor(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }

    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_read_ready(cx).map(drop)
    }
}

impl Socket for TlsStream<TcpStream> {
    fn descriptor(&self) -> BorrowedFd<'_> {
        self.get_ref().0.as_fd()
    }

    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        let (socket, tls) = self.get_ref();
        if tls.wants_read() { socket.poll_readable(cx) } else { Poll::Ready(()) }
    }
}
