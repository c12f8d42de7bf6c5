//! The Redis listener: its rules, its likeness to a real server, and real clients.

mod clients;
mod likeness;
mod rules;
