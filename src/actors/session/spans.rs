//! Starting the traces of sampled messages.

use std::collections::VecDeque;

use super::Session;
use crate::model::{Body, Kind, Name, Op, Outcome, Trace};
use crate::telemetry::traces::{SendSpan, Subject};

/// The spans of a batch's sampled sends, by position in the batch. They end when this is dropped.
#[derive(Default)]
pub struct Spans(Vec<(usize, SendSpan)>);

impl Spans {
    pub fn traces(&self) -> Vec<(usize, Trace)> {
        self.0.iter().map(|(at, span)| (*at, span.trace())).collect()
    }

    pub fn end(self, outcomes: &[Outcome]) {
        for (at, span) in self.0 {
            if let Some(Outcome::Refused(refusal)) = outcomes.get(at) {
                span.fail(refusal.into());
            }
        }
    }
}

impl Session {
    pub(super) fn trace_sends(&self, queue: &Name, ops: &mut VecDeque<Op>) -> Spans {
        if self.core.sampler.is_none() {
            return Spans::default();
        }
        let spans = ops.iter_mut().enumerate().filter_map(|(at, op)| {
            let Op::Send(message, _) = op else { return None };
            let span = message
                .trace()
                .is_none()
                .then(|| self.sample(Kind::Queue, queue.public(), &message.body))??;
            message.set_trace(span.trace());
            Some((at, span))
        });
        Spans(spans.collect())
    }

    pub(super) fn trace_publishes(&self, room: &Name, bodies: &[Body]) -> Spans {
        if self.core.sampler.is_none() {
            return Spans::default();
        }
        Spans(
            bodies
                .iter()
                .enumerate()
                .filter_map(|(at, body)| Some((at, self.sample(Kind::Room, room, body)?)))
                .collect(),
        )
    }

    fn sample(&self, kind: Kind, name: &str, body: &Body) -> Option<SendSpan> {
        self.core
            .sampler?
            .samples()
            .then(|| SendSpan::start(Subject { kind, name, size: body.len() }, self.front_end))
    }
}
