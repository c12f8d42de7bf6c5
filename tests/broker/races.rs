//! Exactly-once delivery while several threads compete.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::Duration;

use crate::support::wire::msglite::message;
use crate::support::{Broker, Site, TIMEOUT};

const ADDRESSES: usize = 16;
const CONSUMERS: usize = 20;
const MESSAGES: usize = 100_000;

fn address(n: usize) -> String {
    format!("a{}", n % ADDRESSES)
}

/// Reports each number that it gets, until a wait ends empty after `done` is set.
fn consume(site: &Site, id: usize, numbers: &Sender<usize>, done: &AtomicBool) {
    let addresses: Vec<_> = (id..id + 8).map(address).collect();
    let addresses = addresses.join(" ");
    let mut client = site.msglite();
    // Waits of 0 s give up while messages are on their way, and waits of 1 s join the lines.
    for timeout in [0, 1, 1].into_iter().cycle() {
        client.send(format!("< {timeout} {addresses}\r\n"));
        match client.receive() {
            Some(delivery) => {
                let number = String::from_utf8(delivery.body).unwrap().parse().unwrap();
                assert_eq!(delivery.to, address(number));
                numbers.send(number).unwrap();
            }
            None if done.load(Ordering::Relaxed) => return,
            None => {}
        }
    }
}

#[test]
fn consumers_on_overlapping_addresses_get_each_message_once() {
    const BURST: usize = 100;
    let broker = Broker::start("--threads 4");
    let done = AtomicBool::new(false);
    let (numbers, received) = mpsc::channel();
    let mut counts = vec![0; MESSAGES];

    let leftovers = thread::scope(|scope| {
        for id in 0..CONSUMERS {
            let (site, numbers, done) = (&*broker, &numbers, &done);
            scope.spawn(move || consume(site, id, numbers, done));
        }
        let producer = scope.spawn(|| {
            let received = received;
            let mut senders = [(); 4].map(|()| broker.msglite());
            // Short bursts keep the queues near empty, so that messages race for waiters.
            for start in (0..MESSAGES).step_by(BURST) {
                for (offset, sender) in senders.iter_mut().enumerate() {
                    let share = (start + offset..start + BURST).step_by(4);
                    let share = share.flat_map(|n| message(3600, &address(n), n.to_string()));
                    sender.send(share.collect::<Vec<_>>());
                }
                for _ in 0..BURST {
                    counts[received.recv_timeout(TIMEOUT).expect("a lost message")] += 1;
                }
            }
            received
        });
        // The consumers have to stop even when the producer has failed.
        let outcome = producer.join();
        done.store(true, Ordering::Relaxed);
        outcome.unwrap()
    });
    for number in leftovers.try_iter() {
        counts[number] += 1;
    }

    let wrong = counts.iter().enumerate().find(|&(_, &count)| count != 1);
    assert_eq!(wrong, None, "(message, times received)");
    broker.await_metric("quintet_queue_depth", 0);
    broker.await_metric("quintet_queue_waiters", 0);
}

#[test]
fn sends_to_a_retiring_queue_are_never_lost() {
    let broker = Broker::start("--threads 4 --retire-after 1ms");
    thread::scope(|scope| {
        for id in 0..8 {
            let site = &*broker;
            scope.spawn(move || {
                let queue = format!("q{id}");
                let (mut pusher, mut popper) = (site.lineup(), site.lineup());
                pusher.use_queue(&queue);
                popper.use_queue(&queue);
                let (mut sender, mut waiter) = (site.msglite(), site.msglite());
                for round in 0..500 {
                    // Sweeps the next send across the moment when the empty queue retires.
                    thread::sleep(Duration::from_micros(round * 37 % 3000));
                    let body = round.to_string();
                    if round % 2 == 0 {
                        pusher.push(1, &body);
                        popper.expect_pop(&body);
                    } else {
                        sender.post(&queue, &body);
                        waiter.ready(&queue).expect_delivery(&queue, &body);
                    }
                }
                popper.expect_empty();
            });
        }
    });
    broker.await_metric("quintet_queues", 0);
}
