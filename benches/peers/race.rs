//! Running contenders in alternation.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::report::{median, quantile};
use crate::server::Server;

#[derive(Clone, Copy)]
pub struct Pace {
    pub rounds: usize,
    pub turn: Duration,
}

/// A machine's speed drifts from second to second, so the turns are short and many.
pub const BRISK: Pace = Pace { rounds: 21, turn: Duration::from_millis(200) };

/// Clients that are connected to a broker.
pub trait Work {
    /// Works until `until`, checks what arrives, and returns how many messages were moved.
    fn run(&mut self, until: Instant) -> Result<u64>;

    /// The round trips of the last run, in microseconds.
    fn latencies(&self) -> &[f64] {
        &[]
    }

    /// Waits for work that the turn has left behind. It counts as CPU time, but not in the rate.
    fn settle(&mut self, _server: &Server) -> Result<()> {
        Ok(())
    }

    /// Readies the broker for the next turn. It is not timed.
    fn tidy(&mut self) -> Result<()> {
        Ok(())
    }

    /// Checks that nothing is missing.
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

pub struct Contender {
    pub server: Server,
    pub work: Box<dyn Work>,
}

/// The result of one turn.
#[derive(Clone, Copy)]
pub struct Sample {
    /// Messages a second.
    pub rate: f64,
    /// The broker's CPU time for each message.
    pub cpu_nanos: f64,
    /// The median and the 99th percentile, in microseconds.
    pub latency: Option<(f64, f64)>,
}

/// The median CPU time for each message.
pub fn cpu_nanos(samples: &[Sample]) -> f64 {
    median(samples.iter().map(|sample| sample.cpu_nanos))
}

impl Contender {
    fn turn(&mut self, length: Duration) -> Result<Sample> {
        let (cpu, started) = (self.server.cpu_time()?, Instant::now());
        let messages = self.work.run(started + length).context(self.server.name)? as f64;
        let rate = messages / started.elapsed().as_secs_f64();
        self.work.settle(&self.server).context(self.server.name)?;
        let cpu_nanos = self.server.cpu_time()?.saturating_sub(cpu).as_nanos() as f64 / messages;
        self.work.tidy()?;
        let latencies = self.work.latencies();
        let at = |share| quantile(latencies.iter().copied(), share);
        Ok(Sample {
            rate,
            cpu_nanos,
            latency: (!latencies.is_empty()).then(|| (at(0.5), at(0.99))),
        })
    }
}

/// Gives each contender a turn to warm up, and returns its samples from the turns after that.
pub fn race(pace: Pace, contenders: &mut [Contender]) -> Result<Vec<Vec<Sample>>> {
    let mut samples = vec![Vec::new(); contenders.len()];
    for round in 0..=pace.rounds {
        for (contender, samples) in contenders.iter_mut().zip(&mut samples) {
            samples.extend(Some(contender.turn(pace.turn)?).filter(|_| round > 0));
        }
    }
    contenders.iter_mut().try_for_each(|contender| contender.work.finish())?;
    Ok(samples)
}
