//! TLS, with and without client certificates.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{Files, listen, reload};
use crate::support::wire::http::request;
use crate::support::{Broker, PATIENCE};

const TLS: &str = "tls = { cert = 'tls.crt', key = 'tls.key' }";
const MUTUAL: &str = "tls = { cert = 'tls.crt', key = 'tls.key', client_ca = 'ca.crt' }";

type Identity = (Certificate, KeyPair);
type Stream = StreamOwned<ClientConnection, TcpStream>;

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self) -> Identity {
        let (params, key) = (
            CertificateParams::new(["localhost".to_owned()]).unwrap(),
            KeyPair::generate().unwrap(),
        );
        (params.signed_by(&key, &self.0).unwrap(), key)
    }

    fn install(&self, files: &Files) {
        let (certificate, key) = self.issue();
        files.write("tls.crt", certificate.pem());
        files.write("tls.key", key.serialize_pem());
        files.write("ca.crt", self.0.pem());
    }

    /// A client that trusts only this authority.
    fn connect(&self, broker: &Broker, kind: &str, identity: Option<Identity>) -> Stream {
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
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let name = "localhost".try_into().unwrap();
        StreamOwned::new(ClientConnection::new(Arc::new(config), name).unwrap(), socket)
    }
}

fn ping(stream: &mut Stream) -> io::Result<()> {
    let mut reply = [0; 7];
    stream.write_all(b"PING\r\n")?;
    stream.read_exact(&mut reply)?;
    assert_eq!(&reply, b"+PONG\r\n");
    Ok(())
}

/// Fails unless the broker ends the stream properly.
fn fetch(mut stream: Stream, line: &str) -> String {
    let mut response = String::new();
    stream.write_all(&request(line, &["Connection: close"], "")).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn any_tcp_listener_can_have_tls() {
    let files =
        Files::new(["lineup", "syslog", "http", "ops"].map(|kind| listen(kind, TLS)).concat());
    let authority = Authority::new("ours");
    authority.install(&files);
    let broker = files.serve_as_listed().start();
    let connect = |kind| authority.connect(&broker, kind, None);

    // Neither a silent client nor a plain one holds up the others.
    let _silent = broker.connect("lineup");
    assert!(!broker.lineup().send("PING\r\n").read_until_cut_off().starts_with(b"+"));
    ping(&mut connect("lineup")).unwrap();
    let (mut syslog, record) = (connect("syslog"), format!("<1>{}", "x".repeat(900_000)));
    writeln!(syslog, "{record}").unwrap();
    syslog.flush().unwrap();
    assert!(fetch(connect("http"), "POST /v1/queues/syslog/take?wait=1h").contains(&record));
    assert!(fetch(connect("ops"), "GET /healthz").starts_with("HTTP/1.1 200"));
}

#[test]
fn a_client_ca_admits_only_its_own_clients() {
    let (files, ours) = (Files::new(listen("lineup", MUTUAL)), Authority::new("ours"));
    ours.install(&files);
    let broker = files.serve_as_listed().start();
    for stranger in [None, Some(Authority::new("theirs").issue())] {
        let error = ping(&mut ours.connect(&broker, "lineup", stranger)).unwrap_err();
        assert_ne!(error.kind(), io::ErrorKind::WouldBlock);
    }
    ping(&mut ours.connect(&broker, "lineup", Some(ours.issue()))).unwrap();
}

#[test]
fn a_reload_replaces_certificates_unless_they_are_bad() {
    let (files, old, new) =
        (Files::new(listen("lineup", TLS)), Authority::new("old"), Authority::new("new"));
    old.install(&files);
    let mut broker = files.serve_as_listed().start();
    let mut open = old.connect(&broker, "lineup", None);
    ping(&mut open).unwrap();

    files.write("tls.crt", new.issue().0.pem());
    files.check().run().expect_complaint("tls.key");
    reload(&mut broker);
    ping(&mut old.connect(&broker, "lineup", None)).unwrap();

    new.install(&files);
    reload(&mut broker);
    ping(&mut new.connect(&broker, "lineup", None)).unwrap();
    ping(&mut open).unwrap();
}
