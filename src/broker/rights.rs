//! Storing changes to logins, rights and forwards.

use super::Broker;
use crate::actors::queue::Commit;
use crate::model::access::{Access, Change};
use crate::model::{Refusal, Spender};
use crate::storage;
use crate::storage::Request;

/// The change is in force on every replica when this returns, and stored once the commit is confirmed.
pub async fn change(broker: &Broker, change: Change) -> Result<Option<Commit>, Refusal> {
    if let Some(member) = broker.member()? {
        let changes = check_change(broker, &broker.runtime.access.read(), change)?;
        return member.change_rights(changes).await.map(|()| None);
    }
    // The lock keeps the journal in the same order as memory.
    let mut access = broker.runtime.access.write();
    let changes = check_change(broker, &access, change)?;
    broker.runtime.apply_access_locked(&mut access, &changes);
    let journal = broker.journal.get();
    Ok(journal
        .map(|journal| storage::ask(&**journal, |done| Request::Access { changes, done }).into()))
}

/// Checks that there is capacity for `change`, and returns the changes that it comes to.
fn check_change(broker: &Broker, access: &Access, change: Change) -> Result<Vec<Change>, Refusal> {
    if access.is_grown_by(&change) {
        if broker.runtime.memory.available(Spender::Sender) == 0 {
            return Err(Refusal::Memory);
        }
        if broker.journal.get().map(|journal| journal.available(Spender::Sender)).transpose()?
            == Some(0)
        {
            return Err(Refusal::DiskFull);
        }
    }
    Ok(access.spell_out(change))
}
