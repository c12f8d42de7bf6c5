//! The configuration file.

use std::path::{Path, PathBuf};

use enum_map::enum_map;
use serde::Deserialize;
use toml::Spanned;

use super::inputs::Inputs;
use super::policies::read_queues;
use super::routes::{read_field_names, read_routes};
use super::sinks::{Sink, read_sinks};
use super::source::{File, read_text};
use super::streams::read_streams;
use super::units::{Mode, Text};
use super::{Address, Framing, Invalid, Listener, Service, Settings, TlsFiles};
use crate::model::access::{Right, SigningSecret, TokenHash};
use crate::model::rules::{Pattern, Rules, User};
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
    drop_oversized: Option<Spanned<bool>>,
    framing: Option<Spanned<Framing>>,
    proxy_protocol: Option<Spanned<bool>>,
    mode: Option<Spanned<Mode>>,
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
    pub sinks: Vec<Sink>,
    pub warnings: Vec<String>,
}

pub fn read(path: &Path, inputs: &Inputs) -> Result<Contents, Invalid> {
    inputs.note(path);
    let text = read_text(path).map_err(|cause| Invalid(format!("{}: {cause}", path.display())))?;
    let file = File { path, text: &text, inputs };
    let mut settings = file.parse()?;
    let mut rules = Rules::default();
    file.add_users(&mut rules, std::mem::take(&mut settings.user))?;
    rules.field_names = read_field_names(&file, std::mem::take(&mut settings.fields))?.into();
    let mut warnings = Vec::new();
    read_streams(&file, &settings.stream, &mut rules, &mut warnings)?;
    let sinks = read_sinks(&file, &settings.sink, &mut rules, &mut warnings)?;
    read_queues(&file, &settings.queue, &mut rules, &mut warnings)?;
    rules.routes = read_routes(&file, &settings.route, &sinks, &rules, &mut warnings)?;
    for table in std::mem::take(&mut settings.listen_tables) {
        settings.listen.push(file.listener(table, &rules)?);
    }
    settings.paths().into_iter().flatten().for_each(|path| *path = file.beside(path));
    Ok(Contents { settings, rules, sinks, warnings })
}

impl File<'_> {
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
            // A user without a token can still be named by a listener or a script.
            let keys = (&table.token, &table.token_env, &table.token_file);
            if let Some((span, key, token)) = self.token("user", table.name.span(), keys)? {
                let hash = TokenHash::of(token.as_bytes())
                    .ok_or_else(|| self.fault(span.clone(), &key, "a token is 1 to 255 bytes"))?;
                rules.secrets.insert(name.clone(), SigningSecret(token.as_bytes().into()));
                if let Some(other) = rules.tokens.insert(hash, name.clone()) {
                    return Err(self.fault(
                        span,
                        &key,
                        format!("user {other:?} has the same token"),
                    ));
                }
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
        let service = listener.service;
        let is_unix = matches!(listener.address, Address::Unix(_));
        let is_tcp = !is_unix && service != Service::SyslogUdp;
        if let Some(to) = table.to {
            if !service.takes_records() {
                return Err(self.fault(
                    to.span(),
                    "listen.to",
                    "only http, otlp, forward and syslog listeners have this",
                ));
            }
            listener.to = self.destination(to, "listen.to")?;
        }
        listener.record_source = self
            .only_if(
                service != Service::Ops,
                table.record_source,
                "listen.record_source",
                "the ops listener takes no messages",
            )?
            .unwrap_or(listener.record_source);
        listener.framing = self
            .only_if(
                service == Service::Syslog,
                table.framing,
                "listen.framing",
                "only syslog streams have this",
            )?
            .unwrap_or(listener.framing);
        listener.drop_oversized = self
            .only_if(
                service == Service::Redis,
                table.drop_oversized,
                "listen.drop_oversized",
                "only redis listeners have this",
            )?
            .unwrap_or(false);
        listener.proxy_protocol = self
            .only_if(
                is_tcp,
                table.proxy_protocol,
                "listen.proxy_protocol",
                "only TCP listeners have this",
            )?
            .unwrap_or(false);
        let mode =
            self.only_if(is_unix, table.mode, "listen.mode", "only Unix sockets have this")?;
        listener.mode = mode.map(|Mode(mode)| mode).or(listener.mode);
        if let Some(tls) = table.tls {
            if !is_tcp {
                return Err(self.fault(tls.span(), "listen.tls", "only TCP listeners have this"));
            }
            let TlsFiles { cert, key, client_ca } = tls.get_ref();
            let files = TlsFiles {
                cert: self.input(cert),
                key: self.input(key),
                client_ca: client_ca.as_ref().map(|ca| self.input(ca)),
            };
            listener.tls = Some(
                files
                    .load(matches!(service, Service::Http | Service::Otlp))
                    .map_err(|cause| self.fault(tls.span(), "listen.tls", cause))?,
            );
        }
        Ok(listener)
    }
}
