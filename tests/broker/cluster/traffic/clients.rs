//! What each kind of client does in one turn.

use std::ops::Range;
use std::sync::Mutex;
use std::time::Instant;

use serde_json::{Value, json};

use super::Ledger;
use crate::support::line::Line;
use crate::support::wire::lineup;

const BATCH: usize = 4;

#[derive(Clone, Copy)]
enum Role {
    Post,
    Push,
    Take,
    Lease,
    Pop,
}

pub struct Worker {
    role: Role,
    /// The place of its replica in the cluster.
    pub seat: usize,
    /// Leases to acknowledge, on a new connection if need be.
    held: Vec<(Value, usize)>,
    /// HTTP clients go round these. The first is the one in use.
    queues: Vec<String>,
}

impl Worker {
    /// One of each role.
    pub fn all_at(seat: usize, queues: &[String]) -> [Self; 5] {
        let roles = [Role::Post, Role::Push, Role::Take, Role::Lease, Role::Pop];
        roles.map(|role| Self { role, seat, held: Vec::new(), queues: queues.to_vec() })
    }

    pub fn listener(&self) -> &'static str {
        match self.role {
            Role::Post | Role::Take | Role::Lease => "http",
            Role::Push | Role::Pop => "lineup",
        }
    }

    pub fn holds_leases(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn turn(&mut self, line: &mut Line, ledger: &Mutex<Ledger>) -> Option<()> {
        let confirm = |number| ledger.lock().unwrap().confirmed.push((self.seat, number));
        let began = Instant::now();
        let deliver = |body: &str| ledger.lock().unwrap().deliver(body, began);
        if self.held.is_empty() {
            self.queues.rotate_left(1);
        }
        let queue = &self.queues[0];
        let take =
            format!("{queue}/take?max=64&wait={}ms", if self.queues.len() == 1 { 200 } else { 5 });
        match self.role {
            Role::Post => {
                let batch = draw(ledger);
                let lines = String::from_iter(batch.clone().map(|number| format!("{number}\n")));
                assert_eq!(line.post(&format!("{queue}/batch"), &lines)?["accepted"], BATCH);
                batch.for_each(confirm);
            }
            Role::Push => {
                let batch = draw(ledger);
                let pushes = batch.clone().flat_map(|n| lineup::push(1024, n.to_string()));
                line.write(Vec::from_iter(pushes))?;
                for number in batch {
                    (line.read_line()? == "+OK").then(|| confirm(number))?;
                }
            }
            Role::Take => {
                for message in line.post(&take, "")?["messages"].as_array()? {
                    deliver(message["body"].as_str().unwrap());
                }
            }
            Role::Lease if self.held.is_empty() => {
                let answer = line.post(&format!("{take}&lease=10s"), "")?;
                for message in answer["messages"].as_array()? {
                    self.held
                        .push((message["id"].clone(), deliver(message["body"].as_str().unwrap())));
                }
            }
            Role::Lease => {
                let ids = Vec::from_iter(self.held.iter().map(|(id, _)| id));
                let answer =
                    line.post(&format!("{queue}/ack"), &json!({ "ids": ids }).to_string())?;
                if answer["settled"] == self.held.len() {
                    let acks = self.held.iter().map(|&(_, number)| (number, Instant::now()));
                    ledger.lock().unwrap().acknowledged.extend(acks);
                }
                self.held.clear();
            }
            Role::Pop => {
                line.write("POP\r\n")?;
                let reply = line.read_line()?;
                if reply != "-NO_MESSAGES" {
                    reply.strip_prefix('$')?;
                    deliver(&line.read_line()?);
                }
            }
        }
        Some(())
    }
}

fn draw(ledger: &Mutex<Ledger>) -> Range<usize> {
    let mut ledger = ledger.lock().unwrap();
    ledger.drawn += BATCH;
    ledger.drawn - BATCH..ledger.drawn
}
