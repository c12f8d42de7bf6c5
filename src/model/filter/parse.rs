//! Reading a filter.

use std::cmp::Ordering;
use std::str::FromStr;

use memchr::memmem::Finder;

use super::{Bound, Choice, Condition, Filter, Number, Test, Text};
use crate::model::fields::{Fixed, Rank};
use crate::model::glob::Glob;

/// These keep a filter cheap, since it runs as messages are sent.
const MAX_LENGTH: usize = 4096;
const MAX_TERMS: usize = 32;
const MAX_CHOICES: usize = 128;

/// How many characters an error quotes.
const QUOTED: usize = 24;

const OPERATORS: [&str; 6] = ["!=", "<=", ">=", "=", "<", ">"];

/// Other languages join terms with these. As words to look for, they would quietly match nothing.
const CONNECTIVES: [&str; 6] = ["AND", "OR", "NOT", "&&", "||", "|"];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}, at column {column} of the filter: {excerpt:?}")]
pub struct BadFilter {
    cause: &'static str,
    /// In characters, from 1.
    column: usize,
    excerpt: String,
}

impl FromStr for Filter {
    type Err = BadFilter;

    fn from_str(source: &str) -> Result<Self, BadFilter> {
        let mut parser = Parser { source, rest: source, choices: 0 };
        if source.len() > MAX_LENGTH {
            let beyond = &source[source.floor_char_boundary(MAX_LENGTH)..];
            return Err(parser.fault(beyond, "a filter has 4,096 bytes at most"));
        }
        if source.trim().is_empty() {
            return Err(parser.fault(source, "expected a term such as severity>=warn"));
        }
        let mut filter = Self { source: source.to_owned(), texts: vec![], conditions: vec![] };
        while parser.skip_blanks() {
            if filter.texts.len() + filter.conditions.len() == MAX_TERMS {
                return Err(parser.fault(parser.rest, "a filter has 32 terms at most"));
            }
            parser.term(&mut filter)?;
            if !parser.rest.is_empty() && !parser.rest.starts_with(char::is_whitespace) {
                return Err(parser.fault(parser.rest, "expected a blank between two terms"));
            }
        }
        Ok(filter)
    }
}

struct Parser<'a> {
    source: &'a str,
    rest: &'a str,
    /// How many values all the lists so far have.
    choices: usize,
}

/// A word or a quoted text, cut at the stars that no backslash escapes.
struct Token {
    pieces: Vec<String>,
    is_quoted: bool,
}

impl Token {
    fn text(&self) -> String {
        self.pieces.join("*")
    }
}

impl Parser<'_> {
    /// `place` is the rest of the source from the fault on.
    fn fault(&self, place: &str, cause: &'static str) -> BadFilter {
        let before = &self.source[..self.source.len() - place.len()];
        let excerpt = place.chars().take(QUOTED).collect();
        BadFilter { cause, column: before.chars().count() + 1, excerpt }
    }

    /// Returns whether anything is left.
    fn skip_blanks(&mut self) -> bool {
        self.rest = self.rest.trim_start();
        !self.rest.is_empty()
    }

    fn skip(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn term(&mut self, filter: &mut Filter) -> Result<(), BadFilter> {
        let start = self.rest;
        let is_wanted = !self.skip("-");
        let token = self.token(|rest| OPERATORS.iter().any(|it| rest.starts_with(it)))?;
        let text = token.text();
        let operator = OPERATORS.into_iter().find(|operator| self.skip(operator));
        let cause = match operator {
            Some(_) if text.is_empty() => "expected a field's name, with no blank after it",
            Some(_) if !is_wanted => "a - goes only before a text; for a field, write !=",
            Some(_) if text.starts_with(['(', '{']) && !token.is_quoted => {
                "a filter has no brackets"
            }
            Some(operator) => {
                let test = self.test(operator, text == Fixed::Severity.name())?;
                filter.conditions.push(Condition::new(text, test));
                return Ok(());
            }
            None if text.is_empty() => "expected a text to look for",
            None if !token.is_quoted && is_connective(&text, filter) => {
                "every term must hold, and a=1,2 allows either value; to look for this word, quote it"
            }
            None => {
                filter.texts.push(Text { finder: Finder::new(&text).into_owned(), is_wanted });
                return Ok(());
            }
        };
        Err(self.fault(start, cause))
    }

    fn test(&mut self, operator: &str, is_severity: bool) -> Result<Test, BadFilter> {
        if matches!(operator, "=" | "!=") {
            let mut choices = vec![self.choice(is_severity)?];
            while self.skip(",") {
                choices.push(self.choice(is_severity)?);
            }
            return Ok(Test::Among { choices, is_wanted: operator == "=" });
        }
        let start = self.rest;
        let text = self.token(|_| false)?.text();
        let number = Number::read(&text).filter(|_| !is_severity).map(Bound::Number);
        let bound = number.or_else(|| Rank::from_name(&text).map(Bound::Severity));
        let cause = match is_severity {
            true => "expected trace, debug, info, warn, error or fatal",
            false => "expected a number or a severity",
        };
        Ok(Test::Beyond {
            bound: bound.ok_or_else(|| self.fault(start, cause))?,
            side: if operator.starts_with('<') { Ordering::Less } else { Ordering::Greater },
            or_equal: operator.ends_with('='),
        })
    }

    fn choice(&mut self, is_severity: bool) -> Result<Choice, BadFilter> {
        let start = self.rest;
        let token = self.token(|rest| rest.starts_with(','))?;
        self.choices += 1;
        let cause = match token.text() {
            _ if self.choices > MAX_CHOICES => "a filter has 128 values at most",
            text if text.is_empty() && !token.is_quoted => "expected a value",
            _ if start.starts_with(['=', '<', '>', '~']) => {
                "the operators are =, !=, <, <=, > and >=; quote a value that starts like one"
            }
            text => {
                let rank = Rank::from_name(&text).filter(|_| is_severity);
                return Ok(Choice { glob: Glob::between_stars(token.pieces), rank });
            }
        };
        Err(self.fault(start, cause))
    }

    /// A word ends at a blank, or where `ends` says so of the rest.
    fn token(&mut self, ends: impl Fn(&str) -> bool) -> Result<Token, BadFilter> {
        let start = self.rest;
        let quote = ["\"", "'"].into_iter().find(|quote| self.skip(quote));
        let mut pieces = Vec::new();
        let mut piece = String::new();
        loop {
            let has_ended = match quote {
                Some(quote) => self.skip(quote),
                None => self.rest.chars().next().is_none_or(char::is_whitespace) || ends(self.rest),
            };
            if has_ended {
                pieces.push(piece);
                return Ok(Token { pieces, is_quoted: quote.is_some() });
            }
            let mut characters = self.rest.chars();
            match characters.next() {
                None => return Err(self.fault(start, "this quote is never closed")),
                Some('*') => pieces.push(std::mem::take(&mut piece)),
                Some('\\') if characters.as_str().starts_with(['\\', '"', '\'', '*']) => {
                    piece.extend(characters.next());
                }
                Some(character) => piece.push(character),
            }
            self.rest = characters.as_str();
        }
    }
}

/// In lower case it may be part of a phrase, unless a field has come before it.
fn is_connective(word: &str, before: &Filter) -> bool {
    CONNECTIVES.contains(&word) || (!before.conditions.is_empty() && matches!(word, "and" | "or"))
}
