//! The text of a configuration file, and what lies beside it.

use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;

use super::Invalid;
use super::inputs::Inputs;
use super::units::Text;
use crate::model::{Destination, text};

pub struct File<'a> {
    pub path: &'a Path,
    pub text: &'a str,
    pub inputs: &'a Inputs,
}

/// The three ways to give a token: `token`, `token_env` and `token_file`.
pub type TokenKeys<'a> =
    (&'a Option<Spanned<Text<String>>>, &'a Option<Spanned<String>>, &'a Option<Spanned<PathBuf>>);

/// Where a token was given, under which key, and its text.
pub type GivenToken = (Range<usize>, String, String);

pub fn read_text(path: &Path) -> Result<String, String> {
    text::decode(&std::fs::read(path).map_err(|error| error.to_string())?)
        .map_err(|bad| bad.to_string())
}

impl File<'_> {
    /// The line itself is not quoted, because it may hold a token.
    pub fn fault(&self, span: Range<usize>, key: &str, cause: impl std::fmt::Display) -> Invalid {
        Invalid(format!(
            "{}:{}: {key}: {cause}",
            self.path.display(),
            text::line_at(self.text.as_bytes(), span.start)
        ))
    }

    pub fn beside(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// The same for a file that is about to be read, and so is to be watched.
    pub fn input(&self, path: &Path) -> PathBuf {
        let path = self.beside(path);
        self.inputs.note(&path);
        path
    }

    /// The value of a key that is an error unless it `applies`.
    pub fn only_if<T>(
        &self,
        applies: bool,
        value: Option<Spanned<T>>,
        key: &str,
        cause: &str,
    ) -> Result<Option<T>, Invalid> {
        match value {
            Some(value) if !applies => Err(self.fault(value.span(), key, cause)),
            value => Ok(value.map(Spanned::into_inner)),
        }
    }

    pub fn destination(
        &self,
        to: Spanned<Text<Destination>>,
        key: &str,
    ) -> Result<Destination, Invalid> {
        if to.get_ref().0.is_reply_address() {
            return Err(self.fault(to.span(), key, "this prefix is reserved for reply addresses"));
        }
        Ok(to.into_inner().0)
    }

    /// `table` is the name of the table, which is at `span`.
    pub fn token(
        &self,
        table: &str,
        span: Range<usize>,
        keys: TokenKeys,
    ) -> Result<Option<GivenToken>, Invalid> {
        let (span, key, token) = match keys {
            (None, None, None) => return Ok(None),
            (Some(token), None, None) => (token.span(), "token", Ok(token.get_ref().0.clone())),
            (None, Some(name), None) => {
                let token = std::env::var(name.get_ref())
                    .map_err(|error| format!("{}: {error}", name.get_ref()));
                (name.span(), "token_env", token)
            }
            (None, None, Some(path)) => {
                let token = read_text(&self.input(path.get_ref()))
                    .map_err(|cause| format!("{:?}: {cause}", path.get_ref()));
                (path.span(), "token_file", token)
            }
            _ => {
                (span, "token", Err("give only one of token, token_env and token_file".to_owned()))
            }
        };
        let key = format!("{table}.{key}");
        let token = token.map_err(|cause| self.fault(span.clone(), &key, cause))?;
        Ok(Some((span, key, token.trim().to_owned())))
    }
}
