use proptest::prelude::*;

use super::*;
use crate::model::{Period, RunId, name};

/// It costs 100 bytes and weighs 1,000, and each message's time is its offset.
fn block(first: u64, count: u32, is_loose: bool) -> Block {
    let last = Time(first + u64::from(count) - 1);
    Block {
        id: RunId(first as i64 + 1),
        first,
        appended: last,
        times: Period { first: Time(first), last },
        count,
        size: 100 - Block::SUMMARY_SIZE as u32,
        weight: 1000,
        is_loose,
    }
}

/// Blocks of ten messages. An `l` is a loose one.
fn stream(kinds: &str) -> Stream {
    let mut stream = Stream::default();
    (0..).zip(kinds.chars()).for_each(|(at, kind)| stream.push(block(10 * at, 10, kind == 'l')));
    stream
}

fn read(cursor: u64, order: Order, weight: usize) -> Read {
    Read { cursor, order, times: Time(0)..Time::NEVER, weight, hold: None, awaits_appends: false }
}

fn firsts(stretch: &Stretch) -> (Vec<u64>, u64) {
    (stretch.blocks.iter().map(|(block, _)| block.first).collect(), stretch.cursor)
}

#[test]
fn a_summary_stays_small() {
    assert_eq!(size_of::<(Block, u64)>(), Block::SUMMARY_SIZE);
}

#[test]
fn a_read_starts_in_the_block_of_its_cursor_and_goes_either_way() {
    let stream = stream("ssss");
    let stretch = |cursor, order, weight| firsts(&stream.stretch(&read(cursor, order, weight), 0));
    assert_eq!(stretch(15, Order::Oldest, 1500), (vec![10, 20], 30));
    assert_eq!(stretch(15, Order::Oldest, 0), (vec![], 15));
    assert_eq!(stretch(20, Order::Newest, 9000), (vec![10, 0], 0));
    assert_eq!(stretch(u64::MAX, Order::Newest, 1), (vec![30], 30));
    assert_eq!(stretch(40, Order::Oldest, 1), (vec![], 40));
}

#[test]
fn blocks_outside_the_times_are_passed_over() {
    let read = Read { times: Time(19)..Time(30), ..read(0, Order::Oldest, 9000) };
    assert_eq!(firsts(&stream("ssss").stretch(&read, 0)), (vec![10, 20], 40));
}

#[test]
fn the_slowest_reader_decides_what_is_spare() {
    let (mut stream, [fast, slow]) = (stream("ssss"), ["fast", "slow"].map(name));
    stream.set_readers([&fast, &slow].into_iter());
    stream.hold(&fast, 40);
    assert_eq!(stream.status(0).spare, 0);
    stream.hold(&slow, 25);
    assert_eq!((stream.status(0).spare, stream.delete_before(40)), (200, 25));
    stream.set_readers([&fast].into_iter());
    assert_eq!(stream.status(0).spare, 400);
}

#[test]
fn loose_blocks_are_merged_once_they_are_enough_or_can_get_no_neighbour() {
    let due = |kinds, span| {
        let due = stream(kinds).due_to_merge(3000, Duration::from_nanos(span));
        Vec::from_iter(due.iter().map(|block| block.first))
    };
    assert_eq!(due("sll", 99), [0; 0]);
    assert_eq!(due("sllll", 99), [10, 20, 30]);
    assert_eq!(due("sllll", 10), [10, 20]);
    assert_eq!(due("ls", 99), [0]);
}

#[test]
fn a_restored_stream_has_lost_blocks_in_its_gaps_and_leaves_out_what_was_deleted() {
    let blocks = vec![block(40, 10, false), block(0, 10, false), block(10, 10, false)];
    let (stream, unneeded) = Stream::restore(blocks, Extent { first: 15, next: 55 }, Time(99));
    assert_eq!(unneeded, [block(0, 10, false)]);
    let stretch = stream.stretch(&read(0, Order::Oldest, 9000), 0);
    let found = stretch.blocks.iter().map(|(block, _)| (block.first, block.is_lost()));
    assert_eq!(Vec::from_iter(found), [(10, false), (20, true), (40, false), (50, true)]);
    assert_eq!(stretch.extent, Extent { first: 15, next: 55 });
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn appends_merges_and_trims_leave_no_gap_and_keep_the_size_right(
        steps in prop::collection::vec((0..4u8, 1..5u32), 0..60),
    ) {
        let mut stream = Stream::default();
        for (step, count) in steps {
            match (step, &stream.due_to_merge(2000, Duration::MAX)[..]) {
                (0, _) => _ = stream.pop_oldest(),
                (1, [first, .., last]) => {
                    stream.replace(block(first.first, (last.end() - first.first) as u32, false));
                }
                _ => stream.push(block(stream.extent().next, count, step != 2)),
            }
            let blocks = stream.stretch(&read(0, Order::Oldest, usize::MAX), 0).blocks;
            let end = blocks.iter().try_fold(stream.extent().first, |next, (block, _)| {
                (block.first == next).then(|| block.end())
            });
            prop_assert_eq!(end, Some(stream.extent().next));
            prop_assert_eq!(stream.size(), 100 * blocks.len() as u64);
            let loose = blocks.iter().filter(|(block, _)| block.is_loose).count();
            prop_assert_eq!(stream.loose_weight(), 1000 * loose);
        }
    }
}
