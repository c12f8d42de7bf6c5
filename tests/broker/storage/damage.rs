//! Truncated, zero-filled and bit-flipped files.

use std::fs;

use rustix::process::Signal;

use super::{
    DATABASE, Data, Dice, ERRORS, LOG, body, contents, expect_all, expect_next, number_of, send,
};
use crate::support::{Broker, Site, wait_for};

const MESSAGES: usize = 400;
const BLOCK: usize = 4096;

/// Ten commits. A stop leaves them in the database, and a kill in its log.
fn filled(end: fn(Broker)) -> Data {
    let data = Data::new();
    let broker = data.start("");
    for first in (0..MESSAGES).step_by(MESSAGES / 10) {
        send(&broker, "q", first..first + MESSAGES / 10);
    }
    end(broker);
    data
}

fn edit(data: &Data, file: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(data.file(file)).unwrap();
    change(&mut bytes);
    fs::write(data.file(file), bytes).unwrap();
}

fn flip_in_body(bytes: &mut [u8], number: usize) {
    let start = &body(number).into_bytes()[..16];
    bytes[bytes.windows(start.len()).position(|window| window == start).unwrap()] ^= 1;
}

/// What comes out, which has to be unaltered and in order.
#[track_caller]
fn drain(site: &Site) -> Vec<usize> {
    let (mut tinymq, mut numbers) = (site.tinymq(), Vec::new());
    for _ in 0..MESSAGES {
        match tinymq.get("q") {
            Ok(body) => numbers.push(number_of(&body)),
            Err(reason) if reason == "Timeout" => break,
            Err(_) => {}
        }
    }
    assert!(numbers.is_sorted_by(|a, b| a < b), "{numbers:?}");
    numbers
}

/// Returns the messages that the salvage kept, in a directory that works again.
#[track_caller]
fn salvage(data: &Data) -> Vec<usize> {
    let damaged = fs::read(data.file(DATABASE)).unwrap();
    let exit = data.salvage().run();
    assert!(exit.status.success(), "{exit:?}");
    assert!(fs::read(data.file("damaged-1.db")).unwrap() == damaged);
    let broker = data.start("");
    let kept = drain(&broker);
    assert!(exit.stdout.starts_with(&format!("kept {} messages", kept.len())), "{exit:?}");
    assert!(kept.len() == MESSAGES || !exit.stdout.contains("over 0 damaged"), "{exit:?}");
    send(&broker, "q", 0..1);
    expect_all(&broker, "q", 0..1);
    assert_eq!(broker.metric(ERRORS), 0);
    kept
}

/// Expects the broker to serve every message or to name the file. Returns whether it did the latter.
#[track_caller]
fn is_noticed(data: &Data) -> bool {
    let copy = Data::copy_of(&data.path());
    let mut process = copy.serve("").spawn();
    let site = wait_for("a start or a refusal", || {
        if process.has_exited() { Some(None) } else { Site::from_log(&process.log()).map(Some) }
    });
    if let Some(site) = &site {
        if drain(site).len() == MESSAGES {
            return false;
        }
        process.signal(Signal::KILL);
    }
    let exit = process.wait();
    let complains = |line: &str| line.contains(DATABASE) && !line.contains("\"INFO\"");
    assert!(exit.stderr.lines().any(complains), "{exit:?}");
    assert!(site.is_some() || exit.status.code() == Some(1), "{exit:?}");
    true
}

fn damage_at_random(file: &str, end: fn(Broker)) {
    let (sound, mut dice, mut noticed) = (filled(end), Dice(7), 0);
    for round in 0..24 {
        let data = Data::copy_of(&sound.path());
        edit(&data, file, |bytes| {
            let (length, at) = (bytes.len(), dice.below(bytes.len()));
            println!("round {round}, near byte {at} of {length}");
            match round % 4 {
                0 => bytes.truncate(at),
                1 => bytes[at / 4096 * 4096..length.min(at + 4096)].fill(0),
                2 => bytes[at] ^= 1 << dice.below(8),
                // The engine's own structure is at the starts of blocks.
                _ => bytes[dice.below(6) * BLOCK + dice.below(16)] ^= 1 << dice.below(8),
            }
        });
        if is_noticed(&data) {
            noticed += 1;
            salvage(&data);
        }
    }
    assert!(noticed >= 6, "even truncation did no harm");
}

#[test]
fn no_damage_to_the_database_is_served_or_passed_over_in_silence() {
    damage_at_random(DATABASE, Broker::stop);
}

