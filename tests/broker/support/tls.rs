//! Certificates, and clients that use them.

use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{Broker, TIMEOUT};

pub type Identity = (Certificate, KeyPair);
pub type Stream = StreamOwned<ClientConnection, TcpStream>;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn issue(&self) -> Identity {
        let (params, key) = (
            CertificateParams::new(["localhost".to_owned()]).unwrap(),
            KeyPair::generate().unwrap(),
        );
        (params.signed_by(&key, &self.0).unwrap(), key)
    }

    /// Writes a server's `tls.crt` and `tls.key`, and its own `ca.crt`.
    pub fn install(&self, directory: &Path) {
        let (certificate, key) = self.issue();
        let files = [
            ("tls.crt", certificate.pem()),
            ("tls.key", key.serialize_pem()),
            ("ca.crt", self.0.pem()),
        ];
        for (name, text) in files {
            fs::write(directory.join(name), text).unwrap();
        }
    }

    /// A client that trusts only this authority.
    pub fn connect(&self, broker: &Broker, kind: &str, identity: Option<Identity>) -> Stream {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[expect(deprecated, reason = "ring is the one provider that is built")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        let config = match identity {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
                builder.with_client_auth_cert(vec![certificate.into()], key).unwrap()
            }
        };
        let socket = TcpStream::connect(broker.address(kind).tcp()).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let name = "localhost".try_into().unwrap();
        StreamOwned::new(ClientConnection::new(Arc::new(config), name).unwrap(), socket)
    }
}
