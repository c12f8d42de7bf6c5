//! The configuration file.

use std::num::{NonZeroU32, NonZeroUsize};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use enum_map::enum_map;
use serde::Deserialize;
use toml::Spanned;

use super::units::{Period, Size, Text};
use super::{Address, Invalid, Listener, Service, Settings, TlsFiles};
use crate::model::access::{Right, TokenHash};
use crate::model::rules::{Glob, Pattern, Policy, Route, Rules, User, WhenFull};
use crate::model::{Destination, Name, text};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[listen]] table")]
pub struct ListenTable {
    protocol: Text<Service>,
    address: Text<Address>,
    user: Option<Spanned<Text<Name>>>,
    tls: Option<Spanned<TlsFiles>>,
    to: Option<Spanned<Text<Destination>>>,
    record_source: Option<Spanned<bool>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[queue]] table")]
pub struct QueueTable {
    r#match: Text<Glob>,
    max_length: Option<NonZeroUsize>,
    max_bytes: Option<Text<Size>>,
    #[serde(default)]
    when_full: WhenFull,
    ttl: Option<Text<Period>>,
    max_attempts: Option<NonZeroU32>,
    dead_letter: Option<Spanned<Text<Name>>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[route]] table")]
pub struct RouteTable {
    from: Text<Pattern>,
    to: Vec<Spanned<Text<Destination>>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[user]] table")]
pub struct UserTable {
    name: Spanned<Text<Name>>,
    token: Option<Spanned<Text<String>>>,
    token_env: Option<Spanned<String>>,
    token_file: Option<Spanned<PathBuf>>,
    #[serde(default)]
    send: Vec<Text<Pattern>>,
    #[serde(default)]
    receive: Vec<Text<Pattern>>,
    #[serde(default)]
    admin: Vec<Text<Pattern>>,
}

/// What a file says, with its paths made relative to where it lies.
#[derive(Default)]
pub struct Contents {
    pub settings: Settings,
    pub rules: Rules,
}

pub fn read(path: &Path) -> Result<Contents, Invalid> {
    let text = read_text(path).map_err(|cause| Invalid(format!("{}: {cause}", path.display())))?;
    let file = File { path, text: &text };
    let mut settings = file.parse()?;
    let mut rules = Rules::default();
    file.add_users(&mut rules, std::mem::take(&mut settings.user))?;
    for table in std::mem::take(&mut settings.route) {
        rules.routes.push(file.route(table)?);
    }
    for table in std::mem::take(&mut settings.queue) {
        rules.policies.push(file.policy(table)?);
    }
    for table in std::mem::take(&mut settings.listen_tables) {
        settings.listen.push(file.listener(table, &rules)?);
    }
    settings.paths().into_iter().flatten().for_each(|path| *path = file.beside(path));
    Ok(Contents { settings, rules })
}

pub(super) fn read_text(path: &Path) -> Result<String, String> {
    text::decode(&std::fs::read(path).map_err(|error| error.to_string())?)
        .map_err(|bad| bad.to_string())
}

/// Where a token was given, under which key, and its hash.
type GivenToken = (Range<usize>, &'static str, TokenHash);

struct File<'a> {
    path: &'a Path,
    text: &'a str,
}

