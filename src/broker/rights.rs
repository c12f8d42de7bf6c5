//! Storing changes to logins, rights and forwards.

use super::Broker;
use crate::actors::queue::Commit;
use crate::model::access::{Access, Change};
use crate::model::{Refusal, Spender};
use crate::storage;
use crate::storage::Request;

impl Broker {
    /// The change is in force on every replica when this returns, and stored once the commit is confirmed.
    pub async fn change_access(&self, change: Change) -> Result<Option<Commit>, Refusal> {
        if let Some(member) = self.member()? {
            let changes = self.check_change(&self.runtime.access.read(), change)?;
            return member.change_rights(changes).await.map(|()| None);
        }
        // The lock keeps the journal in the same order as memory.
        let mut access = self.runtime.access.write();
        let changes = self.check_change(&access, change)?;
        self.runtime.apply_access_locked(&mut access, &changes);
        let journal = self.journal.get();
        Ok(journal.map(|journal| {
            storage::ask(&**journal, |done| Request::Access { changes, done }).into()
        }))
    }

    /// Checks that there is capacity for `change`, and returns the changes that it comes to.
    fn check_change(&self, access: &Access, change: Change) -> Result<Vec<Change>, Refusal> {
        if access.is_grown_by(&change) {
            if self.runtime.memory.available(Spender::Sender) == 0 {
                return Err(Refusal::Memory);
            }
            if self.journal.get().map(|journal| journal.available(Spender::Sender)).transpose()?
                == Some(0)
            {
                return Err(Refusal::DiskFull);
            }
        }
        Ok(access.spell_out(change))
    }
}
