//! A stream's message for people: the start of its body, and its fields.

use std::collections::BTreeMap;
use std::sync::Arc;

use enum_map::EnumMap;
use serde::Serialize;

use super::json::{MessageWriter, add_fields, start_of};
use crate::model::fields::{self, FieldNames, Fields, Fixed, Value};
use crate::model::text;
use crate::storage::block::Record;

/// Objects are flattened to this depth, and a message shows this many fields.
const MAX_DEPTH: usize = 4;
const MAX_FIELDS: usize = 200;
const MAX_NAME: usize = 256;

pub struct Preview {
    /// The most bytes of a body, and of each field.
    length: usize,
    /// Present if it shows fields.
    names: Option<Arc<FieldNames>>,
}

/// What a preview has besides the fields of a whole message.
#[derive(Serialize)]
struct Details {
    size: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<BTreeMap<String, String>>,
}

impl Preview {
    /// `None` if neither is asked for.
    pub fn new(length: Option<usize>, names: Option<Arc<FieldNames>>) -> Option<Self> {
        (length.is_some() || names.is_some())
            .then(|| Self { length: length.unwrap_or(usize::MAX), names })
    }

    pub fn write(
        &self,
        writer: &mut MessageWriter,
        offset: u64,
        record: Record<'_>,
        out: &mut Vec<u8>,
    ) {
        writer.write_record(
            offset,
            Record { body: start_of(record.body, self.length), ..record },
            out,
        );
        let fields = |names: &Arc<_>| self.fields(&Fields::new(record.headers, record.body, names));
        add_fields(
            out,
            &Details { size: record.body.len(), fields: self.names.as_ref().map(fields) },
        );
    }

    /// Each has the value that a filter sees under its name.
    fn fields(&self, fields: &Fields) -> BTreeMap<String, String> {
        let mut names =
            Vec::from_iter(EnumMap::from_fn(|field: Fixed| field.name().to_owned()).into_values());
        fields
            .for_each_in_body(|_, name, value| add_names(name.into_owned(), &value, 1, &mut names));
        let with_value = |name: String| {
            let value = fields.get(&name)?.into_text();
            Some((name, text::start(&value, self.length).to_owned()))
        };
        names.into_iter().filter_map(with_value).collect()
    }
}

fn add_names(name: String, value: &Value, depth: usize, names: &mut Vec<String>) {
    if names.len() >= MAX_FIELDS || name.len() > MAX_NAME {
        return;
    }
    if let Value::Nested(json) = value
        && depth < MAX_DEPTH
        && let Some(object) = fields::Record::json((*json).into())
    {
        object
            .iter()
            .for_each(|(key, value)| add_names(format!("{name}.{key}"), &value, depth + 1, names));
    } else {
        names.push(name);
    }
}
