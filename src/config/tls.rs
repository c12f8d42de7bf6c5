//! Certificates and keys.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::model::text;

#[derive(Clone, Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// If it is given, clients must show a certificate that it has signed.
    pub client_ca: Option<PathBuf>,
}

/// A listener's TLS settings.
#[derive(Clone, Debug)]
pub struct Tls {
    pub server: Arc<ServerConfig>,
    pub expiries: Vec<Expiry>,
}

/// When the certificates in a file stop being of use.
#[derive(Clone, Debug)]
pub struct Expiry {
    pub file: PathBuf,
    /// Since the Unix epoch.
    pub time: Duration,
}

impl Expiry {
    /// A chain is broken once any of its links has expired.
    pub(super) fn of_chain(path: &Path) -> Option<Self> {
        Self::of_each(path).min_by_key(|expiry| expiry.time)
    }

    /// A bundle often keeps an old authority beside the one that replaced it.
    pub(super) fn of_authorities(path: &Path) -> Option<Self> {
        Self::of_each(path).max_by_key(|expiry| expiry.time)
    }

    fn of_each(path: &Path) -> impl Iterator<Item = Self> {
        certificates(path).into_iter().flatten().filter_map(|der| {
            let validity = Certificate::from_der(&der).ok()?.tbs_certificate.validity;
            Some(Self { file: path.to_owned(), time: validity.not_after.to_unix_duration() })
        })
    }
}

pub fn cryptography() -> CryptoProvider {
    #[expect(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds anywhere in seconds"
    )]
    rustls::crypto::ring::default_provider()
}

/// Words for the faults of certificates that `openssl` makes by default. rustls has only codes for them.
pub fn certificate_advice(error: &dyn std::fmt::Debug) -> Option<String> {
    let faults = [
        ("CaUsedAsEndEntity", "is an authority's, and cannot also be a server's or a client's"),
        ("UnsupportedCertVersion", "is of version 1, and version 3 is needed"),
        ("presented: []", "has no subjectAltName"),
    ];
    let error = format!("{error:?}");
    let (_, fault) = faults.iter().find(|(code, _)| error.contains(code))?;
    Some(format!(
        "the certificate {fault}; make one with openssl req -x509 \
         -addext basicConstraints=critical,CA:FALSE -addext subjectAltName=DNS:HOST"
    ))
}

fn explain(error: &rustls::Error) -> String {
    certificate_advice(error).unwrap_or_else(|| error.to_string())
}

impl TlsFiles {
    /// With `offers_http2`, clients may choose it in the handshake.
    pub fn load(&self, offers_http2: bool) -> Result<Tls, String> {
        let key = private_key(&self.key)?;
        let provider = Arc::new(cryptography());
        let builder = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?;
        let builder = match &self.client_ca {
            None => builder.with_no_client_auth(),
            Some(path) => {
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(Arc::new(roots(path)?), provider)
                        .build();
                builder.with_client_cert_verifier(
                    verifier.map_err(|error| format!("{path:?}: {error}"))?,
                )
            }
        };
        let mut config = builder
            .with_single_cert(certificates(&self.cert)?, key)
            .map_err(|error| format!("{:?} and {:?}: {}", self.cert, self.key, explain(&error)))?;
        // A sender that only writes would leave session tickets unread. Its close would then be a
        // reset, which destroys whatever its kernel had yet to send.
        config.send_tls13_tickets = 0;
        if offers_http2 {
            config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
        }
        let authorities = self.client_ca.as_deref().and_then(Expiry::of_authorities);
        let expiries = Expiry::of_chain(&self.cert).into_iter().chain(authorities).collect();
        Ok(Tls { server: Arc::new(config), expiries })
    }
}

/// Trusts `ca` alone, and shows `identity`, a certificate and its key, to a server that asks for one.
pub fn client_config(
    ca: &Path,
    identity: Option<&(PathBuf, PathBuf)>,
) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(Arc::new(cryptography()))
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots(ca)?);
    let Some((cert, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    let config = builder.with_client_auth_cert(certificates(cert)?, private_key(key)?);
    config.map_err(|error| format!("{cert:?} and {key:?}: {}", explain(&error)))
}

fn roots(path: &Path) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(path)?);
    Ok(roots)
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(&read(path)?)
        .map_err(|error| format!("{path:?} holds no usable key: {error}"))
}

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => Err(format!("{path:?} holds no PEM certificate")),
        chain => chain.map_err(|error| format!("{path:?}: {error}")),
    }
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("{path:?}: {error}"))?;
    text::unmark(&bytes).map(Into::into).map_err(|bad| format!("{path:?}: {bad}"))
}
