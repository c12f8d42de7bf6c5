//! The ways in which messages leave a queue, besides a plain take.

pub mod checkouts;
pub mod dead_letters;
pub mod move_tasks;
pub mod moves;
pub mod searches;
pub mod tails;
pub mod waits;
