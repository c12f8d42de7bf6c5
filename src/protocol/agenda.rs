//! The requests that a connection has decoded and not yet carried out.

use std::collections::VecDeque;

use crate::model::{Body, Command, Name, Op, Outcome, Refusal};

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Run(Command),
    /// An outcome that the protocol decided by itself.
    Answer(Outcome),
    /// The client spoke HTTP. It may be a web page, so nothing of it is run or answered.
    Foreign,
    Close,
}

/// Steps in request order. Neighbouring requests for one destination share a step, which is what
/// makes them one actor message.
#[derive(Debug, Default)]
pub struct Agenda {
    steps: VecDeque<Step>,
    /// The length of the latest run, which is the best guess at the next one's.
    run_length: usize,
    ended: bool,
}

impl Agenda {
    #[inline(always)]
    pub fn queue(&mut self, queue: &Name, op: Op) {
        if !matches!(self.steps.back(), Some(Step::Run(Command::Queue { name, .. })) if name == queue)
        {
            self.start_run(queue);
        }
        if let Some(Step::Run(Command::Queue { ops, .. })) = self.steps.back_mut() {
            ops.push_back(op);
            self.run_length = ops.len();
        }
    }

    fn start_run(&mut self, queue: &Name) {
        self.run(Command::Queue {
            name: queue.clone(),
            ops: VecDeque::with_capacity(self.run_length),
        });
    }

    #[inline(always)]
    pub fn publish(&mut self, to: &Name, body: Body) {
        if !matches!(self.steps.back(), Some(Step::Run(Command::Publish { room, .. })) if room == to)
        {
            self.run(Command::Publish {
                room: to.clone(),
                bodies: Vec::with_capacity(self.run_length),
            });
        }
        if let Some(Step::Run(Command::Publish { bodies, .. })) = self.steps.back_mut() {
            bodies.push(body);
            self.run_length = bodies.len();
        }
    }

    pub fn run(&mut self, command: Command) {
        self.steps.push_back(Step::Run(command));
    }

    pub fn answer(&mut self, outcome: Outcome) {
        self.steps.push_back(Step::Answer(outcome));
    }

    /// Answers with an error. The connection goes on.
    pub fn reject(&mut self, refusal: Refusal) {
        self.answer(Outcome::Refused(refusal));
    }

    /// Answers with an error and closes, because the start of the next request is unknown.
    pub fn fail(&mut self, refusal: Refusal) {
        self.reject(refusal);
        self.end(Step::Close);
    }

    /// Adds the last step.
    pub fn end(&mut self, step: Step) {
        self.steps.push_back(step);
        self.give_up();
    }

    /// Decodes no more.
    pub fn give_up(&mut self) {
        self.ended = true;
    }

    /// Whether the rest of the input is not to be decoded.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn pop(&mut self) -> Option<Step> {
        self.steps.pop_front()
    }

    /// Puts what is left of a command ahead of all other steps.
    pub fn resume(&mut self, commands: Vec<Command>) {
        for command in commands.into_iter().rev() {
            self.steps.push_front(Step::Run(command));
        }
    }

    /// Drops every step, and returns how many messages were among them.
    pub fn discard(&mut self) -> usize {
        let messages = |step| if let Step::Run(command) = step { command.messages() } else { 0 };
        std::mem::take(&mut self.steps).into_iter().map(messages).sum()
    }

    /// Frees the room that a long pipeline left behind.
    pub fn shrink(&mut self) {
        self.steps.shrink_to(4);
    }
}
