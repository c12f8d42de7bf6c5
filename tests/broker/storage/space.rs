//! How much of the disk is used, and what happens at `--max-disk`.

use super::{Data, MIB, body, expect_all, expect_next, lines, send};
use crate::support::{Site, eventually};

const USED: &str = "quintet_disk_used_bytes";

/// Sends ever smaller batches until not even one message fits. Returns how many went in.
fn fill(site: &Site, data: &Data, limit: u64) -> usize {
    let (mut http, mut sent, mut batch) = (site.http(), 0, 4096);
    while batch > 0 {
        let answer = http.post("/v1/queues/q/batch", lines(sent..sent + batch));
        if answer.status == 200 {
            sent += batch;
        } else {
            match answer.status {
                413 if batch as u64 * 1024 > limit / 4 => answer.fails(413, "too large"),
                _ => answer.fails(429, "disk is full"),
            };
            batch /= 2;
        }
        assert!(data.size() <= limit, "{} bytes after {sent} messages", data.size());
    }
    sent
}

#[test]
fn a_full_disk_refuses_sends_until_consumers_have_drained_it() {
    for (sync, limit) in [("always", 8 * MIB), ("1s", 8 * MIB), ("always", MIB)] {
        let (data, flags) = (Data::new(), format!("--sync {sync} --max-disk {limit}"));
        let mut broker = data.start(&flags);
        assert_eq!(broker.metric("quintet_disk_limit_bytes"), limit);
        // The second time, the database already has its full size.
        for restart in [false, true] {
            let mut sent = 0;
            eventually("room for sends", || {
                sent = fill(&broker, &data, limit);
                sent > 0
            });
            assert!(sent as u64 * 1024 > limit / 3, "only {sent} messages fit");
            assert!(broker.metric("quintet_refusals_total{reason=\"disk_full\"}") > 0);
            eventually("a warning", || broker.process.log().contains("nearly full"));
            if restart {
                broker.kill();
                broker = data.start(&flags);
            }
            let leased = broker.http().take("q", "max=100&lease=1h");
            assert_eq!(broker.http().settle("q", "ack", &leased), 100);
            expect_all(&broker, "q", 100..sent);
            assert!(data.size() <= limit);
        }
        eventually("room again", || broker.http().post("/v1/queues/q/messages", "x").status == 200);
        assert_eq!(broker.metric(super::ERRORS), 0);
    }
}

#[test]
fn a_full_disk_holds_back_a_msglite_sender() {
    let data = Data::new();
    let broker = data.start("--max-disk 1MiB");
    let sent = fill(&broker, &data, MIB);
    let mut sender = broker.msglite();
    sender.post("held", body(0).repeat(32));
    expect_all(&broker, "q", 0..sent);
    broker.msglite().ready("held").read_line("\r\n");
    sender.half_close().expect_closed();
}

#[test]
fn use_levels_off_although_some_messages_stay_for_ever() {
    const ROUND: usize = 1000;
    let data = Data::new();
    // The limit is there to keep the log, which is a sixteenth of it, from hiding growth.
    let broker = data.start("--sync 1s --max-disk 16MiB");
    let mut sizes = Vec::new();
    for round in 0..80 {
        let (first, middle) = (round * ROUND, round * ROUND + ROUND / 2);
        // In one write, so that the straggler shares its page with the others.
        let pushes = (middle..middle + 50).flat_map(|number| {
            crate::support::wire::lineup::push(
                if number == middle { 9999 } else { 1024 },
                body(number),
            )
        });
        send(&broker, "default", first..middle);
        broker.lineup().send(Vec::from_iter(pushes)).expect("+OK\r\n".repeat(50));
        send(&broker, "default", middle + 50..first + ROUND);
        expect_next(&broker, "default", first..middle);
        expect_next(&broker, "default", middle + 1..first + ROUND);
        sizes.push(data.size());
    }
    // Stragglers that kept their whole pages would add over 2 MiB.
    let [early, late] = [&sizes[..40], &sizes[40..]].map(|half| *half.iter().max().unwrap());
    assert!(late < early + MIB, "{sizes:?}");
    for straggler in (0..80).map(|round| round * ROUND + ROUND / 2) {
        expect_next(&broker, "default", straggler..straggler + 1);
    }
}

#[test]
fn use_falls_after_a_drain() {
    let data = Data::new();
    let broker = data.start("");
    send(&broker, "q", 0..20_000);
    send(&broker, "stays", 0..1);
    eventually("the gauge to rise", || broker.metric(USED) > 13 * MIB);
    expect_all(&broker, "q", 0..20_000);
    eventually("the files to shrink", || data.size() < 2 * MIB && broker.metric(USED) < 2 * MIB);
    broker.kill();
    expect_all(&data.start(""), "stays", 0..1);
}
