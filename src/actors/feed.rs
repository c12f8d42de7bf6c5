//! Published messages that one subscriber has yet to get.

use std::collections::VecDeque;

use super::room::Parcel;
use crate::model::{DropReason, FrontEnd};
use crate::protocol::Encoded;

/// The messages stay shared until the subscriber's socket is about to take them.
#[derive(Default)]
pub struct Feed {
    parcels: VecDeque<Parcel>,
    weight: usize,
}

impl Feed {
    pub fn is_empty(&self) -> bool {
        self.parcels.is_empty()
    }

    /// The memory that is kept alive here and charged elsewhere.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Returns whether the subscriber is still within `limit`. One parcel always is.
    pub fn push(&mut self, parcel: Parcel, limit: usize) -> bool {
        self.weight += parcel.weight();
        self.parcels.push_back(parcel);
        self.weight <= limit || self.parcels.len() == 1
    }

    /// The body that [`Feed::encode`] will begin with.
    pub fn next_body(&self) -> Option<&[u8]> {
        self.parcels.iter().find_map(|parcel| parcel.bodies().first()).map(|body| &**body)
    }

    /// Has `encode` append messages, given their tag and body, until `out` has grown by `budget`.
    #[inline]
    pub fn encode(
        &mut self,
        out: &mut Vec<u8>,
        budget: usize,
        by: FrontEnd,
        mut encode: impl FnMut(&[u8], &[u8], &mut Vec<u8>) -> Encoded,
    ) {
        let full = out.len() + budget;
        while out.len() < full
            && let Some(parcel) = self.parcels.front_mut()
        {
            let (mut delivered, mut unfit) = (0, 0);
            for body in parcel.bodies() {
                match encode(&parcel.tag, body, out) {
                    Encoded::Unfit => unfit += 1,
                    Encoded::Written | Encoded::Last => delivered += 1,
                }
                if out.len() >= full {
                    break;
                }
            }
            parcel.advance(delivered, unfit, by);
            if parcel.bodies().is_empty() {
                self.weight -= parcel.weight();
                self.parcels.pop_front();
            }
        }
        if self.parcels.is_empty() {
            self.parcels.shrink_to(16);
        }
    }

    pub fn discard(&mut self, reason: DropReason) {
        for mut parcel in std::mem::take(self).parcels {
            parcel.discard(reason);
        }
    }
}
