//! A decoder gives the same steps however its input is split, and never holds on to much of it.

use crate::model::{Command, Op, Outcome, Refusal};
use crate::protocol::{Agenda, Protocol, Reply, Step};

const MAX_BODY: usize = 16;

/// The most that a decoder may wait for: a MiniMonkey frame.
const MAX_UNDECODED: usize = (1 << 16) + 3;

pub fn check<P: Protocol>(protocol: P, input: &[u8]) {
    let whole = decode(protocol.clone(), [input]);
    for size in [1, 2 + input.len() % 29] {
        assert_eq!(decode(protocol.clone(), input.chunks(size)), whole, "in pieces of {size}");
    }
    for step in whole {
        let bodies = match step {
            Step::Run(Command::Publish { bodies, .. }) => bodies,
            Step::Run(Command::Ask { message, .. }) => vec![message.body],
            Step::Run(Command::Queue { ops, .. }) => ops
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
) -> Vec<Step> {
    let (mut agenda, mut input, mut steps) = (Agenda::default(), Vec::new(), Vec::new());
    for piece in pieces {
        input.extend_from_slice(piece);
        let mut start = 0;
        while !agenda.has_ended() && start < input.len() {
            match protocol.decode(&input[start..], MAX_BODY, &mut agenda) {
                0 => break,
                used => start += used,
            }
            while let Some(step) = agenda.pop() {
                let outcome = match &step {
                    Step::Answer(outcome) => outcome,
                    _ if steps.len() % 5 == 4 => &Outcome::Refused(Refusal::Permission),
                    _ => &Outcome::Done,
                };
                protocol.encode(Reply::Outcome(outcome, ""), &mut Vec::new());
                steps.push(step);
            }
        }
        input.drain(..start);
        assert!(agenda.has_ended() || input.len() <= MAX_UNDECODED);
    }
    if !agenda.has_ended() && protocol.decode_last(&input, MAX_BODY, &mut agenda) {
        steps.extend(agenda.pop());
    }
    steps
}
