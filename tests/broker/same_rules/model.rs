//! Random scripts, and what the manual says comes of them.

use std::collections::VecDeque;

use proptest::prelude::*;

#[derive(Clone, Debug)]
pub struct Policy {
    max_length: Option<usize>,
    max_bytes: Option<usize>,
    drops_oldest: bool,
    /// The queue starts with a delayed message and a leased one, each of one byte, if these are set.
    pub has_delayed: bool,
    pub has_leased: bool,
}

#[derive(Clone, Debug)]
pub struct Script {
    pub policies: [Policy; 2],
    /// A queue, and the size of a body to send there or else a take.
    actions: Vec<(usize, Option<usize>)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    Full,
    TooLarge,
}

#[derive(Clone, Debug)]
pub enum Step {
    Send(String, Verdict),
    Take(Option<String>),
}

/// A queue at the end of a script.
#[derive(Clone, Debug, Default)]
pub struct End {
    pub ready: VecDeque<String>,
    pub overflow: u64,
}

pub fn scripts() -> impl Strategy<Value = Script> {
    let policy = || {
        let limits =
            (prop::option::weighted(0.7, 2..6usize), prop::option::weighted(0.7, 12..40usize));
        (limits, any::<[bool; 3]>()).prop_map(
            |((max_length, max_bytes), [drops_oldest, has_delayed, has_leased])| Policy {
                max_length,
                max_bytes,
                drops_oldest,
                has_delayed,
                has_leased,
            },
        )
    };
    let size = prop_oneof![6 => 3..12usize, 1 => 12..45usize];
    let actions = prop::collection::vec((0..2usize, prop::option::weighted(0.7, size)), 20..50);
    (policy(), policy(), actions).prop_map(|(a, b, actions)| Script { policies: [a, b], actions })
}

impl Policy {
    pub fn table(&self, glob: &str) -> String {
        let limit = |key, limit: Option<usize>| {
            limit.map(|limit| format!("{key} = {limit}\n")).unwrap_or_default()
        };
        let when_full = if self.drops_oldest { "drop-oldest" } else { "refuse" };
        format!("[[queue]]\nmatch = '{glob}'\nwhen_full = '{when_full}'\n")
            + &limit("max_length", self.max_length)
            + &limit("max_bytes", self.max_bytes)
    }

    fn holds(&self, ready: &VecDeque<String>, new: &str) -> bool {
        let hidden = usize::from(self.has_delayed) + usize::from(self.has_leased);
        let bytes = hidden + new.len() + ready.iter().map(String::len).sum::<usize>();
        self.max_length.is_none_or(|most| hidden + ready.len() < most)
            && self.max_bytes.is_none_or(|most| bytes <= most)
    }

    fn send(&self, queue: &mut End, body: &str) -> Verdict {
        if self.max_bytes.is_some_and(|most| body.len() > most) {
            return Verdict::TooLarge;
        }
        while self.drops_oldest
            && self.holds(&VecDeque::new(), body)
            && !self.holds(&queue.ready, body)
        {
            queue.ready.pop_front();
            queue.overflow += 1;
        }
        if !self.holds(&queue.ready, body) {
            return Verdict::Full;
        }
        queue.ready.push_back(body.to_owned());
        Verdict::Accepted
    }
}

impl Script {
    /// Each step with its queue and its result, and the two queues at the end.
    pub fn predict(&self) -> (Vec<(usize, Step)>, [End; 2]) {
        let mut queues: [End; 2] = Default::default();
        let steps = self.actions.iter().enumerate().map(|(number, &(queue, size))| {
            let step = match size {
                Some(size) => {
                    let body = format!("{number:x<size$}");
                    let verdict = self.policies[queue].send(&mut queues[queue], &body);
                    Step::Send(body, verdict)
                }
                None => Step::Take(queues[queue].ready.pop_front()),
            };
            (queue, step)
        });
        (steps.collect(), queues)
    }
}
