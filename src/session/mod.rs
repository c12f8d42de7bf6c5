//! One client: who it is, what it may do, the hooks that see it, and its subscriptions.
//!
//! Every front end runs its commands through a [`Session`], which passes them on to the broker.

pub mod batches;
pub mod catalogue;
mod chunks;
mod counted;
mod deliveries;
pub mod explain;
mod feed;
mod hooks;
mod identity;
pub mod move_tasks;
pub mod policies;
mod queues;
mod rooms;
pub mod searches;
mod send;
pub mod source;
pub mod streams;
mod submit;
mod subscriptions;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::Recipient;
pub use deliveries::mark_delivered;
pub use feed::{Feed, LARGE_BODY, Published};
pub use queues::Presence;
pub use submit::{Refused, Retry, Storing};
use tokio_util::sync::CancellationToken;

use crate::actors::queue::Replies;
use crate::broker::Broker;
use crate::hooks::Conn;
use crate::model::access::Principal;
use crate::model::{Command, Feedback, FrontEnd, Outcome, Refusal, text};
use crate::runtime::Runtime;
use crate::telemetry::Disconnect;
use crate::telemetry::traces::Parent;

/// How much of a client's debug line is logged, in bytes.
const MAX_NOTE: usize = 512;

/// After waiting this long for the cluster, a client may have given up. A healthy cluster answers
/// sooner, and most clients wait longer.
const HOLD_UP: Duration = Duration::from_millis(750);

pub struct Session {
    broker: Arc<Broker>,
    conn: Rc<Conn>,
    front_end: Cell<FrontEnd>,
    id: u64,
    who: RefCell<Principal>,
    is_logged_in: Cell<bool>,
    /// Its messages get headers that say where they came from.
    records_source: bool,
    feedback: Feedback,
    /// A message that is too large is dropped from its batch, instead of having all refused.
    drops_oversized: bool,
    /// `on_connect` let the client in, so `on_disconnect` is told when it goes.
    is_admitted: Cell<bool>,
    /// The cluster has kept a request waiting for so long that the client may have given up.
    is_held_up: Cell<bool>,
    /// The span that the client's sends belong to.
    pub parent: RefCell<Option<Parent>>,
    /// Where the messages of its subscriptions go.
    inbox: Option<Recipient<Published>>,
    memberships: RefCell<subscriptions::Memberships>,
    will: RefCell<Option<Box<rooms::Will>>>,
    /// The client will send no more. This ends its waits for queued messages.
    hung_up: CancellationToken,
    /// Nothing more can be written to the client. This ends its waits for replies too.
    write_closed: CancellationToken,
    /// The session is over. This also ends the waits of its sends for capacity.
    closed: CancellationToken,
}

/// What came of a command. The command has taken effect, but the client may be told only after
/// [`Session::confirm`].
#[derive(Default)]
pub struct Response {
    pub replies: Replies,
    /// What is left of the command, to be run next.
    pub rest: Vec<Command>,
    /// The client waited for the message in the replies, so it may be gone by now.
    pub waited: bool,
    /// The command has failed, and only the end of the connection can tell the client so.
    pub ends_connection: bool,
}

impl Response {
    /// The replies, unless they start with a refusal.
    pub fn accepted(self) -> Result<Replies, Refusal> {
        match self.replies.outcomes().first() {
            Some(Outcome::Refused(refusal)) => Err(refusal.clone()),
            _ => Ok(self.replies),
        }
    }
}

impl<T: Into<Replies>> From<T> for Response {
    fn from(replies: T) -> Self {
        Self { replies: replies.into(), ..Self::default() }
    }
}

impl Session {
    pub fn new(
        broker: Arc<Broker>,
        front_end: FrontEnd,
        id: u64,
        peer: Box<str>,
        who: Principal,
        inbox: Option<Recipient<Published>>,
    ) -> Self {
        Self::of(
            broker,
            Conn::new(front_end, peer).into(),
            id,
            who,
            inbox,
            CancellationToken::new(),
        )
    }

    /// One for a request that runs beside others on this connection, perhaps as another user.
    pub fn fork(&self) -> Self {
        let broker = Arc::clone(&self.broker);
        let id = self.runtime().connections.new_id();
        Self::of(
            broker,
            Rc::clone(&self.conn),
            id,
            self.who(),
            self.inbox.clone(),
            self.closed.child_token(),
        )
        .recording_source(self.records_source)
    }

    fn of(
        broker: Arc<Broker>,
        conn: Rc<Conn>,
        id: u64,
        who: Principal,
        inbox: Option<Recipient<Published>>,
        closed: CancellationToken,
    ) -> Self {
        let write_closed = closed.child_token();
        Self {
            broker,
            front_end: conn.front_end.clone(),
            conn,
            id,
            who: RefCell::new(who),
            is_logged_in: Cell::new(false),
            records_source: false,
            feedback: Feedback::default(),
            drops_oversized: false,
            is_admitted: Cell::new(false),
            is_held_up: Cell::new(false),
            parent: RefCell::new(None),
            inbox,
            memberships: RefCell::default(),
            will: RefCell::default(),
            hung_up: write_closed.child_token(),
            write_closed,
            closed,
        }
    }

    pub fn recording_source(self, records_source: bool) -> Self {
        Self { records_source, ..self }
    }

    pub fn dropping_oversized(self, drops_oversized: bool) -> Self {
        Self { drops_oversized, ..self }
    }

    pub fn giving(self, feedback: Feedback) -> Self {
        Self { feedback, ..self }
    }

