//! Quintet is a message broker for logs, events and jobs: queues with leases, and streams that can be
//! searched and replayed, served over many protocols from one core of actors.
//!
//! The broker's interfaces are its sockets and its command line. This library exposes only the
//! latter, as [`run`]. `docs/architecture.md` tours the code.

mod actors;
mod allocator;
mod broker;
mod cli;
mod cluster;
mod config;
mod frontend;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hooks;
mod model;
mod ops;
mod protocol;
mod runtime;
mod server;
mod session;
mod sink;
mod storage;
mod telemetry;

pub use cli::run;

/// Settings for a property test that explores the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(5),
        failure_persistence: None,
        ..Default::default()
    }
}
