//! Sends that are answered with a number: a queue's length, or how many a publication has reached.

use std::collections::HashMap;

use super::Session;
use super::hooks::Screened;
use crate::actors::queue::Replies;
use crate::broker::{Reach, SendOptions, add_to_groups};
use crate::model::{Destination, Group, Kind, Name, Outcome, Refusal, SendMode};
use crate::runtime::clock::Clock;
use crate::runtime::slices::Slicer;

impl Session {
    /// Sends all of `parts` or none, and gives one outcome for each.
    pub(super) async fn submit(&self, parts: Vec<Group>) -> Replies {
        let count = parts.len();
        self.try_submit(parts)
            .await
            .unwrap_or_else(|refusal| vec![Outcome::Refused(refusal); count].into())
    }

    async fn try_submit(&self, parts: Vec<Group>) -> Result<Replies, Refusal> {
        let sizes = Vec::from_iter(parts.iter().map(|(to, messages)| (to.clone(), messages.len())));
        let (mut runs, mut slicer) = (Vec::new(), Slicer::default());
        for (to, messages) in parts {
            slicer.count(messages.len()).await;
            messages.into_iter().for_each(|message| add_to_groups(&mut runs, to.clone(), message));
        }
        runs.iter().try_for_each(|(to, _)| self.check_send(to))?;
        let answers = Vec::from_iter(runs.extract_if(.., |(to, _)| to.is_reply_address()));

        let (mut going, mut replies) = (Vec::new(), Replies::default());
        for (to, mut messages) in runs {
            if self.records_source {
                self.stamp(&mut messages, Clock::new_id(), None).await;
            }
            let Screened { mut groups, stopped, commits } = self.screen(to, messages, true).await;
            if let Some(refusal) = stopped.iter().find_map(|(_, outcome)| outcome.refusal()) {
                return Err(refusal.clone());
            }
            going.append(&mut groups);
            // What the script sent must be stored too, but its failure is not the client's.
            replies.push(Outcome::Done, 0, commits);
        }
        let (spans, reach) = (self.start_spans(&mut going).await, Reach::default());
        let options = SendOptions { reach: Some(&reach), ..self.send_options(SendMode::Counted) };
        let commits =
            self.broker.send_with_retries(going, options).await.inspect_err(|refusal| {
                spans.into_iter().for_each(|(_, span)| span.fail(refusal.into()));
            })?;
        for (to, messages) in answers {
            if let Some(refusal) = self.send_each(to, messages, SendMode::Plain).await.refusal() {
                return Err(refusal.clone());
            }
        }
        replies.push(Outcome::Done, sizes.len(), commits);
        replies.count_done(self.numbers(&sizes, &reach).await);
        Ok(replies)
    }

    /// The answer to each part of a send that has gone in.
    async fn numbers(&self, sizes: &[(Destination, usize)], reach: &Reach) -> Vec<usize> {
        let mut lengths = HashMap::<&Name, usize>::new();
        for (to, size) in sizes.iter().filter(|(to, _)| to.kind == Kind::Queue) {
            *lengths.entry(&to.name).or_default() += size;
        }
        for (queue, length) in &mut lengths {
            *length = self.broker.depth(queue).await.saturating_sub(*length);
        }
        let number = |(to, size): &(Destination, usize)| match lengths.get_mut(&to.name) {
            Some(length) if to.kind == Kind::Queue => {
                *length += size;
                *length
            }
            // A script has taken the message elsewhere.
            _ => reach.lock().get(to).copied().unwrap_or(1),
        };
        sizes.iter().map(number).collect()
    }

    /// Turns the confirmations of single sends into the lengths that their queue had after each.
    pub(super) async fn add_lengths(&self, queue: &Name, replies: &mut Replies) {
        let sent = replies.outcomes().iter().filter(|&outcome| *outcome == Outcome::Done).count();
        if sent > 0 {
            replies.count_done(self.broker.depth(queue).await.saturating_sub(sent) + 1..);
        }
    }
}
