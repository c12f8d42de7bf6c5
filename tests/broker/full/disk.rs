//! A data directory on a volume that is full.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::volume::Volume;
use super::{MIB, await_space, expect_lines, fill, lease, lease_until_refused, move_all, purge};
use crate::support::files::Files;
use crate::support::log_lines::log_lines;
use crate::support::patiently;

/// Checks the directory's size all the time while `work` runs.
fn watched(volume: &Volume, work: impl FnOnce() + Send) {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let working = scope.spawn(work);
        while !is_over.load(Relaxed) {
            is_over.store(working.is_finished(), Relaxed);
            volume.expect_within_limit();
            thread::sleep(Duration::from_millis(2));
        }
    });
}

#[test]
#[ignore = "needs unshare"]
fn a_full_backlog_moves_within_the_limit() {
    let volume = Volume::new(6 * MIB);
    let broker = volume.start("");
    let sent = fill(&broker, "logs");
    assert!(sent as u64 * 177 > 2 * volume.max_disk, "only {sent} lines fit");
    watched(&volume, || {
        move_all(&broker, sent);
    });
    broker.kill();
    let broker = volume.start("");
    expect_lines(&broker, "moved", 0..sent);
    await_space(&broker);
    assert_eq!(broker.metric("quintet_disk_errors_total"), 0);
}

#[test]
#[ignore = "needs unshare"]
fn a_full_backlog_becomes_dead_letters_within_the_limit() {
    let volume = Volume::new(6 * MIB);
    let files = Files::new("queue = [{ match = 'logs', max_attempts = 1, dead_letter = 'dead' }]");
    let broker = volume.start(&format!("--config {}", files.path("quintet.toml")));
    let sent = fill(&broker, "logs") as u64;
    watched(&volume, || {
        let mut http = broker.http();
        patiently("the dead letters", || {
            let answer = lease(&mut http, "logs");
            if answer.status == 200 {
                let leased = answer.messages();
                assert_eq!(http.settle("logs", "nack", &leased), leased.len() as u64);
            }
            http.counts("dead")[0] == sent
        });
    });
    assert_eq!(purge(&broker, "dead"), sent);
    await_space(&broker);
    assert_eq!(broker.metric("quintet_disk_errors_total"), 0);
}

#[test]
#[ignore = "needs unshare"]
fn leases_are_refused_before_the_reserve_is_gone() {
    let volume = Volume::new(6 * MIB);
    let broker = volume.start("");
    let sent = fill(&broker, "logs") as u64;
    let leased = lease_until_refused(&mut broker.http(), "logs", "disk is full");
    volume.expect_within_limit();
    assert_eq!(broker.http().settle("logs", "ack", &leased[0]), leased[0].len() as u64);
    broker.kill();
    let broker = volume.start("");
    assert_eq!(purge(&broker, "logs"), sent - leased[0].len() as u64);
    await_space(&broker);
}

#[test]
#[ignore = "needs unshare"]
fn a_start_an_ack_and_a_purge_work_after_another_program_has_taken_the_last_byte() {
    for is_clean_stop in [true, false] {
        let volume = Volume::new(16 * MIB);
        let broker = volume.start("");
        (0..30).for_each(|_| broker.http().put("logs", &log_lines(0..1000)));
        let leased = Vec::from_iter((0..10).map(|_| lease(&mut broker.http(), "logs").messages()));
        volume.fill_up();
        if is_clean_stop {
            broker.stop()
        } else {
            broker.kill()
        }
        volume.fill_up();

        let broker = volume.start("");
        assert_eq!(broker.http().settle("logs", "ack", &leased[0]), 1000);
        assert_eq!(purge(&broker, "logs"), 29_000);
        broker.kill();
        let broker = volume.start("");
        assert_eq!(broker.http().counts("logs"), [0, 0, 0]);
        volume.remove_filler();
        await_space(&broker);
    }
}
