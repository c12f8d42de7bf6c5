//! A seeded run of kills, pauses, cuts, throttles and rollouts. `tests/faults` runs it for longer.

use std::time::{Duration, Instant};
use std::{env, thread};

use rustix::process::Signal;

use super::rig::{NODES, Rig};
use super::traffic::stream::StreamTraffic;
use super::traffic::{SEATS, Traffic};
use crate::support::Flow;
use crate::support::files::Files;
use crate::support::log_lines::scramble;

const KINDS: u64 = 10;

struct Dice(u64);

impl Dice {
    fn roll(&mut self, sides: u64) -> u64 {
        self.0 += 1;
        scramble(self.0) % sides
    }

    fn flow(&mut self) -> Flow {
        [Flow::Cut, Flow::Stalled][self.roll(2) as usize]
    }
}

/// Causes one fault, and ends it.
fn inflict(kind: u64, rig: &mut Rig, traffic: &Traffic, dice: &mut Dice) {
    let (index, flow) = (dice.roll(3) as usize, dice.flow());
    match kind {
        0 => {
            rig.remove(index).kill();
            traffic.follow(rig);
            lasts(rig, dice);
            rig.start_replica(index);
        }
        1 => {
            rig.replicas[index].process.pause();
            lasts(rig, dice);
            rig.replicas[index].process.signal(Signal::CONT);
        }
        2 => {
            rig.nats.kill(index);
            lasts(rig, dice);
        }
        3 => {
            rig.nats.process(index).pause();
            lasts(rig, dice);
            rig.nats.process(index).signal(Signal::CONT);
        }
        4..=7 => {
            match kind {
                4 => rig.nats.set_route(index, (index + 1) % 3, flow),
                5 => rig.set_routes(index, flow),
                6 => rig.set_links(index, flow),
                _ => {
                    rig.set_links(index, Flow::Throttled(10));
                    rig.set_routes(dice.roll(3) as usize, Flow::Throttled(10));
                }
            }
            lasts(rig, dice);
        }
        8 => {
            for seat in SEATS {
                rig.remove(seat).stop();
                traffic.follow(rig);
                rig.start_replica(seat);
            }
        }
        _ => {
            for node in NODES {
                rig.nats.stop_with(node, Signal::USR2);
                rig.nats.restart();
            }
        }
    }
    traffic.follow(rig);
    rig.open_all();
    rig.nats.restart();
}

/// Lets a fault last for up to 15 s. One in four has a second fault on top of it.
fn lasts(rig: &Rig, dice: &mut Dice) {
    if dice.roll(4) == 0 {
        let (index, flow) = (dice.roll(3) as usize, dice.flow());
        match dice.roll(2) {
            0 => rig.nats.set_route(index, (index + 1) % 3, flow),
            _ => rig.confine(index, dice.roll(3) as usize),
        }
    }
    thread::sleep(Duration::from_millis(500 + dice.roll(14_500)));
}

#[test]
#[ignore = "needs nats-server"]
fn nothing_confirmed_is_lost_and_nothing_acknowledged_returns() {
    let length = env::var("QUINTET_FAULTS").map(|text| humantime::parse_duration(&text).unwrap());
    let seed = env::var("QUINTET_FAULTS_SEED").map_or(1, |text| text.parse::<u64>().unwrap());
    let files = Files::new(StreamTraffic::config());
    let mut rig = Rig::start(&format!("--config {}", files.path("quintet.toml")));
    let mut dice = Dice(seed << 32);
    let queues = ["default", "a", "b", "c", "d", "e"].map(str::to_owned);
    let (mut traffic, start) = (Traffic::through(&rig, queues.into()), Instant::now());
    let stream = StreamTraffic::beside(&traffic);
    // Each kind comes once, and then any may.
    for round in (0..)
        .take_while(|&round| round < KINDS || length.as_ref().is_ok_and(|&it| start.elapsed() < it))
    {
        let kind = if round < KINDS { round } else { dice.roll(KINDS) };
        traffic.around(|traffic| {
            println!("seed {seed}, fault {round} of kind {kind}, at {:.0?}", start.elapsed());
            inflict(kind, &mut rig, traffic, &mut dice);
            let ended = Instant::now();
            rig.await_health();
            traffic.recovers(&SEATS, ended);
        });
    }
    assert_eq!(rig.metric("quintet_cluster_damaged_slots"), 0);
    traffic.audit(&rig);
    stream.audit(&rig);
}
