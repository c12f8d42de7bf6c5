//! Changing a queue's stored policy.

use std::sync::Arc;

use super::streams::readers;
use super::{Broker, rights};
use crate::actors::queue::Commit;
use crate::model::access::{Access, Change};
use crate::model::rules::PolicyKeys;
use crate::model::{Name, Refusal};

/// `edit` is given the keys that are stored, and may be called again if those change meanwhile. A policy
/// without keys is removed. On success the policy is stored, and in force on every replica.
pub async fn change<E: From<Refusal>>(
    broker: &Arc<Broker>,
    queue: &Name,
    edit: impl Fn(&Access, &PolicyKeys) -> Result<PolicyKeys, E>,
) -> Result<(), E> {
    broker.check_upgraded()?;
    let source = || broker.runtime.access.read().rules().readers.get(queue).cloned();
    let source_before = source();
    let storing = |keys: PolicyKeys| Change::Policy {
        queue: queue.clone(),
        on: keys != PolicyKeys::default(),
        keys: keys.into(),
    };
    if let Some(member) = broker.member()? {
        loop {
            let (latest, revision) = member.latest_change(storing(PolicyKeys::default())).await?;
            let old = match latest {
                Some(Change::Policy { keys, on: true, .. }) => keys,
                _ => Box::default(),
            };
            let change = storing(edit(&broker.runtime.access.read(), &old)?);
            rights::check_change(broker, &broker.runtime.access.read(), change.clone())?;
            if member.replace_change(change, revision).await? {
                break;
            }
        }
    } else {
        let commit = {
            let mut access = broker.runtime.access.write();
            let old = access.rules().stored_keys(queue).cloned().unwrap_or_default();
            let change = storing(edit(&access, &old)?);
            rights::change_here(broker, &mut access, change)?
        };
        Commit::confirm_all(Vec::from_iter(commit)).await?;
    }
    if source() != source_before {
        readers::adopt_rules(broker).await;
    }
    // The queue heeds its policy when it is next used, and consumers may be waiting for that.
    broker.counts(queue).await;
    Ok(())
}
