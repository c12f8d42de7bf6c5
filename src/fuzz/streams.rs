//! A decoder gives the same requests however its input is split, and never holds on to much of it.

use bytes::BytesMut;

use crate::model::{Command, Op, Outcome, Refusal};
use crate::protocol::{PendingRequests, Protocol, Reply, Request};

pub const MAX_BODY: usize = 16;

/// The most that a decoder may wait for: a frame of MiniMonkey or Forward.
const MAX_UNDECODED: usize = (1 << 16) + MAX_BODY;

pub fn check<P: Protocol>(protocol: P, input: &[u8]) {
    let whole = decode(protocol.clone(), [input]);
    // The binary PROXY header starts with empty lines, which are answered if they come alone.
    if input.starts_with(b"\r\n\r\n\0") {
        return;
    }
    for size in [1, 2 + input.len() % 29] {
        assert_eq!(decode(protocol.clone(), input.chunks(size)), whole, "in pieces of {size}");
    }
    for request in whole {
        let bodies = match request {
            Request::Run(Command::Publish { bodies, .. }) => bodies,
            Request::Run(Command::Submit(parts)) => {
                parts.into_iter().flat_map(|(_, messages)| messages).map(|it| it.body).collect()
            }
            Request::Run(Command::Ask { message, .. }) => vec![message.body],
            Request::Run(Command::Queue { ops, .. }) => ops
                .into_iter()
                .filter_map(
                    |op| if let Op::Send(message, _) = op { Some(message.body) } else { None },
                )
                .collect(),
            _ => continue,
        };
        assert!(bodies.iter().all(|body| body.len() <= MAX_BODY));
    }
}

/// Feeds `pieces` to a decoder as a connection would, and lists its requests one by one.
pub fn decode<'a, P: Protocol>(
    mut protocol: P,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> Vec<Request> {
    let mut pending = PendingRequests::default();
    let mut input = BytesMut::new();
    let mut requests = Vec::new();
    for piece in pieces {
        input.extend_from_slice(piece);
        while pending.decode(&mut protocol, &mut input, 1) > 0 {
            while let Some(request) = pending.pop_if(|_| true) {
                let outcome = match &request {
                    Request::Answer(outcome) => outcome,
                    _ if requests.len() % 5 == 4 => &Outcome::Refused(Refusal::Permission),
                    _ => &Outcome::Done,
                };
                let count = if let Request::Run(Command::Submit(parts)) = &request {
                    parts.len()
                } else {
                    1
                };
                let outcomes = vec![outcome.clone(); count];
                let mut out = BytesMut::new();
                if !protocol.encode_together(&outcomes, "", &mut out) {
                    outcomes
                        .iter()
                        .for_each(|it| _ = protocol.encode(Reply::Outcome(it, ""), &mut out));
                }
                requests.push(request);
            }
        }
        assert!(pending.has_ended() || input.len() <= MAX_UNDECODED);
    }
    pending.decode_eof(&mut protocol, &mut input);
    requests.extend(std::iter::from_fn(|| pending.pop_if(|_| true)).flat_map(one_by_one));
    requests
}

/// The frames that only the end of the input completes come as one batch.
fn one_by_one(request: Request) -> Vec<Request> {
    let Request::Run(Command::Queue { name, ops }) = request else { return vec![request] };
    let alone = |op| Request::Run(Command::Queue { name: name.clone(), ops: [op].into() });
    ops.into_iter().map(alone).collect()
}
