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
    change_here(broker, &mut broker.runtime.access.write(), change)
}

/// The same on a single node. The lock on `access` keeps the journal in the same order as memory.
pub(super) fn change_here(
    broker: &Broker,
    access: &mut Access,
    change: Change,
) -> Result<Option<Commit>, Refusal> {
    let changes = check_change(broker, access, change)?;
    broker.runtime.apply_access_locked(access, &changes);
    let journal = broker.journal.get();
    Ok(journal
        .map(|journal| storage::ask(&**journal, |done| Request::Access { changes, done }).into()))
}

/// Checks that there is capacity for `change`, and returns the changes that it comes to.
pub(super) fn check_change(
    broker: &Broker,
    access: &Access,
    change: Change,
) -> Result<Vec<Change>, Refusal> {
    if access.is_grown_by(&change) {
        let adds_policy = matches!(&change, Change::Policy { queue, .. } if access.rules().stored_keys(queue).is_none());
        if adds_policy && access.rules().stored_count() >= broker.runtime.limits.max_destinations {
            return Err(Refusal::TooManyDestinations);
        }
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