#[test]
fn no_damage_to_the_log_is_served_or_passed_over_in_silence() {
    damage_at_random(LOG, Broker::kill);
}

#[test]
fn a_torn_tail_is_cut_off_and_logged() {
    let sound = filled(Broker::kill);
    for zero_filled in [false, true] {
        let data = Data::copy_of(&sound.path());
        edit(&data, LOG, |bytes| {
            let length = bytes.len();
            bytes.truncate(length - BLOCK);
            bytes.resize(if zero_filled { length } else { length - BLOCK }, 0);
        });
        let broker = data.start("");
        let log = broker.process.log();
        assert!(log.lines().any(|line| line.contains("torn tail") && line.contains(LOG)), "{log}");
        send(&broker, "q", 360..370);
        broker.kill();
        expect_all(&data.start(""), "q", 0..370);
    }
}

#[test]
fn damage_within_the_log_is_no_torn_tail() {
    let data = filled(Broker::kill);
    edit(&data, LOG, |bytes| flip_in_body(bytes, 210));
    let before = contents(&data.path());
    let exit = data.serve("").run();
    assert!(exit.stderr.contains(LOG) && exit.stderr.contains("quintet salvage"), "{exit:?}");
    assert!(contents(&data.path()) == before);
    assert_eq!(salvage(&data), Vec::from_iter(0..200));
}

#[test]
fn a_damaged_body_costs_one_message_and_is_reported() {
    let data = filled(Broker::stop);
    edit(&data, DATABASE, |bytes| flip_in_body(bytes, 100));
    assert_eq!(
        salvage(&Data::copy_of(&data.path())),
        Vec::from_iter((0..100).chain(101..MESSAGES))
    );

    let broker = data.start("");
    let mut queued = broker.queued();
    queued.use_queue("q");
    assert!(queued.has(body(101)) && !queued.has(body(100)));
    expect_next(&broker, "q", 0..100);
    assert!(broker.tinymq().get("q").unwrap_err().contains("damaged"));
    broker.await_dropped("damaged", 1);
    broker.await_refusals("damaged", 1);
    assert!(broker.metric(ERRORS) > 0);
    broker.stop();
    expect_all(&data.start(""), "q", 101..MESSAGES);
}

#[test]
fn a_damaged_body_does_not_cost_the_rest_of_an_http_answer() {
    let sound = filled(Broker::stop);
    edit(&sound, DATABASE, |bytes| flip_in_body(bytes, 100));
    for options in ["max=1000", "max=1000&lease=1h"] {
        let data = Data::copy_of(&sound.path());
        let broker = data.start("");
        let mut numbers = Vec::new();
        for _ in 0..2 {
            let answer = broker.http().post(&format!("/v1/queues/q/take?{options}"), "");
            if answer.status == 200 {
                numbers.extend(answer.messages().iter().map(|taken| number_of(&taken.body)));
            }
        }
        assert_eq!(numbers, Vec::from_iter((0..100).chain(101..MESSAGES)));
        broker.await_dropped("damaged", 1);
    }
}

#[test]
fn a_salvage_keeps_the_front_of_a_truncated_database() {
    let data = filled(Broker::stop);
    edit(&data, DATABASE, |bytes| bytes.truncate(bytes.len() - 2 * BLOCK));
    assert!(is_noticed(&data));
    assert!(salvage(&data).starts_with(&Vec::from_iter(0..MESSAGES / 2)));
}

#[test]
fn a_salvage_does_without_the_first_block() {
    let data = filled(Broker::stop);
    edit(&data, DATABASE, |bytes| bytes[..BLOCK].fill(0));
    assert!(is_noticed(&data));
    assert_eq!(salvage(&data).len(), MESSAGES);
}

#[test]
fn an_emptied_database_is_not_taken_for_a_new_one() {
    let data = filled(Broker::kill);
    edit(&data, DATABASE, Vec::clear);
    let before = contents(&data.path());
    let exit = data.serve("").run();
    assert!(exit.stderr.contains(r#"queues.db\" is damaged"#), "{exit:?}");
    assert!(contents(&data.path()) == before);
    assert_eq!(salvage(&data).len(), MESSAGES);
}

#[test]
fn a_damaged_progress_file_costs_nothing() {
    let data = filled(Broker::kill);
    edit(&data, "progress", |bytes| bytes[1] ^= 1);
    expect_all(&data.start(""), "q", 0..MESSAGES);
}
