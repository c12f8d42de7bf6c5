//! Who a client is, and what it may do.

use std::time::Duration;

use super::Session;
use crate::actors::queue::Replies;
use crate::broker::rights;
use crate::hooks::Hook;
use crate::model::access::{Change, Principal, Right, TokenHash};
use crate::model::{Digest, Kind, Name, Outcome, Refusal};

/// Slows the guessing of tokens.
const FAILED_LOGIN_DELAY: Duration = Duration::from_millis(500);

impl Session {
    /// Asks `on_connect` whether the client may stay.
    pub fn open(&self) -> Result<(), Refusal> {
        let verdict = self
            .broker
            .call_hook(Hook::Connect, |script| script.on_connect(self.conn(), &self.who()));
        let verdict = verdict.unwrap_or(Ok(()));
        self.is_admitted.set(verdict.is_ok());
        verdict
    }

    pub(super) fn announce_disconnect(&self) {
        if self.is_admitted.take() {
            self.broker.call_hook(Hook::Disconnect, |script| {
                script.on_disconnect(self.conn(), &self.who())
            });
        }
    }

    pub fn who(&self) -> Principal {
        self.who.borrow().clone()
    }

    pub fn is_logged_in(&self) -> bool {
        self.is_logged_in.get()
    }

    /// Acts as `who` from now on, without a login.
    pub fn log_out(&self, who: Principal) {
        self.who.replace(who);
        self.is_logged_in.set(false);
    }

    pub async fn log_in(&self, token: &[u8]) -> Result<(), Refusal> {
        let Some(who) = self.identify(token) else { return Err(self.fail_login().await) };
        self.who.replace(who);
        self.is_logged_in.set(true);
        Ok(())
    }

    pub async fn fail_login(&self) -> Refusal {
        self.runtime().metrics.failed_logins.inc();
        tracing::warn!(peer = self.peer(), "login failed");
        tokio::time::sleep(FAILED_LOGIN_DELAY).await;
        Refusal::Permission
    }

    fn identify(&self, token: &[u8]) -> Option<Principal> {
        // `TokenHash::of` would refuse a long token, which a script may still know.
        let hash = TokenHash(Digest::of(token).0);
        let (known, is_revoked) = {
            let access = self.runtime().access.read();
            (access.log_in(hash), access.is_revoked(&hash))
        };
        let has_user =
            matches!(known, Some(Principal::God | Principal::Client { user: Some(_), .. }));
        if has_user || is_revoked || token.is_empty() {
            return known;
        }
        // A token that has only been granted rights keeps the user that the script gives it.
        let user = self.user_from_script(token);
        user.map(|user| Principal::Client { user: Some(user), token: Some(hash) }).or(known)
    }

    /// The configured user whom `on_auth` takes the token for.
    fn user_from_script(&self, token: &[u8]) -> Option<Name> {
        let user = self
            .broker
            .call_hook(Hook::Auth, |script| script.on_auth(self.conn(), &self.who(), token))?;
        user.filter(|user| self.runtime().access.read().rules().users.contains_key(user))
    }

    /// Anybody who knows a reply address may send to it, and nobody may read from it.
    pub fn check(&self, right: Right, kind: Kind, name: &Name) -> Result<(), Refusal> {
        let allowed = if kind == Kind::Queue && name.is_reply_address() {
            right == Right::Send
        } else {
            self.runtime().access.read().allows(&self.who.borrow(), right, kind, name)
        };
        if allowed { Ok(()) } else { Err(Refusal::Permission) }
    }

    pub(super) async fn change_access(&self, change: Change) -> Result<Replies, Refusal> {
        if !self.runtime().access.read().allows_change(&self.who(), &change) {
            return Err(Refusal::Permission);
        }
        let mut replies = Replies::default();
        replies.push(Outcome::Done, 1, Vec::from_iter(rights::change(&self.broker, change).await?));
        Ok(replies)
    }
}
