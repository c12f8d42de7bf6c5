//! Serializing an `Arc` once, however many messages refer to it.
//!
//! serde would write out a batch's headers for each of its messages. Within [`scope`], a field marked
//! `#[serde(with = "sharing")]` is written the first time, and is a number after that.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[derive(Default)]
struct Seen {
    /// The number of each value that has been written, by its address.
    written: HashMap<usize, usize>,
    read: Vec<Arc<dyn Any + Send + Sync>>,
}

thread_local! {
    static SEEN: RefCell<Option<Seen>> = const { RefCell::new(None) };
}

#[derive(Serialize, Deserialize)]
enum Occurrence<T> {
    Only(T),
    First(T),
    Again(usize),
}

/// Runs one serialization or deserialization.
pub fn scope<R>(work: impl FnOnce() -> R) -> R {
    let outer = SEEN.replace(Some(Seen::default()));
    let result = work();
    SEEN.set(outer);
    result
}

fn with_seen<R>(act: impl FnOnce(&mut Seen) -> R) -> Option<R> {
    SEEN.with_borrow_mut(|seen| seen.as_mut().map(act))
}

pub fn serialize<T: Serialize, S: Serializer>(value: &Arc<T>, to: S) -> Result<S::Ok, S::Error> {
    let address = Arc::as_ptr(value).addr();
    let look_up = || with_seen(|seen| seen.written.get(&address).copied());
    match (Arc::strong_count(value) > 1).then(look_up).flatten() {
        None => Occurrence::Only(&**value).serialize(to),
        Some(Some(number)) => Occurrence::<&T>::Again(number).serialize(to),
        Some(None) => {
            // It is numbered after the values inside it, as a reader numbers it.
            let written = Occurrence::First(&**value).serialize(to);
            with_seen(|seen| seen.written.insert(address, seen.written.len()));
            written
        }
    }
}

pub fn deserialize<'de, T, D>(from: D) -> Result<Arc<T>, D::Error>
where
    T: Deserialize<'de> + Send + Sync + 'static,
    D: Deserializer<'de>,
{
    match Occurrence::<T>::deserialize(from)? {
        Occurrence::Only(value) => Ok(Arc::new(value)),
        Occurrence::First(value) => {
            let value = Arc::new(value);
            with_seen(|seen| seen.read.push(Arc::clone(&value) as _));
            Ok(value)
        }
        Occurrence::Again(number) => {
            with_seen(|seen| seen.read.get(number).cloned()?.downcast().ok())
                .flatten()
                .ok_or_else(|| de::Error::custom("a reference to nothing"))
        }
    }
}
