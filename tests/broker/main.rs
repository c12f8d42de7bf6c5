//! Black-box tests: each one starts the real binary and talks to it over sockets.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod abuse;
mod cli;
mod client;
mod clock;
mod cluster;
mod configured;
mod deployment;
mod dialogues;
mod drop_ins;
mod health;
mod hooks;
mod http_limits;
mod limits;
mod memory;
mod ops;
mod races;
mod readme;
mod shutdown;
mod soak;
mod status_page;
mod storage;
mod support;
mod traces;
mod volume;