impl File<'_> {
    /// The line itself is not quoted, because it may hold a token.
    fn fault(&self, span: Range<usize>, key: &str, cause: impl std::fmt::Display) -> Invalid {
        Invalid(format!(
            "{}:{}: {key}: {cause}",
            self.path.display(),
            text::line_at(self.text.as_bytes(), span.start)
        ))
    }

    fn beside(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    fn parse(&self) -> Result<Settings, Invalid> {
        let document = toml::Deserializer::parse(self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let line = self
                .text
                .lines()
                .nth(text::line_at(self.text.as_bytes(), span.start) - 1)
                .unwrap_or_default();
            // A Base64 token on a line of its own has `=` too, with nothing else after it.
            let pair = line.trim_end().trim_end_matches('=').split_once('=');
            self.fault(span, pair.map_or("syntax", |(key, _)| key.trim()), error.message())
        })?;
        serde_path_to_error::deserialize(document).map_err(|error| {
            // `Spanned` shows up in the path as a field of its own.
            let path = error.path().to_string();
            let key: Vec<_> = path.split('.').filter(|part| !part.starts_with('$')).collect();
            self.fault(
                error.inner().span().unwrap_or_default(),
                &key.join("."),
                error.inner().message(),
            )
        })
    }

    fn add_users(&self, rules: &mut Rules, tables: Vec<UserTable>) -> Result<(), Invalid> {
        let mut named = Vec::new();
        for table in tables {
            let name = table.name.get_ref().0.clone();
            if named.contains(&name) {
                return Err(self.fault(
                    table.name.span(),
                    "user.name",
                    format!("there is another user {name:?}"),
                ));
            }
            if let Some((span, key, token)) = self.token(&table)?
                && let Some(other) = rules.tokens.insert(token, name.clone())
            {
                return Err(self.fault(span, key, format!("user {other:?} has the same token")));
            }
            let patterns =
                |texts: &[Text<Pattern>]| texts.iter().map(|text| text.0.clone()).collect();
            let rights = enum_map! {
                Right::Send => patterns(&table.send),
                Right::Receive => patterns(&table.receive),
                Right::Admin => patterns(&table.admin),
            };
            rules.users.insert(name.clone(), User(rights));
            named.push(name);
        }
        rules.anonymous_is_default = !named.contains(&Name::anonymous());
        Ok(())
    }

    /// A user without a token can still be named by a listener or a script.
    fn token(&self, user: &UserTable) -> Result<Option<GivenToken>, Invalid> {
        let (span, key, token) = match (&user.token, &user.token_env, &user.token_file) {
            (None, None, None) => return Ok(None),
            (Some(token), None, None) => {
                (token.span(), "user.token", Ok(token.get_ref().0.clone()))
            }
            (None, Some(name), None) => {
                let token = std::env::var(name.get_ref())
                    .map_err(|error| format!("{}: {error}", name.get_ref()));
                (name.span(), "user.token_env", token)
            }
            (None, None, Some(path)) => {
                let token = read_text(&self.beside(path.get_ref()))
                    .map_err(|cause| format!("{:?}: {cause}", path.get_ref()));
                (path.span(), "user.token_file", token)
            }
            _ => {
                return Err(self.fault(
                    user.name.span(),
                    "user.token",
                    "give only one of token, token_env and token_file",
                ));
            }
        };
        let hash = token.and_then(|token| {
            TokenHash::of(token.trim().as_bytes()).ok_or("a token is 1 to 255 bytes".to_owned())
        });
        Ok(Some((span.clone(), key, hash.map_err(|cause| self.fault(span, key, cause))?)))
    }

    fn route(&self, RouteTable { from, to }: RouteTable) -> Result<Route, Invalid> {
        let to = to.into_iter().map(|to| self.destination(to, "route.to"));
        Ok(Route { from: from.0, to: to.collect::<Result<_, _>>()? })
    }

    fn destination(
        &self,
        to: Spanned<Text<Destination>>,
        key: &str,
    ) -> Result<Destination, Invalid> {
        if to.get_ref().0.is_reply_address() {
            return Err(self.fault(to.span(), key, "this prefix is reserved for reply addresses"));
        }
        Ok(to.into_inner().0)
    }

    fn policy(&self, table: QueueTable) -> Result<(Glob, Arc<Policy>), Invalid> {
        let dead_letter = table.dead_letter.map(|name| match table.max_attempts {
            None => Err(self.fault(name.span(), "queue.dead_letter", "this needs max_attempts")),
            Some(_) => self.destination(
                Spanned::new(name.span(), Text(Destination::queue(name.into_inner().0))),
                "queue.dead_letter",
            ),
        });
        let policy = Policy {
            max_length: table.max_length.map(NonZeroUsize::get),
            max_bytes: table.max_bytes.map(|Text(Size(bytes))| bytes),
            when_full: table.when_full,
            ttl: table.ttl.map(|Text(Period(ttl))| ttl),
            max_attempts: table.max_attempts.map(NonZeroU32::get),
            dead_letter: dead_letter.transpose()?.map(|queue| queue.name),
        };
        Ok((table.r#match.0, Arc::new(policy)))
    }

    fn listener(&self, table: ListenTable, rules: &Rules) -> Result<Listener, Invalid> {
        let address = match table.address.0 {
            Address::Unix(path) => Address::Unix(self.beside(&path)),
            inet => inet,
        };
        let mut listener = Listener::new(table.protocol.0, address);
        if let Some(user) = table.user {
            if !rules.users.contains_key(&user.get_ref().0) {
                return Err(self.fault(
                    user.span(),
                    "listen.user",
                    format!("there is no user {:?}", user.get_ref().0),
                ));
            }
            listener.user = user.into_inner().0;
        }
        if let Some(to) = table.to {
            if !matches!(listener.service, Service::Syslog | Service::SyslogUdp) {
                return Err(self.fault(to.span(), "listen.to", "only syslog listeners have this"));
            }
            listener.to = self.destination(to, "listen.to")?;
        }
        if let Some(record_source) = table.record_source {
            if listener.service == Service::Ops {
                return Err(self.fault(
                    record_source.span(),
                    "listen.record_source",
                    "the ops listener takes no messages",
                ));
            }
            listener.record_source = record_source.into_inner();
        }
        if let Some(tls) = table.tls {
            if listener.service == Service::SyslogUdp
                || matches!(listener.address, Address::Unix(_))
            {
                return Err(self.fault(tls.span(), "listen.tls", "only TCP listeners have this"));
            }
            let TlsFiles { cert, key, client_ca } = tls.get_ref();
            let files = TlsFiles {
                cert: self.beside(cert),
                key: self.beside(key),
                client_ca: client_ca.as_ref().map(|ca| self.beside(ca)),
            };
            listener.tls =
                Some(files.load().map_err(|cause| self.fault(tls.span(), "listen.tls", cause))?);
        }
        Ok(listener)
    }
}
