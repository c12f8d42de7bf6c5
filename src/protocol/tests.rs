//! Every decoder gives the same requests however its input is split.

use bytes::BytesMut;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;
use crate::fuzz::streams::{MAX_BODY, decode};
use crate::model::Command;
use crate::seeded;

fn check_splits<P: Protocol>(protocol: P, input: &[u8], cuts: &[Index]) {
    let whole = decode(protocol.clone(), [input]);
    assert_eq!(decode(protocol.clone(), input.chunks(1)), whole);
    let mut cuts: Vec<_> = cuts.iter().map(|cut| cut.index(input.len() + 1)).collect();
    cuts.extend([0, input.len()]);
    cuts.sort_unstable();
    assert_eq!(decode(protocol.clone(), cuts.windows(2).map(|cut| &input[cut[0]..cut[1]])), whole);
}

/// Mostly whole requests, with some noise and the oddities that all protocols must handle.
fn stream(requests: &'static [&'static [u8]]) -> impl Strategy<Value = Vec<u8>> {
    const ODDITIES: &[&[u8]] = &[b"\r\n", b"\n", b" ", b"\xEF\xBB\xBF", b"GET / HTTP/1.1\r\n"];
    let piece = prop_oneof![
        40 => select(requests).prop_map(<[u8]>::to_vec),
        4 => select(ODDITIES).prop_map(<[u8]>::to_vec),
        2 => prop::collection::vec(any::<u8>(), 0..8),
        1 => (4090..4130usize).prop_map(|length| vec![b'x'; length]),
    ];
    prop::collection::vec(piece, 0..20).prop_map(|pieces| pieces.concat())
}

macro_rules! splits_do_not_matter {
    ($($test:ident, $protocol:expr, $requests:expr;)*) => {
        proptest! {
            #![proptest_config(seeded(256))]
            $(
                #[test]
                fn $test(input in stream($requests), cuts in any::<[Index; 6]>()) {
                    check_splits($protocol, &input, &cuts);
                }
            )*
        }
    };
}

const SYSLOG: &[&[u8]] = &[
    b"<13>hello\n",
    b"<13>hello\r\n",
    b"<13>nul\0",
    b"7 <13>a\nb",
    b"17 <13>aaaaaaaaaaaaa",
    b"2026 plain\n",
    b"<13>aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\n",
    b"0 <\n",
    b"2 {}",
    b"3 {}\n",
];

/// Where a stream's first record ends depends on whether a NUL has come with it.
fn syslog_after(first: &str) -> Syslog {
    let mut syslog =
        Syslog::new("queue:s".parse().unwrap(), MAX_BODY, crate::config::Framing::Auto);
    assert!(tokio_util::codec::Decoder::decode(&mut syslog, &mut first.into()).unwrap().is_some());
    syslog
}

splits_do_not_matter! {
    tinymq_ignores_splits, TinyMq::new(MAX_BODY), &[
        b"PUT 1.0 L1 5 a b\r\nhello", b"put  1.0 T5&L2 2 a \n\r\n", b"GET 1.0 T500 0 a\r\n",
        b"PUT 1.0 L0 3 a\r\nabc", b"PUT 1.0 L1 17 a\r\n", b"GET 2.0 L1 0 a\n", b"PUT 1.0 L1 0 \n",
    ];
    queued_ignores_splits, Queued::new(MAX_BODY), &[
        b"ENQUE aGk=\n", b"enque \r\n", b"ENQUE\n", b"DEQUE\n", b"USE a b\n", b"SIZE\n",
        b"HAS 47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=\n", b"HAS aGk=\n", b"ENQUE !\n",
    ];
    lineup_ignores_splits, Lineup::new(MAX_BODY), &[
        b"PUSH 1 5\r\nhello\r\n", b"give 9 0\n\n", b"PUSH 1 2\r\n\r\n\r\n", b"POP\r\n", b"PING\n",
        b"USE b\r\n", b"PUSH x 3\r\nPOP\r\n", b"PUSH 1 17\r\n", b"NOPE\r\n",
    ];
    msglite_ignores_splits, Msglite::new(MAX_BODY), &[
        b"> 5 1 a\r\nhello\r\n", b"> 0 0 a b \r\n", b"? 2 3 a\n\r\n\n", b"< 1 a\r\n", b"< 0 a b a\n",
        b"> 1 1 b\nx\n", b"> 17 1 a\r\n",
    ];
    syslog_ignores_splits_after_a_line, syslog_after("<1>\n"), SYSLOG;
    syslog_ignores_splits_after_a_nul, syslog_after("<1>\0"), SYSLOG;
    syslog_ignores_splits_after_a_count, syslog_after("3 <1>"), SYSLOG;
    redis_ignores_splits, Redis::new(MAX_BODY, 0), &[
        b"*3\r\n$5\r\nRPUSH\r\n$1\r\nq\r\n$2\r\n\r\n\r\n", b"*2\r\n$4\r\nlpop\r\n$1\r\nq\r\n", b"RPUSH q a 'b c'\n",
        b"MULTI\r\n", b"EXEC\r\n", b"HELLO 3\r\n", b"SUBSCRIBE a\r\n", b"UNSUBSCRIBE\r\n", b"*0\r\n", b"*2\r\n$4\r\nECHO\r\n$5000\r\n",
        b"*3\r\n$5\r\nRPUSH\r\n$1\r\nq\r\n$17\r\naaaaaaaaaaaaaaaaa\r\n",
    ];
    minimonkey_ignores_splits, MiniMonkey::new(MAX_BODY), &[
        b"\x01\x01\x00t", b"\x01\x00\x01t", b"\x81\x00\x01t", b"\x82\x00\x01r", b"\x83\x00\x02hi",
        b"\x83\x00\x11aaaaaaaaaaaaaaaaa", b"\x84\x00\x00", b"\x92\x00\x01u", b"\xb0\x00\x01s",
        b"\xa2\x00\x00", b"\xc0\x00\x01x", b"\xff\x00\x01x",
    ];
}

#[test]
fn neighbouring_requests_for_one_queue_share_a_command() {
    let mut lineup = Lineup::new(MAX_BODY);
    let mut requests = PendingRequests::default();
    let mut input = BytesMut::from("PUSH 1 1\r\na\r\nPOP\r\nPOP\r\nUSE b\r\nPOP\r\n");
    assert_eq!(requests.decode(&mut lineup, &mut input, usize::MAX), 5);
    let runs =
        std::iter::from_fn(|| requests.pop_if(|_| true)).filter_map(|request| match request {
            Request::Run(Command::Queue { name, ops }) => Some((name.to_string(), ops.len())),
            _ => None,
        });
    assert_eq!(runs.collect::<Vec<_>>(), [("default".into(), 3), ("b".into(), 1)]);
}
