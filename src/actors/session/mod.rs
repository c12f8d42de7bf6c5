//! One client's dealings with the core. Every front end runs its commands through a [`Session`],
//! and each asks `Access` for the client's rights.

mod disposal;
mod forwarding;
mod queues;
mod rooms;
mod scripting;
mod sending;
mod waits;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use actix::Recipient;
use tokio_util::sync::CancellationToken;

pub(super) use disposal::Fate;

use super::core::Core;
use super::replies::Replies;
use super::room::Parcel;
use crate::hooks::{Conn, Hook};
use crate::model::access::{Principal, Right, TokenHash};
use crate::model::{Command, Digest, FrontEnd, Kind, Name, Outcome, Refusal};
use crate::telemetry::Disconnect;
use crate::telemetry::traces::Parent;

/// Slows the guessing of tokens.
const FAILED_LOGIN_DELAY: Duration = Duration::from_millis(500);

/// How much of a client's debug line is logged, in bytes.
const MAX_NOTE: usize = 512;

pub struct Session {
    core: Arc<Core>,
    conn: Conn,
    id: u64,
    who: RefCell<Principal>,
    logged_in: Cell<bool>,
    /// `on_connect` let the client in, so `on_disconnect` is told when it goes.
    admitted: Cell<bool>,
    /// A request has waited for the cluster for so long that the client may have given up.
    held_up: Cell<bool>,
    /// False while it only moves messages that the broker already had.
    counts_as_received: bool,
    /// The span in whose course the client sends.
    pub parent: Cell<Option<Parent>>,
    /// Where the messages of its subscriptions go.
    inbox: Option<Recipient<Parcel>>,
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
    /// A session in which the broker itself acts.
    pub(super) fn internal(core: &Arc<Core>) -> Self {
        Self::new(Arc::clone(core), FrontEnd::Hook, 0, "".into(), Principal::God, None)
    }

    pub fn new(
        core: Arc<Core>,
        front_end: FrontEnd,
        id: u64,
        peer: Box<str>,
        who: Principal,
        inbox: Option<Recipient<Parcel>>,
    ) -> Self {
        let closed = CancellationToken::new();
        let deaf = closed.child_token();
        Self {
            core,
            conn: Conn::new(front_end, peer),
            id,
            who: RefCell::new(who),
            logged_in: Cell::new(false),
            admitted: Cell::new(false),
            held_up: Cell::new(false),
            counts_as_received: true,
            parent: Cell::new(None),
            inbox,
            rooms: RefCell::default(),
            hung_up: deaf.child_token(),
            deaf,
            closed,
        }
    }

    /// Runs `command` if that takes no waiting for anything, and otherwise gives it back for
    /// [`Session::run`]. It is for the wire protocols, which have no request that needs `admin`.
    #[inline]
    pub(super) fn run_at_once(&self, command: Command) -> Result<Progress, Command> {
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
            Command::Ask { name, message, mode, wait } => {
                Box::pin(self.ask(name, message, mode, wait)).await
            }
            Command::Custom { word, rest, unknown } => {
                return Box::pin(self.custom_command(&word, &rest, unknown)).await.into();
            }
            Command::Hold { name, message } => Box::pin(self.hold(name, message)).await.map(done),
            Command::Subscribe { room, tag } => Box::pin(self.subscribe(room, tag)).await.map(done),
            Command::Login(token) => Box::pin(self.log_in(&token)).await.map(done),
            Command::Change(change) => {
                Box::pin(self.core.change_access(&self.who(), change)).await.map(done)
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

    pub fn core(&self) -> &Core {
        &self.core
    }

    pub fn front_end(&self) -> FrontEnd {
        self.conn.front_end
    }

    pub fn peer(&self) -> &str {
        &self.conn.peer
    }

    pub fn is_logged_in(&self) -> bool {
        self.logged_in.get()
    }

    pub fn record_disconnect(&self, why: Disconnect) {
        self.core.metrics.disconnect(self.front_end(), self.peer(), why);
    }

    /// Syslog has no way to say no, and its senders would lose more by being disconnected.
    fn hears_refusals(&self) -> bool {
        self.front_end() != FrontEnd::Syslog
    }

    /// Whether the client has hung up while the cluster kept it waiting, and so must be given no message.
    #[inline]
    pub fn was_given_up(&self, has_hung_up: impl FnOnce() -> bool) -> bool {
        self.held_up.set(self.held_up.get() && has_hung_up());
        self.held_up.get()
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

    /// Leaves all rooms, publishes the will, and tells the script.
    pub async fn end(&self) {
        self.leave_rooms().await;
        if self.admitted.take() {
            self.call_hook(Hook::Disconnect, |script| {
                script.on_disconnect(&self.conn, &self.who())
            });
        }
    }

    /// Acts as `who` from now on, without having logged in.
    pub fn log_out(&self, who: Principal) {
        self.who.replace(who);
        self.logged_in.set(false);
    }

    pub async fn log_in(&self, token: &[u8]) -> Result<(), Refusal> {
        let Some(who) = self.identify(token) else {
            self.core.metrics.failed_logins.inc();
            tracing::warn!(peer = self.peer(), "login failed");
            tokio::time::sleep(FAILED_LOGIN_DELAY).await;
            return Err(Refusal::Permission);
        };
        self.who.replace(who);
        self.logged_in.set(true);
        Ok(())
    }

    fn identify(&self, token: &[u8]) -> Option<Principal> {
        // Only a script can know a token that is longer than the broker's own may be.
        let hash = TokenHash(Digest::of(token).0);
        let (known, revoked) = {
            let access = self.core.access.read();
            (access.log_in(hash), access.is_revoked(&hash))
        };
        if known.is_some() || revoked || token.is_empty() {
            return known;
        }
        let user =
            self.call_hook(Hook::Auth, |script| script.on_auth(&self.conn, &self.who(), token))??;
        let is_configured = self.core.access.read().rules().users.contains_key(&user);
        is_configured.then_some(Principal::Client { user: Some(user), token: Some(hash) })
    }

    /// Whoever knows a reply address may answer to it, and nobody may read from it.
    pub fn check(&self, right: Right, kind: Kind, name: &Name) -> Result<(), Refusal> {
        let allowed = if kind == Kind::Queue && name.is_reply_address() {
            right == Right::Send
        } else {
            self.core.access.read().allows(&self.who.borrow(), right, kind, name)
        };
        if allowed { Ok(()) } else { Err(Refusal::Permission) }
    }
}

fn done((): ()) -> Progress {
    Outcome::Done.into()
}
