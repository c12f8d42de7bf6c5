//! Keeping several writes in one commit.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Journal, Request};

/// Writes that a crash must keep together or lose together. It ends when its last clone is dropped.
///
/// A journal holds back all requests while a transaction is open. So a transaction must never wait
/// for the journal.
#[derive(Clone, Default)]
pub struct Transaction(Arc<Members>);

#[derive(Default)]
struct Members(Mutex<Vec<Arc<dyn Journal>>>);

impl Transaction {
    /// Call this before the first write to `journal`.
    pub fn join(&self, journal: &Arc<dyn Journal>) {
        let mut members = self.0.0.lock();
        if !members.iter().any(|member| Arc::ptr_eq(member, journal)) {
            journal.gate().0.lock().open += 1;
            members.push(Arc::clone(journal));
        }
    }

    pub fn has_begun(&self) -> bool {
        !self.0.0.lock().is_empty()
    }
}

impl Drop for Members {
    fn drop(&mut self) {
        for journal in self.0.get_mut() {
            let mut gate = journal.gate().0.lock();
            gate.open -= 1;
            if gate.open == 0 && !gate.held.is_empty() {
                journal.append(std::mem::take(&mut gate.held));
            }
        }
    }
}

/// Where a journal's requests wait for the open transactions to end.
///
/// Transactions may overlap. That cannot go on for long, because their senders wait for the commit.
#[derive(Default)]
pub struct Gate(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    open: usize,
    held: Vec<Request>,
}

impl Gate {
    pub fn has_transactions(&self) -> bool {
        self.0.lock().open > 0
    }

    pub(super) fn pass(&self, request: Request, journal: &(impl Journal + ?Sized)) {
        let mut gate = self.0.lock();
        if gate.open == 0 { journal.append(vec![request]) } else { gate.held.push(request) }
    }
}
