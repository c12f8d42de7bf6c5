//! Changing the rights and rules that are in force.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use tokio::sync::watch;

use super::Runtime;
use super::connections::Notice;
use crate::model::access::{Access, Change, Right};
use crate::model::rules::Rules;
use crate::model::{Filter, Selection};

impl Runtime {
    /// Takes effect at once. Clients whose token has lost its user are disconnected.
    pub fn replace_rules(&self, rules: Rules) {
        self.hooks.set_field_names(Arc::clone(&rules.field_names));
        if !rules.streams.is_empty() {
            self.note_stream();
        }
        let lost = self.access.write().replace_rules(rules);
        self.rules_version.fetch_add(1, Relaxed);
        self.access_version.fetch_add(1, Release);
        self.reloads.send_replace(());
        lost.into_iter().for_each(|token| self.connections.tell_all(Notice::Revoked(token)));
        self.connections.tell_all(Notice::Reloaded);
    }

    /// It changes with each reload, and with each stored policy.
    pub fn watch_reloads(&self) -> watch::Receiver<()> {
        self.reloads.subscribe()
    }

    pub fn note_stream(&self) {
        self.has_streams.store(true, Relaxed);
    }

    #[inline]
    pub fn has_streams(&self) -> bool {
        self.has_streams.load(Relaxed)
    }

    /// `filter`, with the names of fields that are in force.
    pub fn selection(&self, filter: Filter) -> Selection {
        Selection { filter, names: Arc::clone(&self.access.read().rules().field_names) }
    }

    /// Call this when the script has changed, since an `on_auth` shuts the rooms to `anonymous`.
    pub fn note_login_hook(&self, is_defined: bool) {
        if std::mem::replace(&mut self.access.write().has_login_hook, is_defined) != is_defined {
            self.access_version.fetch_add(1, Release);
            self.connections.tell_all(Notice::Reloaded);
        }
    }

    /// Rises at the same times, so that a queue needs no lock to notice a new policy.
    #[inline]
    pub fn rules_version(&self) -> u64 {
        self.rules_version.load(Relaxed)
    }

    /// Rises with every change of rights, so that a subscriber needs no lock to notice one.
    #[inline]
    pub fn access_version(&self) -> u64 {
        self.access_version.load(Acquire)
    }

    /// Applies changes that are already stored.
    pub fn apply_access(&self, changes: &[Change]) {
        self.apply_access_locked(&mut self.access.write(), changes);
    }

    /// The same, for a caller that holds the lock on [`Runtime::access`].
    pub fn apply_access_locked(&self, access: &mut Access, changes: &[Change]) {
        let mut ends_subscriptions = access.has_open_rooms();
        for change in changes {
            match *change {
                Change::Login { token, on: false } if !access.is_revoked(&token) => {
                    self.connections.tell_all(Notice::Revoked(token));
                }
                Change::Right { right: Right::Receive, on: false, .. } => ends_subscriptions = true,
                _ => {}
            }
            access.apply(change.clone());
        }
        self.access_version.fetch_add(1, Release);
        self.access_memory.lock().set(access.memory_size());
        if changes.iter().any(|change| matches!(change, Change::Policy { .. })) {
            self.rules_version.fetch_add(1, Relaxed);
            self.reloads.send_replace(());
        }
        if ends_subscriptions {
            self.connections.tell_all(Notice::RightRevoked);
        }
    }
}
