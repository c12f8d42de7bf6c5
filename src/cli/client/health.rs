//! `quintet health`: a probe for a container that has no `curl`.

use std::path::PathBuf;

use reqwest::Url;

use super::api::Api;
use super::args::{self, Connection};
use super::error::Error;
use super::output;
use crate::config::{Address, Inputs, Listener, Service, Settings};

pub const EXAMPLES: &str = "Examples:
  quintet health
  quintet health --live --url http://broker:9464";

#[derive(clap::Args)]
pub struct Health {
    /// Ask whether the broker is alive, and not whether it is ready
    #[arg(long)]
    live: bool,

    /// An ops or http listener [default: the one that `quintet serve` would start here]
    #[arg(long, env = "QUINTET_URL", value_parser = args::url)]
    url: Option<Url>,

    /// The broker's configuration file, in which to find that listener
    #[arg(long, env = "QUINTET_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    /// Trust the authorities in this PEM file instead of the system's
    #[arg(long, env = "QUINTET_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,

    /// A PEM file with a certificate and its key, for a listener that asks for one
    #[arg(long, env = "QUINTET_CLIENT_CERT", value_name = "FILE")]
    client_cert: Option<PathBuf>,
}

impl Health {
    /// Every failure exits with 1, which is the only code that Docker takes for unhealthy.
    pub fn run(self) -> Result<(), Error> {
        self.probe().map_err(|error| Error::Failed(error.to_string()))
    }

    fn probe(self) -> Result<(), Error> {
        let Self { live, url, config, ca_cert, client_cert } = self;
        let url = url.map_or_else(|| own_listener(config), Ok)?;
        let api = Api::new(Connection { url, token: None, ca_cert, client_cert })?;
        output::write(api.probe(if live { "healthz" } else { "readyz" })?.as_bytes())
    }
}

fn own_listener(config: Option<PathBuf>) -> Result<Url, Error> {
    let flag = config.into_iter().flat_map(|file| ["--config".into(), file.into()]);
    let settings: Settings =
        crate::cli::parse(std::iter::once("quintet".into()).chain(flag).collect())
            .map_err(|error| Error::Failed(error.to_string()))?;
    // A broker goes on with its old file while the new one is bad.
    let listeners = (settings.resolve(&Inputs::default()))
        .map_or_else(|_| settings.listeners_over(&[]), |(config, _)| config.listeners);
    let plain = |service| {
        listeners.iter().filter(move |listener| listener.service == service).find_map(plain_url)
    };
    plain(Service::Ops).or_else(|| plain(Service::Http)).ok_or_else(|| {
        Error::Failed("no ops or http listener takes plain TCP; add one, or give --url".to_owned())
    })
}

fn plain_url(listener: &Listener) -> Option<Url> {
    let Address::Inet(host, port) = &listener.address else { return None };
    let host = match &**host {
        "" | "0.0.0.0" => "127.0.0.1",
        "::" => "::1",
        host => host,
    };
    let url = format!("http://{}", Address::tcp(host, *port)).parse().ok();
    url.filter(|_| listener.tls.is_none() && !listener.proxy_protocol)
}
