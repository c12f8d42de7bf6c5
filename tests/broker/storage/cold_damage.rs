//! Damage to cold runs, and torn tails while they are made.

use std::fs;

use super::{DATABASE, Data, Dice, ERRORS, LOG};
use crate::support::log_lines::{log_line, log_lines};
use crate::support::wire::http::bodies;
use crate::support::{Broker, Site, eventually, wait_for};

const FLAGS: &str = "--max-memory 4MiB --max-message 256KiB";
const LINES: usize = 10_000;

fn filled(end: fn(Broker)) -> Data {
    let data = Data::new();
    let broker = data.start(FLAGS);
    (0..LINES)
        .step_by(500)
        .for_each(|first| broker.http().put("q", &log_lines(first..first + 500)));
    eventually("them to go cold", || broker.metric("quintet_cold_messages") > 9400);
    broker.http().put("other", "commits the runs");
    end(broker);
    data
}

/// How many come out. They have to be unaltered, in order and there once.
#[track_caller]
fn drain(site: &Site) -> usize {
    let (mut http, mut count, mut expected) = (site.http(), 0, (0..LINES).map(log_line));
    while http.counts("q")[0] > 0 {
        let answer = http.post("/v1/queues/q/take?max=1000", "");
        for body in if answer.status == 200 { bodies(&answer.messages()) } else { Vec::new() } {
            assert!(expected.any(|line| line == body), "{body} is out of place");
            count += 1;
        }
    }
    count
}

#[test]
fn a_damaged_run_is_named_and_counted_when_it_is_read() {
    const ZSTD_MAGIC: [u8; 4] = [0x28, 0xB5, 0x2F, 0xFD];
    let data = filled(Broker::stop);
    let mut bytes = fs::read(data.file(DATABASE)).unwrap();
    let frame = bytes.windows(4).position(|window| window == ZSTD_MAGIC).unwrap();
    // SQLite may have left copies of it in free space.
    let start = bytes[frame..][..64].to_vec();
    while let Some(copy) = bytes.windows(start.len()).position(|window| window == start) {
        bytes[copy + 20] ^= 1;
    }
    fs::write(data.file(DATABASE), bytes).unwrap();
    let copy = Data::copy_of(&data.path());

    let broker = data.start(FLAGS);
    let kept = drain(&broker);
    assert!((LINES - 600..LINES).contains(&kept), "{kept}");
    broker.await_dropped("damaged", (LINES - kept) as u64);
    let names_it =
        |line: &str| line.contains("damaged") && line.contains(DATABASE) && line.contains("\"q\"");
    eventually("the log to name it", || broker.process.log().lines().any(names_it));
    broker.stop();
    assert_eq!(data.start(FLAGS).http().counts("q"), [0, 0, 0]);

    let exit = copy.salvage().run();
    assert!(exit.stdout.starts_with(&format!("kept {} messages", kept + 1)), "{exit:?}");
    let broker = copy.start(FLAGS);
    assert_eq!((drain(&broker), broker.metric(ERRORS)), (kept, 0));
}

#[test]
fn no_damage_is_served_or_passed_over_in_silence() {
    let (sound, mut dice, mut noticed) = (filled(Broker::stop), Dice(11), 0);
    for round in 0..12 {
        let data = Data::copy_of(&sound.path());
        let mut bytes = fs::read(data.file(DATABASE)).unwrap();
        let at = dice.below(bytes.len());
        match round % 4 {
            0 => bytes.truncate(at),
            1 => bytes[at / 4096 * 4096..][..4096].fill(0),
            2 => bytes[at] ^= 1 << dice.below(8),
            // The first blocks are the roots of the tables.
            _ => bytes[(5 + dice.below(3)) * 4096..][..4096].fill(0),
        }
        fs::write(data.file(DATABASE), bytes).unwrap();
        let copy = Data::copy_of(&data.path());
        let mut process = copy.serve(FLAGS).spawn();
        let site = wait_for("a start or a refusal", || {
            if process.has_exited() { Some(None) } else { Site::from_log(&process.log()).map(Some) }
        });
        let names_it = |log: String| {
            log.lines().any(|line| line.contains(DATABASE) && !line.contains("\"INFO\""))
        };
        if site.as_ref().map(drain) == Some(LINES) {
            continue;
        }
        eventually(&format!("a complaint in round {round}"), || names_it(process.log()));
        noticed += 1;
        let exit = data.salvage().run();
        assert!(exit.status.success(), "{exit:?}");
        let broker = data.start(FLAGS);
        let kept = drain(&broker) + broker.http().drain("other").len();
        assert!(exit.stdout.starts_with(&format!("kept {kept} message")), "{exit:?}");
        assert_eq!(broker.metric(ERRORS), 0);
    }
    assert!(noticed >= 4, "even truncation did no harm");
}

#[test]
fn a_log_that_ends_anywhere_has_each_message_once() {
    let (sound, mut dice) = (filled(Broker::kill), Dice(5));
    for _ in 0..8 {
        let data = Data::copy_of(&sound.path());
        let log = fs::File::options().write(true).open(data.file(LOG)).unwrap();
        log.set_len(dice.below(log.metadata().unwrap().len() as usize) as u64).unwrap();
        // As after a power cut, which may also take the count of commits.
        fs::remove_file(data.file("progress")).unwrap();
        let broker = data.start(FLAGS);
        let count = broker.http().counts("q")[0] as usize;
        assert_eq!(count % 500, 0);
        assert_eq!((drain(&broker), broker.metric(ERRORS)), (count, 0));
    }
}