    /// Runs `command` if that takes no waiting, and otherwise gives it back for [`Session::start`].
    /// This path does not check the admin right, which is safe because no codec puts a purge in a
    /// `Command::Queue`.
    #[inline]
    pub fn try_start(&self, command: Command) -> Result<Response, Command> {
        match command {
            Command::Queue { name, ops } => self.try_run_on_queue(name, ops),
            other => Err(other),
        }
    }

    /// Runs `command` without waiting for its commits.
    pub async fn start(&self, command: Command) -> Response {
        // The rarer commands are boxed, so that they do not swell the future of the common ones.
        let result = match command {
            Command::Queue { name, ops } => return self.run_on_queue(name, ops).await,
            Command::Publish { room, bodies } => return self.publish(&room, bodies).await.into(),
            Command::Hold { name, message } => {
                return Box::pin(self.hold(name, message)).await.into();
            }
            Command::Custom { word, rest, unknown } => {
                return Box::pin(hooks::custom_command(self, &word, &rest, unknown)).await.into();
            }
            Command::Wait { names, fetch, wait } => Box::pin(self.wait(&names, fetch, wait)).await,
            Command::Ask { name, message, mode, wait } => {
                Box::pin(self.ask(name, message, mode, wait)).await
            }
            Command::Submit(parts) => Ok(Box::pin(counted::send(self, parts)).await.into()),
            Command::Send((to, messages)) => {
                Ok(Box::pin(self.send_or_hold(to, messages)).await.into())
            }
            Command::Discard(count, refusal) => {
                chunks::discard(self, count, &refusal);
                Ok(Response::default())
            }
            Command::Store(chunk) => Ok(Box::pin(chunks::store(self, *chunk)).await),
            Command::Whole { name, ops } => Ok(Box::pin(self.run_whole(name, ops)).await.into()),
            Command::Each { names, op } => {
                Box::pin(self.run_on_each(names, op)).await.map(Response::from)
            }
            Command::List { after, prefix, limit } => {
                Box::pin(self.name_queues(after, prefix, limit)).await.map(Response::from)
            }
            Command::Subscribe(topics) => Box::pin(self.subscribe_all(topics)).await.map(done),
            Command::Unsubscribe(topics) => {
                self.unsubscribe(&topics);
                Ok(done(()))
            }
            Command::Login(token) => Box::pin(self.log_in(&token)).await.map(done),
            Command::Change(change) => {
                Box::pin(self.change_access(change)).await.map(Response::from)
            }
            Command::Will(change) => self.change_will(change).map(done),
            Command::Note(note) => {
                let text = text::start(&note, MAX_NOTE);
                tracing::info!(connection = self.id, text, "debug line from a client");
                Ok(done(()))
            }
        };
        result.unwrap_or_else(|refusal| Outcome::Refused(refusal).into())
    }

    /// Waits until `replies` are final.
    pub async fn confirm(&self, replies: &mut Replies) {
        self.timed(replies.confirm()).await;
    }

    /// Runs `command`, and waits for its commits.
    pub async fn run(&self, command: Command) -> Response {
        let mut response = self.start(command).await;
        self.confirm(&mut response.replies).await;
        response
    }

    #[inline]
    pub fn runtime(&self) -> &Runtime {
        &self.broker.runtime
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn is_in_cluster(&self) -> bool {
        self.broker.cluster().is_some()
    }

    pub fn front_end(&self) -> FrontEnd {
        self.front_end.get()
    }

    /// For a listener that serves several.
    pub fn switch_to(&self, front_end: FrontEnd) {
        self.front_end.set(front_end);
    }

    /// The client, for a call of a hook. Forks share it, and may differ in their front end.
    fn conn(&self) -> &Conn {
        self.conn.front_end.set(self.front_end());
        &self.conn
    }

    pub fn peer(&self) -> &str {
        &self.conn.peer
    }

    pub fn record_disconnect(&self, why: Disconnect) {
        self.runtime().metrics.disconnect(self.front_end(), self.peer(), why);
    }

    /// Notes whether the cluster holds `work` up.
    async fn timed<T>(&self, work: impl Future<Output = T>) -> T {
        let started = self.is_in_cluster().then(Instant::now);
        let result = work.await;
        self.note_hold_up(started);
        result
    }

    fn note_hold_up(&self, started: Option<Instant>) {
        self.is_held_up
            .update(|held_up| held_up || started.is_some_and(|at| at.elapsed() > HOLD_UP));
    }

    /// Fails while a replica could not read what format 3 adds.
    pub fn check_upgraded(&self) -> Result<(), Refusal> {
        self.broker.check_upgraded()
    }

    /// Whether the client hung up while the cluster kept it waiting. It must then be given no message.
    #[inline]
    pub fn was_given_up(&self, has_hung_up: impl FnOnce() -> bool) -> bool {
        self.is_held_up.set(self.is_held_up.get() && has_hung_up());
        self.is_held_up.get()
    }

    pub fn hang_up(&self) {
        self.hung_up.cancel();
    }

    pub fn close_write_side(&self) {
        self.write_closed.cancel();
    }

    pub fn close(&self) {
        self.closed.cancel();
    }

    /// Completes once the session is over.
    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }

    /// Leaves all rooms, publishes the will, and tells the script.
    pub async fn end(&self) {
        self.leave_rooms().await;
        self.announce_disconnect();
    }
}

fn done((): ()) -> Response {
    Outcome::Done.into()
}
