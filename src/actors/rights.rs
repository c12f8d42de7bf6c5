//! Changes to logins, rights and forwards.

use super::core::Core;
use super::roster::Notice;
use crate::model::Refusal;
use crate::model::access::{Access, Change, Principal};
use crate::storage::{self, Request};

impl Core {
    /// Completes once the change is stored, and in force on every replica.
    pub(super) async fn change_access(
        &self,
        who: &Principal,
        change: Change,
    ) -> Result<(), Refusal> {
        if let Some(cluster) = self.cluster() {
            let changes = self.vet_change(&self.access.read(), who, change)?;
            return cluster.member()?.change_rights(changes).await;
        }
        // The lock keeps the journal's order the same as that in memory.
        let receipt = {
            let mut access = self.access.write();
            let changes = self.vet_change(&access, who, change)?;
            self.enact(&mut access, &changes);
            self.journal
                .get()
                .map(|journal| storage::ask(&**journal, |done| Request::Access { changes, done }))
        };
        match receipt {
            Some(receipt) => storage::answer(receipt).await,
            None => Ok(()),
        }
    }

    fn vet_change(
        &self,
        access: &Access,
        who: &Principal,
        change: Change,
    ) -> Result<Vec<Change>, Refusal> {
        if !access.allows_change(who, &change) {
            return Err(Refusal::Permission);
        }
        if access.is_grown_by(&change) && self.memory.room() == 0 {
            return Err(Refusal::Memory);
        }
        if access.is_grown_by(&change)
            && self.journal.get().map(|journal| journal.room()).transpose()? == Some(0)
        {
            return Err(Refusal::DiskFull);
        }
        Ok(access.spell_out(change))
    }

    /// Takes up changes that are stored already.
    pub(super) fn apply_access(&self, changes: &[Change]) {
        self.enact(&mut self.access.write(), changes);
    }

    fn enact(&self, access: &mut Access, changes: &[Change]) {
        for change in changes {
            if let Change::Login { token, on: false } = *change
                && !access.is_revoked(&token)
            {
                self.roster.tell_all(Notice::Revoked(token));
            }
            access.apply(change.clone());
        }
        self.access_charge.lock().set(access.weight());
    }
}
