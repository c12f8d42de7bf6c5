//! The requests that a connection has decoded and not yet started.

use std::collections::VecDeque;

use bytes::BytesMut;

use super::codec::{DecodeError, Decoded, Foreign, Frame, Protocol, Request};
use super::proxy;
use crate::model::{Body, Command, Name, Op, Outcome};

/// Requests in order. Neighbouring frames for one destination merge into one command, which becomes
/// one actor message.
#[derive(Debug, Default)]
pub struct PendingRequests {
    requests: VecDeque<Request>,
    /// The length of the latest batch, which is the best guess at the next one's.
    batch_length: usize,
    has_begun: bool,
    has_ended: bool,
}

impl PendingRequests {
    /// Decodes up to `most` frames from `input`, and returns how many there were.
    #[inline]
    pub fn decode<P: Protocol>(
        &mut self,
        protocol: &mut P,
        input: &mut BytesMut,
        most: usize,
    ) -> usize {
        if !self.has_begun && !input.is_empty() {
            match proxy::starts_with_header(input) {
                None => return 0,
                Some(true) => self.push(Request::Foreign(Foreign::Proxy)),
                Some(false) => {}
            }
            self.has_begun = true;
        }
        if self.requests.is_empty() {
            protocol.forget_requests();
        }
        let mut frames = 0;
        while frames < most && !self.has_ended && self.add(protocol.decode(input), protocol) {
            frames += 1;
        }
        frames
    }

    /// Decodes what is left once the input has ended, and has no whole frame in it.
    pub fn decode_eof<P: Protocol>(&mut self, protocol: &mut P, input: &mut BytesMut) {
        while !self.has_ended && self.add(protocol.decode_eof(input), protocol) {}
        input.clear();
    }

    /// Returns false if the decoder needs more input.
    #[inline(always)]
    fn add<P: Protocol>(&mut self, decoded: Decoded, protocol: &P) -> bool {
        match decoded {
            // Taking it apart keeps it in registers. A copy of the whole would stall on its fresh pieces.
            Ok(Some(Frame::Queue(Op::Fetch(fetch, wait)))) => {
                let Some(queue) = protocol.destination() else { return false };
                self.add_op(queue, Op::Fetch(fetch, wait));
            }
            Ok(Some(Frame::Queue(op))) => {
                let Some(queue) = protocol.destination() else { return false };
                self.add_op(queue, op);
            }
            Ok(Some(Frame::Publish(body))) => {
                let Some(room) = protocol.destination() else { return false };
                self.add_body(room, body);
            }
            Ok(Some(Frame::Other(request))) => self.push(*request),
            Ok(Some(Frame::Several(requests))) => requests.into_iter().for_each(|it| self.push(it)),
            Ok(None) => return false,
            Err(error) => self.fail(error),
        }
        true
    }

    #[cold]
    fn fail(&mut self, error: DecodeError) {
        match error {
            DecodeError::Foreign(foreign) => self.push(Request::Foreign(foreign)),
            DecodeError::Refused(refusal) => {
                self.push(Request::Answer(Outcome::Refused(refusal)));
                self.push(Request::Close);
            }
        }
    }

    #[inline(always)]
    fn add_op(&mut self, queue: &Name, op: Op) {
        if !matches!(self.requests.back(), Some(Request::Run(Command::Queue { name, .. })) if name == queue)
        {
            let ops = VecDeque::with_capacity(self.batch_length);
            self.push(Request::Run(Command::Queue { name: queue.clone(), ops }));
        }
        if let Some(Request::Run(Command::Queue { ops, .. })) = self.requests.back_mut() {
            ops.push_back(op);
            self.batch_length = ops.len();
        }
    }

    #[inline(always)]
    fn add_body(&mut self, to: &Name, body: Body) {
        if !matches!(self.requests.back(), Some(Request::Run(Command::Publish { room, .. })) if room == to)
        {
            let bodies = Vec::with_capacity(self.batch_length);
            self.push(Request::Run(Command::Publish { room: to.clone(), bodies }));
        }
        if let Some(Request::Run(Command::Publish { bodies, .. })) = self.requests.back_mut() {
            bodies.push(body);
            self.batch_length = bodies.len();
        }
    }

    fn push(&mut self, mut request: Request) {
        if let Request::Run(Command::Send((to, messages))) = &mut request
            && let Some(Request::Run(Command::Send((last, earlier)))) = self.requests.back_mut()
            && to == last
        {
            return earlier.append(messages);
        }
        self.has_ended |= matches!(request, Request::Foreign(_) | Request::Close);
        self.requests.push_back(request);
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    /// Decodes no more.
    pub fn end(&mut self) {
        self.has_ended = true;
    }

    /// Whether the rest of the input is not to be decoded.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// Removes the next request, if it `may_start`.
    pub fn pop_if(&mut self, may_start: impl FnOnce(&Request) -> bool) -> Option<Request> {
        self.requests.pop_front_if(|request| may_start(request))
    }

    /// Puts what is left of a command ahead of all other requests.
    pub fn resume(&mut self, commands: Vec<Command>) {
        for command in commands.into_iter().rev() {
            self.requests.push_front(Request::Run(command));
        }
    }

    /// Drops every request, and returns how many messages were among them.
    pub fn discard(&mut self) -> usize {
        let messages =
            |request| if let Request::Run(command) = request { command.messages() } else { 0 };
        std::mem::take(&mut self.requests).into_iter().map(messages).sum()
    }

    /// Frees the capacity that a long pipeline left behind.
    pub fn shrink(&mut self) {
        self.requests.shrink_to(4);
    }
}
