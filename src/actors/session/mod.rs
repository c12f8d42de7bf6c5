//! One client's dealings with the core. Every front end runs its commands through a [`Session`],
//! so this is the one place where rights are checked.

mod queues;
mod rooms;
mod spans;
mod waits;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use actix::Recipient;
use tokio_util::sync::CancellationToken;

use super::core::Core;
use super::replies::Replies;
use super::room::Parcel;
use crate::model::access::{Principal, Right, TokenHash};
use crate::model::{Command, FrontEnd, Kind, Name, Outcome, Refusal};

/// Slows the guessing of tokens.
const FAILED_LOGIN_DELAY: Duration = Duration::from_millis(500);

/// How much of a client's debug line is logged, in bytes.
const MAX_NOTE: usize = 512;

pub struct Session {
    core: Arc<Core>,
    front_end: FrontEnd,
    id: u64,
    who: RefCell<Principal>,
    inbox: Recipient<Parcel>,
    rooms: RefCell<rooms::Memberships>,
    /// The client will send no more. Its waits for queued messages time out.
    hung_up: CancellationToken,
    /// The client can be told no more. Its waits for replies end too.
    deaf: CancellationToken,
    /// The session is over. Messages that wait for room are given up as well.
    closed: CancellationToken,
}

/// How far a command got.
#[derive(Default)]
pub struct Progress {
    pub replies: Replies,
    /// What is left of it, to be run next.
    pub rest: Vec<Command>,
    /// The message in the replies came while the client waited, so the client may be gone by now.
    pub waited: bool,
}

impl<T: Into<Replies>> From<T> for Progress {
    fn from(replies: T) -> Self {
        Self { replies: replies.into(), ..Self::default() }
    }
}

impl Session {
    pub fn new(core: Arc<Core>, front_end: FrontEnd, id: u64, inbox: Recipient<Parcel>) -> Self {
        let closed = CancellationToken::new();
        let deaf = closed.child_token();
        Self {
            core,
            front_end,
            id,
            who: RefCell::default(),
            inbox,
            rooms: RefCell::default(),
            hung_up: deaf.child_token(),
            deaf,
            closed,
        }
    }

    /// Runs `command` if that takes no waiting for anything, and otherwise gives it back for
    /// [`Session::run`].
    #[inline]
    pub fn run_at_once(&self, command: Command) -> Result<Progress, Command> {
        match command {
            Command::Queue { name, ops } => self.run_on_nearby_queue(name, ops),
            other => Err(other),
        }
    }

    pub async fn run(&self, command: Command) -> Progress {
        // The rarer commands are boxed, so that they do not swell the future of the common ones.
        let result = match command {
            Command::Queue { name, ops } => return self.run_on_queue(name, ops).await,
            Command::Publish { room, bodies } => return self.publish(&room, bodies).await.into(),
            Command::Wait { names, fetch, wait } => Box::pin(self.wait(&names, fetch, wait)).await,
            Command::Ask { name, message, wait } => Box::pin(self.ask(name, message, wait)).await,
            Command::Hold { name, message } => Box::pin(self.hold(name, message)).await.map(done),
            Command::Subscribe { room, tag } => Box::pin(self.subscribe(room, tag)).await.map(done),
            Command::Login(token) => Box::pin(self.log_in(token)).await.map(done),
            Command::Change(change) => {
                self.core.change_access(&self.who.borrow(), change).map(done)
            }
            Command::Will(change) => self.change_will(change).map(done),
            Command::Note(text) => {
                let text = &text[..text.floor_char_boundary(MAX_NOTE)];
                tracing::info!(connection = self.id, ?text, "debug line from a client");
                Ok(done(()))
            }
        };
        result.unwrap_or_else(|refusal| Outcome::Refused(refusal).into())
    }

    pub fn who(&self) -> Principal {
        self.who.borrow().clone()
    }

    pub fn hang_up(&self) {
        self.hung_up.cancel();
    }

    pub fn go_deaf(&self) {
        self.deaf.cancel();
    }

    pub fn close(&self) {
        self.closed.cancel();
    }

    async fn log_in(&self, token: Option<TokenHash>) -> Result<(), Refusal> {
        let Some(who) = token.and_then(|token| self.core.access.read().log_in(token)) else {
            self.core.metrics.failed_logins.inc();
            tracing::warn!(connection = self.id, "login failed");
            tokio::time::sleep(FAILED_LOGIN_DELAY).await;
            return Err(Refusal::Permission);
        };
        self.who.replace(who);
        Ok(())
    }

    fn check(&self, right: Right, kind: Kind, name: &Name) -> Result<(), Refusal> {
        let allowed = self.core.access.read().allows(&self.who.borrow(), right, kind, name);
        if allowed { Ok(()) } else { Err(Refusal::Permission) }
    }
}

fn done((): ()) -> Progress {
    Outcome::Done.into()
}
