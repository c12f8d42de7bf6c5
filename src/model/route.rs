//! One `[[route]]`.

use foldhash::HashMap;
use parking_lot::RwLock;

use super::fields::{Fields, Value};
use super::glob::Pattern;
use super::{BadName, Destination, Filter, Name};

/// The last part of the name for messages whose value cannot have a name of its own.
const OTHER: &str = "other";

/// Senders choose the values, and each becomes a queue.
const MAX_VALUES: usize = 1000;

#[derive(Debug)]
pub struct Route {
    pub from: Pattern,
    /// The route applies only to the messages that pass this.
    pub filter: Option<Filter>,
    pub to: Vec<Destination>,
    pub split: Option<Split>,
    /// Whether what it reads from gets the message too.
    pub keeps: bool,
}

/// Sends to `NAME/VALUE` in place of each `NAME`.
#[derive(Debug)]
pub struct Split {
    field: String,
    by_value: RwLock<HashMap<Box<str>, Vec<Destination>>>,
    other: Vec<Destination>,
}

impl Route {
    /// Whether it treats messages differently by what is in them.
    pub fn is_selective(&self) -> bool {
        self.filter.is_some() || self.split.is_some()
    }

    pub fn drops(&self) -> bool {
        self.to.is_empty() && !self.keeps
    }

    /// Shows `visit` where it sends a message that has passed its filter.
    pub fn visit_destinations(&self, fields: &Fields, visit: impl FnMut(&Destination)) {
        match &self.split {
            Some(split) => split.visit(&self.to, fields, visit),
            None => self.to.iter().for_each(visit),
        }
    }

    /// Where it may send, by the values that it has met so far.
    pub fn known_destinations(&self) -> Vec<Destination> {
        let Some(Split { by_value, other, .. }) = &self.split else { return self.to.clone() };
        let mut known = Vec::from_iter(by_value.read().values().flatten().cloned());
        known.sort_by(|a, b| a.name.cmp(&b.name));
        [known, other.clone()].concat()
    }
}

impl Split {
    pub fn new(field: String, to: &[Destination]) -> Result<Self, BadName> {
        Ok(Self { field, by_value: RwLock::default(), other: under(to, OTHER)? })
    }

    fn visit(&self, to: &[Destination], fields: &Fields, visit: impl FnMut(&Destination)) {
        let value = fields.get(&self.field).filter(|value| !matches!(value, Value::Nested(_)));
        let value = value.map(Value::into_text).unwrap_or_default();
        let by_value = self.by_value.read();
        if let Some(known) = by_value.get(&*value) {
            return known.iter().for_each(visit);
        }
        // A slash would let a sender reach names that are meant for something else.
        let is_one_part = !matches!(&*value, "" | "." | "..") && !value.contains('/');
        let may_add = is_one_part && by_value.len() < MAX_VALUES;
        drop(by_value);
        let Some(Ok(new)) = may_add.then(|| under(to, &value)) else {
            return self.other.iter().for_each(visit);
        };
        let mut by_value = self.by_value.write();
        if by_value.len() < MAX_VALUES {
            by_value.insert((*value).into(), new);
        }
        by_value.get(&*value).unwrap_or(&self.other).iter().for_each(visit);
    }
}

fn under(parents: &[Destination], part: &str) -> Result<Vec<Destination>, BadName> {
    let join = |Destination { kind, name }: &Destination| {
        Ok(Destination { kind: *kind, name: Name::parse(format!("{name}/{part}").as_bytes())? })
    };
    parents.iter().map(join).collect()
}
