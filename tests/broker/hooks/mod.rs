//! Scripts, run by a real broker.

mod api;
mod budget;
mod envelope;
mod events;
mod examples;
mod loading;
mod scripted;
mod sends;
