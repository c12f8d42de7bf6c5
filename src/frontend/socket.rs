//! What a connection needs from its socket.

use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::server::TlsStream;

#[cfg(target_os = "linux")]
const HALF_CLOSED: PollFlags = PollFlags::RDHUP;
#[cfg(not(target_os = "linux"))]
const HALF_CLOSED: PollFlags = PollFlags::HUP;

/// How often a socket that holds unread input is [asked](Socket::remote_end) whether its client has gone.
pub const PEER_CHECK: Duration = Duration::from_millis(250);

pub trait Socket: AsyncRead + AsyncWrite + Unpin {
    fn descriptor(&self) -> BorrowedFd<'_>;

    /// Is pending only if a read would be. This saves finding a buffer for that read.
    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()>;

    fn transport(&self) -> Transport;

    /// Whether the client has answered a write with a reset. Using the socket clears this.
    fn was_reset(&self) -> bool {
        let mut socket = [PollFd::from_borrowed_fd(self.descriptor(), PollFlags::empty())];
        let _ = poll(&mut socket, Some(&Timespec::default()));
        socket[0].revents().contains(PollFlags::ERR)
    }

    /// False once both sides have closed and all is acknowledged, or after a reset.
    fn is_connected(&self) -> bool {
        SockRef::from(&self.descriptor()).peer_addr().is_ok()
    }

    /// How many bytes the kernel has received that have not been read.
    fn unread(&self) -> usize {
        rustix::io::ioctl_fionread(self.descriptor()).map_or(0, |bytes| bytes as usize)
    }

    /// Closes the sending side without a word from TLS.
    fn send_fin(&self) {
        let _ = SockRef::from(&self.descriptor()).shutdown(Shutdown::Write);
    }

    /// Has the kernel acknowledge input at once, until the next write.
    fn acknowledge_at_once(&self) {
        #[cfg(target_os = "linux")]
        let _ = SockRef::from(&self.descriptor()).set_tcp_quickack(true);
    }

    /// Asks the kernel about the other end. The answer does not wait behind unread input.
    fn remote_end(&self) -> RemoteEnd {
        let mut socket = [PollFd::from_borrowed_fd(self.descriptor(), HALF_CLOSED)];
        let _ = poll(&mut socket, Some(&Timespec::default()));
        match socket[0].revents() {
            events if events.is_empty() => RemoteEnd::Open,
            events
                if events.intersects(HALF_CLOSED) && events.difference(HALF_CLOSED).is_empty() =>
            {
                RemoteEnd::HalfClosed
            }
            _ => RemoteEnd::Gone,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemoteEnd {
    Open,
    /// It sends no more. TCP does not tell whether it still reads.
    HalfClosed,
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Tls,
    Unix,
}

impl Socket for TcpStream {
    fn transport(&self) -> Transport {
        Transport::Tcp
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }

    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_read_ready(cx).map(drop)
    }
}

impl Socket for UnixStream {
    fn transport(&self) -> Transport {
        Transport::Unix
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }

    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_read_ready(cx).map(drop)
    }
}

impl Socket for TlsStream<TcpStream> {
    fn transport(&self) -> Transport {
        Transport::Tls
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.get_ref().0.as_fd()
    }

    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        let (socket, tls) = self.get_ref();
        if tls.wants_read() { socket.poll_readable(cx) } else { Poll::Ready(()) }
    }
}
