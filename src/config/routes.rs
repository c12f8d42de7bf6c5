//! Reading the `[[route]]` tables, and the `[fields]` table that says how filters find fields.

use std::collections::BTreeMap;
use std::ops::Range;

use enum_map::EnumMap;
use serde::Deserialize;
use toml::Spanned;

use super::Invalid;
use super::sinks::Sink;
use super::source::File;
use super::units::Text;
use crate::model::fields::{FieldNames, Fixed};
use crate::model::rules::{Glob, Pattern, Route, Rules, Split};
use crate::model::{Destination, Filter, Kind};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[route]] table")]
pub struct RouteTable {
    from: Spanned<Text<Pattern>>,
    r#where: Option<Spanned<Text<Filter>>>,
    to: Vec<Spanned<Text<Destination>>>,
    split_by: Option<Spanned<String>>,
    keep: Option<Spanned<bool>>,
}

pub type FieldsTable = BTreeMap<String, Spanned<Aliases>>;

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "expected a list of names, such as [\"when\"]")]
pub enum Aliases {
    List(Vec<String>),
    /// TOML reads `service.name` without quotes as a table.
    Dotted(BTreeMap<String, Vec<String>>),
}

pub fn read_field_names(file: &File, table: FieldsTable) -> Result<FieldNames, Invalid> {
    let mut aliases = EnumMap::<Fixed, Option<Vec<String>>>::default();
    for (key, given) in table {
        let span = given.span();
        let lists = match given.into_inner() {
            Aliases::List(list) => vec![(key, list)],
            Aliases::Dotted(lists) => {
                lists.into_iter().map(|(rest, list)| (format!("{key}.{rest}"), list)).collect()
            }
        };
        for (name, list) in lists {
            let fault = |cause: String| file.fault(span.clone(), &format!("fields.{name}"), cause);
            let Ok(field) = name.parse::<Fixed>() else {
                let known = Vec::from_iter(aliases.iter().map(|(field, _)| field.name()));
                return Err(fault(format!("expected one of {}", known.join(", "))));
            };
            if list.len() > FieldNames::MAX_ALIASES {
                return Err(fault(format!("at most {} names", FieldNames::MAX_ALIASES)));
            }
            aliases[field] = Some(list);
        }
    }
    Ok(FieldNames::new(aliases))
}

/// Adds to `warnings` what is valid, and unlikely to be meant.
pub fn read_routes(
    file: &File,
    tables: &[RouteTable],
    sinks: &[Sink],
    rules: &Rules,
    warnings: &mut Vec<String>,
) -> Result<Vec<Route>, Invalid> {
    let routes = tables.iter().map(|table| route(file, table)).collect::<Result<Vec<_>, _>>()?;
    let mut warn = |span: Range<usize>, key, cause: String| {
        warnings.push(file.fault(span, key, cause).to_string());
    };
    for (at, (table, route)) in tables.iter().zip(&routes).enumerate() {
        if let Some(cause) = why_never(route, &routes[..at]) {
            warn(table.from.span(), "route", format!("this route can never match, since {cause}"));
        }
        let Pattern { kind, glob } = &route.from;
        if *kind == Kind::Queue && !glob.has_star() && rules.readers.contains_key(glob.prefix()) {
            let cause =
                "this route never sees what the queue reads from its stream; start it at the room";
            warn(table.from.span(), "route.from", cause.to_owned());
        }
        for (given, to) in table.to.iter().zip(&route.to) {
            if let Some(sibling) = sibling_with_sink(route, to, &routes, sinks) {
                let queue = names(route, to);
                let cause = format!(
                    "no sink reads the queue {queue}, although one reads {sibling}; it will fill up unless a worker takes from it"
                );
                warn(given.span(), "route.to", cause);
            }
        }
    }
    Ok(routes)
}

fn route(file: &File, table: &RouteTable) -> Result<Route, Invalid> {
    let to = table.to.iter().map(|to| file.destination(to.clone(), "route.to"));
    let to = to.collect::<Result<Vec<_>, _>>()?;
    let keep = file.only_if(
        !to.is_empty() || table.r#where.is_some(),
        table.keep.clone(),
        "route.keep",
        "the route leads nowhere; to drop messages, say which with where",
    )?;
    if let Some(filter) = table.r#where.as_ref().filter(|_| to.is_empty() && keep != Some(false)) {
        let cause = "the route leads nowhere; to drop what matches, add keep = false";
        return Err(file.fault(filter.span(), "route.where", cause));
    }
    let split = table.split_by.as_ref().map(|field| {
        let fault = |cause| file.fault(field.span(), "route.split_by", cause);
        match field.get_ref().trim() {
            "" => Err(fault("expected the name of a field")),
            _ if to.is_empty() => Err(fault("the route leads nowhere")),
            name => Split::new(name.to_owned(), &to).map_err(|_| fault("a name in to is too long")),
        }
    });
    Ok(Route {
        from: table.from.get_ref().0.clone(),
        filter: table.r#where.as_ref().map(|filter| filter.get_ref().0.clone()),
        split: split.transpose()?,
        keeps: keep.unwrap_or(true),
        to,
    })
}

fn why_never(route: &Route, earlier: &[Route]) -> Option<&'static str> {
    let Pattern { kind, glob } = &route.from;
    let filter = route.filter.as_ref();
    let drops_the_same = |other: &Route| {
        let covers_source = other.from.glob == *glob
            || (!glob.has_star() && other.from.glob.matches(glob.prefix()));
        other.drops()
            && other.from.kind == *kind
            && covers_source
            && other.filter.as_ref() == filter
    };
    let start = glob.prefix().parse().map(|name| Destination { kind: *kind, name });
    match () {
        () if start.is_ok_and(|start| start.is_reply_address()) => Some("replies are not routed"),
        () if filter.is_some_and(Filter::is_contradictory) => {
            Some("the terms of its where rule each other out")
        }
        () if earlier.iter().any(drops_the_same) => Some("an earlier route drops those messages"),
        () => None,
    }
}

/// The names that `route` sends to for its destination `to`.
fn names(route: &Route, to: &Destination) -> Glob {
    match route.split {
        Some(_) => Glob::between_stars([format!("{}/", to.name), String::new()]),
        None => Glob::between_stars([&*to.name]),
    }
}

/// Siblings are the queues of one route, and routed queues whose names differ only in their last part.
fn sibling_with_sink(
    route: &Route,
    to: &Destination,
    routes: &[Route],
    sinks: &[Sink],
) -> Option<Glob> {
    let has_sink = |queues: &Glob| sinks.iter().any(|sink| sink.from.overlaps(queues));
    let own = names(route, to);
    let passes_on = |other: &Route| {
        other.from.kind == Kind::Queue && !other.keeps && other.from.glob.overlaps(&own)
    };
    if to.kind != Kind::Queue || has_sink(&own) || routes.iter().any(passes_on) {
        return None;
    }
    let parent = |queue: &Destination| queue.name.rsplit_once('/').map(|it| it.0.to_owned());
    let all = routes.iter().flat_map(|other| other.to.iter().map(move |queue| (other, queue)));
    let siblings = all.filter(|&(other, queue)| {
        queue.kind == Kind::Queue
            && (std::ptr::eq(other, route) || (parent(to).is_some() && parent(queue) == parent(to)))
    });
    siblings.map(|(other, queue)| names(other, queue)).find(has_sink)
}
