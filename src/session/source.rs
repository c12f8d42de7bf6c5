//! Giving a client's messages their ids, and the headers that say where they came from.

use std::cell::RefCell;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::Session;
use crate::model::{Envelope, Headers, Message, MessageId, Stamper};
use crate::runtime::slices::{SLICE, Slicer};

const REMEMBERED: usize = 256;

thread_local! {
    /// The latest sources, so that the messages of one share their headers across requests.
    static SOURCES: RefCell<Vec<Option<Headers>>> = RefCell::new(vec![None; REMEMBERED]);
}

/// Numbers `messages` from `first` on, and gives them `own` and the source as their headers.
pub(super) async fn stamp(
    session: &Session,
    messages: &mut [Message],
    first: MessageId,
    own: Option<&Headers>,
) {
    let envelope = Envelope { id: first, headers: add_to(session, own) };
    let mut stamper = Stamper::new(envelope, messages.len());
    let mut slicer = Slicer::default();
    for slice in messages.chunks_mut(SLICE) {
        slice.iter_mut().for_each(|message| stamper.stamp(message));
        slicer.count(slice.len()).await;
    }
}

/// `own`, and the source if that is recorded.
pub fn add_to(session: &Session, own: Option<&Headers>) -> Option<Headers> {
    if !session.records_source {
        return own.cloned();
    }
    let who = session.who.borrow();
    // In order of name, as headers are kept.
    let source = [
        ("quintet.source.address", host_of(session.peer())),
        ("quintet.source.protocol", session.front_end().into()),
        ("quintet.source.user", who.label()),
    ];
    if let Some(own) = own {
        return Headers::new(own.iter().chain(source));
    }
    let place = FixedState::default().hash_one(source.map(|(_, value)| value)) as usize;
    SOURCES.with_borrow_mut(|sources| {
        let known = &mut sources[place % REMEMBERED];
        if !Headers::pairs(known.as_ref()).eq(source) {
            *known = Headers::new(source);
        }
        known.clone()
    })
}

/// The peer without its port. An IPv4 client of an IPv6 socket is shown as IPv4.
fn host_of(peer: &str) -> &str {
    let host = peer.rsplit_once(':').map_or(peer, |(host, _)| host).trim_matches(['[', ']']);
    host.strip_prefix("::ffff:").filter(|mapped| mapped.contains('.')).unwrap_or(host)
}

#[cfg(test)]
mod tests {
    use super::host_of;

    #[test]
    fn a_source_is_an_address_without_a_port() {
        let peers = ["10.0.0.7:514", "[::1]:80", "[::ffff:10.0.0.7]:9", "[::ffff:1:2:3]:9", "unix"];
        assert_eq!(peers.map(host_of), ["10.0.0.7", "::1", "10.0.0.7", "::ffff:1:2:3", "unix"]);
    }
}
