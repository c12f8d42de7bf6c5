//! Why a command ends early, and the exit code that tells a script so.

use std::process::ExitCode;
use std::time::Duration;

use reqwest::StatusCode;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Something that trying again would not mend.
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    Unreachable(String),
    #[error("the broker answered {}: {cause}", status.as_u16())]
    Refused { status: StatusCode, cause: String, retry_after: Option<Duration> },
    #[error("no message came")]
    NoMessage,
    #[error("no reply came in time; is a worker taking from this queue?")]
    NoReply,
    #[error("standard output is closed")]
    ClosedPipe,
}

impl Error {
    pub fn unreadable_input(cause: impl std::fmt::Display) -> Self {
        Self::Failed(format!("cannot read standard input: {cause}"))
    }

    pub fn no_thread(cause: std::io::Error) -> Self {
        Self::Failed(format!("cannot start a thread: {cause}"))
    }

    pub fn status(&self) -> Option<StatusCode> {
        if let Self::Refused { status, .. } = self { Some(*status) } else { None }
    }

    /// Whether the same request may succeed later.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unreachable(_))
            || matches!(self.status().map(u16::from), Some(408 | 429 | 500..))
    }

    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::ClosedPipe => 0,
            Self::NoMessage | Self::NoReply => 3,
            _ if self.is_transient() => 4,
            Self::Refused { status: StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, .. } => 5,
            _ => 1,
        })
    }
}
