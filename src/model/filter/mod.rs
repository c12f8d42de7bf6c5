//! The filter language, which users know as `where`.

mod needles;
mod parse;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use memchr::memmem::Finder;
use needles::Needles;

use super::Headers;
use super::fields::{FieldNames, Fields, Fixed, Rank, is_computed};
use super::glob::Glob;

/// Every term must hold. Matching takes time in proportion to the size of the message.
#[derive(Clone, Debug)]
pub struct Filter {
    source: String,
    texts: Vec<Text>,
    conditions: Vec<Condition>,
}

/// What the body must have in it, or must not.
#[derive(Clone, Debug)]
struct Text {
    finder: Finder<'static>,
    is_wanted: bool,
}

#[derive(Clone, Debug)]
struct Condition {
    field: String,
    test: Test,
    needles: Option<Needles>,
}

#[derive(Clone, Debug)]
enum Test {
    /// `=`, or else `!=`.
    Among { choices: Vec<Choice>, is_wanted: bool },
    /// The value must lie on this `side` of the bound.
    Beyond { bound: Bound, side: Ordering, or_equal: bool },
}

#[derive(Clone, Debug)]
struct Choice {
    glob: Glob,
    /// Present if the field is the severity, and this is the name of one.
    rank: Option<Rank>,
}

#[derive(Clone, Copy, Debug)]
enum Bound {
    Number(Number),
    Severity(Rank),
}

/// A double cannot tell large ids apart, so whole numbers are compared as such.
#[derive(Clone, Copy, Debug)]
struct Number {
    whole: Option<i128>,
    rough: f64,
}

impl Filter {
    pub fn matches(&self, fields: &Fields) -> bool {
        // Texts come first, because they spare the reading of fields.
        self.texts.iter().all(|text| text.finder.find(fields.body()).is_some() == text.is_wanted)
            && self.conditions.iter().all(|condition| condition.holds(fields))
    }

    /// False if it can match none of some messages, whose bodies and headers are all within `bytes`.
    pub fn may_match_within(&self, bytes: &[u8]) -> bool {
        let mut needles = self.conditions.iter().filter_map(|it| it.needles.as_ref());
        self.texts.iter().all(|text| !text.is_wanted || text.finder.find(bytes).is_some())
            && needles.all(|needles| needles.may_be_in_body(bytes))
    }

    /// Whether its terms evidently rule each other out.
    pub fn is_contradictory(&self) -> bool {
        let texts = |is_wanted| self.texts.iter().filter(move |text| text.is_wanted == is_wanted);
        let is_barred =
            |wanted: &Text| texts(false).any(|it| it.finder.find(wanted.finder.needle()).is_some());
        texts(true).any(is_barred) || self.conditions.iter().any(|it| self.rules_out(&it.field))
    }

    /// Tries the values that could pass all the tests on `field`, if those are few.
    fn rules_out(&self, field: &str) -> bool {
        let tests = || self.conditions.iter().filter(|it| it.field == field).map(|it| &it.test);
        let passes = |text: &str, rank| tests().all(|test| test.accepts(text, rank));
        let is_exact = |choice: &Choice| !choice.glob.has_star() && choice.rank.is_none();
        let mut numbers = Vec::new();
        let mut needs_rank = false;
        for test in tests() {
            match test {
                Test::Among { is_wanted: false, .. } => {}
                Test::Among { choices, .. } if choices.iter().all(is_exact) => {
                    // Any word can come with a severity's number.
                    let ranks = || Rank::all().map(Some).chain([None]);
                    let may_pass = |text| match field == Fixed::Severity.name() {
                        true => ranks().any(|rank| passes(text, rank)),
                        false => passes(text, None),
                    };
                    return !choices.iter().any(|choice| may_pass(choice.glob.prefix()));
                }
                Test::Among { choices, .. } if choices.iter().all(|it| it.rank.is_some()) => {
                    needs_rank = true;
                }
                Test::Among { .. } => return false,
                Test::Beyond { bound: Bound::Severity(_), .. } => needs_rank = true,
                Test::Beyond { bound: Bound::Number(number), .. } => numbers.push(number.rough),
            }
        }
        if needs_rank {
            return numbers.is_empty() && !Rank::all().any(|rank| passes("", Some(rank)));
        }
        let between = numbers.iter().flat_map(|a| numbers.iter().map(move |b| a.midpoint(*b)));
        let mut samples = between.chain([f64::MIN, f64::MAX]);
        let is_precise = numbers.iter().all(|number| number.abs() < 1e15);
        !numbers.is_empty() && is_precise && !samples.any(|it| passes(&format!("{it:e}"), None))
    }
}

impl Condition {
    fn new(field: String, test: Test) -> Self {
        let needles = match &test {
            Test::Among { choices, is_wanted: true } if !is_computed(&field) => {
                Needles::of(choices.iter().map(|choice| &choice.glob))
            }
            _ => None,
        };
        Self { field, test, needles }
    }

    fn holds(&self, fields: &Fields) -> bool {
        if self.needles.as_ref().is_some_and(|needles| !needles.may_be_in(fields)) {
            return false;
        }
        let verdict = if self.field == Fixed::Severity.name() {
            fields.severity().map(|found| self.test.accepts(&found.value.text, found.value.rank))
        } else {
            fields.get(&self.field).map(|value| self.test.accepts(&value.into_text(), None))
        };
        verdict.unwrap_or(matches!(self.test, Test::Among { is_wanted: false, .. }))
    }
}

impl Test {
    /// `rank` is given for the severity.
    fn accepts(&self, text: &str, rank: Option<Rank>) -> bool {
        match self {
            Self::Among { choices, is_wanted } => {
                choices.iter().any(|choice| choice.accepts(text, rank)) == *is_wanted
            }
            Self::Beyond { bound, side, or_equal } => {
                let order = match *bound {
                    Bound::Number(bound) => Number::read(text).map(|it| it.compare(bound)),
                    Bound::Severity(bound) => {
                        rank.or_else(|| Rank::from_name(text)).map(|it| it.compare(bound))
                    }
                };
                order.is_some_and(|order| order == *side || (*or_equal && order.is_eq()))
            }
        }
    }
}

impl Choice {
    fn accepts(&self, text: &str, rank: Option<Rank>) -> bool {
        match (rank, self.rank) {
            (Some(rank), Some(wanted)) => rank.compare(wanted).is_eq(),
            (Some(rank), None) if self.glob.matches(rank.level_name()) => true,
            _ => self.glob.matches(text),
        }
    }
}

impl Number {
    fn read(text: &str) -> Option<Self> {
        let rough = text.parse().ok().filter(|number: &f64| number.is_finite())?;
        Some(Self { whole: text.parse().ok(), rough })
    }

    fn compare(self, other: Self) -> Ordering {
        match self.whole.zip(other.whole) {
            Some((own, others)) => own.cmp(&others),
            None => self.rough.partial_cmp(&other.rough).unwrap_or(Ordering::Equal),
        }
    }
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

/// The filter as it was written.
impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)
    }
}

/// A filter for one viewer, with the names of fields that were in force when it began.
#[derive(Clone, Debug)]
pub struct Selection {
    pub filter: Filter,
    pub names: Arc<FieldNames>,
}

impl Selection {
    pub fn has(&self, headers: Option<&Headers>, body: &[u8]) -> bool {
        self.filter.matches(&Fields::new(headers, body, &self.names))
    }
}
