//! Damage to a stream's history in a data directory.

use std::fs;

use super::Durable;
use crate::support::log_lines::scramble;
use crate::support::streams::{
    append, append_by, expect_taken, extent, offsets, page, read, reader, stream,
};
use crate::support::{Broker, Launch, Site, eventually, wait_for};

const LINES: usize = 20_000;
const DATABASE: &str = "data/queues.db";

/// It has been stopped. The last lines are in loose blocks.
fn filled() -> Durable {
    let mut broker = Durable::start(&(stream("") + &reader("r", "")), "");
    append(&broker, 0..LINES - 50);
    append_by(&broker, LINES - 50..LINES, 10);
    broker.end(Broker::stop);
    broker
}

fn salvage(broker: &Durable) -> String {
    let exit = Launch::quintet("salvage --data-dir").arg(broker.files.path("data")).run();
    assert!(exit.status.success(), "{exit:?}");
    exit.stdout
}

/// Flips a bit in the third compressed block.
fn damage_a_block(broker: &Durable) {
    const ZSTD_MAGIC: [u8; 4] = [0x28, 0xB5, 0x2F, 0xFD];
    let mut bytes = fs::read(broker.files.path(DATABASE)).unwrap();
    let frame = memchr::memmem::find_iter(&bytes, &ZSTD_MAGIC).nth(2).unwrap();
    // SQLite may have left copies of it in free space.
    let start = bytes[frame..][..64].to_vec();
    while let Some(copy) = memchr::memmem::find(&bytes, &start) {
        bytes[copy + 20] ^= 1;
    }
    broker.files.write(DATABASE, bytes);
}

#[track_caller]
fn expect_one_block_lost(broker: &Durable) {
    let kept = offsets(&read(broker, ""));
    let lost = LINES - kept.len();
    assert!((1..=2000).contains(&lost), "{lost}");
    assert_eq!(page(broker, "where=nowhere")["damaged"], lost);
    expect_taken(broker, "r", kept);
    broker.await_dropped("damaged", lost as u64);
    broker.await_metric(r#"quintet_reader_dropped_total{queue="r"}"#, lost as u64);
    append(broker, LINES..LINES + 1);
    expect_taken(broker, "r", [LINES]);
}

#[test]
fn a_damaged_block_is_named_and_costs_only_itself() {
    let mut broker = filled();
    damage_a_block(&broker);
    broker.start_again();
    expect_one_block_lost(&broker);
    let names_it = |line: &str| line.contains("damaged") && line.contains(r#""stream":"logs""#);
    assert_eq!(broker.process.log().lines().filter(|line| names_it(line)).count(), 1);
}

#[test]
fn a_salvage_keeps_the_other_blocks_and_the_offsets() {
    let mut broker = filled();
    damage_a_block(&broker);
    let report = salvage(&broker);
    broker.start_again();
    let kept = read(&broker, "").len();
    assert!(report.contains(&kept.to_string()), "{kept}: {report}");
    expect_one_block_lost(&broker);
}

#[test]
fn no_damage_is_served_or_passed_over_in_silence() {
    let mut broker = filled();
    let [database, progress] =
        [DATABASE, "data/progress"].map(|it| fs::read(broker.files.path(it)).unwrap());
    for round in 0..12 {
        let mut bytes = database.clone();
        let at = scramble(round) as usize % bytes.len();
        match round % 4 {
            0 => bytes.truncate(at),
            1 => bytes[at / 4096 * 4096..][..4096].fill(0),
            2 => bytes[at] ^= 1,
            // The first pages are the roots of the tables.
            _ => bytes[(5 + at % 6) * 4096..][..4096].fill(0),
        }
        broker.files.write(DATABASE, &bytes);
        broker.files.write("data/progress", &progress);
        let mut process = broker.launch().spawn();
        let site = wait_for("a start or a refusal", || {
            if process.has_exited() { Some(None) } else { Site::from_log(&process.log()).map(Some) }
        });
        if site.is_none_or(|site| offsets(&read(&site, "")).len() < LINES) {
            eventually(&format!("a complaint in round {round}"), || {
                process.log().contains("damaged")
            });
        }
        if !process.has_exited() {
            process.stop_with(rustix::process::Signal::TERM);
        }
        salvage(&broker);
        broker.start_again();
        let kept = offsets(&read(&broker, ""));
        assert!(kept.is_sorted() && kept.last() < Some(&extent(&broker).end));
        expect_taken(&broker, "r", kept);
        broker.end(Broker::stop);
    }
}
