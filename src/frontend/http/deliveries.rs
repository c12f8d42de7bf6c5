//! Answering with messages, within the limit on buffers.

use super::client::HttpClient;
use super::payload::Payload;
use crate::actors::queue::Replies;
use crate::model::{Delivery, Name};
use crate::protocol::json::{self, Settled};
use crate::runtime::memory::ALLOWANCE;
use crate::session::Presence;

/// Encodes messages, but large ones only once buffers are within their limit.
pub async fn show(client: &HttpClient, replies: Vec<Replies>) -> Payload {
    show_after(client, replies, None).await
}

pub async fn show_after(
    client: &HttpClient,
    replies: Vec<Replies>,
    acknowledged: Option<Settled>,
) -> Payload {
    let encode = |deliveries: &[(&Delivery, &Name)]| json::answer(deliveries, None, acknowledged);
    show_as(client, replies, encode).await
}

/// The same in any format. `encode` gets each message with its queue.
pub async fn show_as(
    client: &HttpClient,
    mut replies: Vec<Replies>,
    encode: impl FnOnce(&[(&Delivery, &Name)]) -> Vec<u8>,
) -> Payload {
    let memory_size = replies.iter().map(Replies::memory_size).sum();
    if !await_buffers(client, memory_size).await
        || client.session.was_given_up(|| client.has_hung_up())
    {
        replies.clear();
    }
    let sources = replies.iter().filter_map(|replies| Some((replies, replies.address()?)));
    let deliveries =
        sources.flat_map(|(replies, queue)| replies.deliveries().map(move |it| (it, queue)));
    let payload = Payload::whole(encode(&Vec::from_iter(deliveries)), replies);
    client.hold(payload.size());
    payload
}

/// Holds a large answer back until buffers are within their limit. Returns false if the client has left
/// during that wait, and must then get no message.
pub async fn await_buffers(client: &HttpClient, memory_size: usize) -> bool {
    if memory_size <= ALLOWANCE || !client.runtime.memory.is_congested() {
        return true;
    }
    client.await_buffers(memory_size).await;
    !client.has_hung_up()
}

/// While buffers are over their limit, consumers go on one message at a time.
pub fn affordable(client: &HttpClient, messages: usize) -> usize {
    if client.runtime.memory.is_congested() { 1 } else { messages }
}
