//! HTTP/2, through the `h2` crate.

use bytes::Bytes;
use h2::RecvStream;
use h2::client::{ResponseFuture, SendRequest};
use hyper::{HeaderMap, Request};
use tokio::net::TcpStream;

use crate::support::{Site, TIMEOUT};

pub const EXPORT: &str = "POST /opentelemetry.proto.collector.logs.v1.LogsService/Export";

pub struct Connection(SendRequest<Bytes>);

impl Connection {
    /// The broker may send each stream this many bytes that have not been read.
    pub async fn open(site: &Site, kind: &str, window: u32) -> Self {
        let socket = TcpStream::connect(site.address(kind).tcp()).await.unwrap();
        let (requests, driver) =
            h2::client::Builder::new().initial_window_size(window).handshake(socket).await.unwrap();
        tokio::spawn(driver);
        Self(requests)
    }

    pub async fn begin(
        &self,
        line: &str,
        fields: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> ResponseFuture {
        let (method, target) = line.split_once(' ').unwrap();
        let head = Request::builder().method(method).uri(format!("http://localhost{target}"));
        let head = fields.iter().fold(head, |head, (name, value)| head.header(*name, *value));
        let mut requests = self.0.clone().ready().await.unwrap();
        let (response, mut stream) = requests.send_request(head.body(()).unwrap(), false).unwrap();
        stream.send_data(body.into(), true).unwrap();
        response
    }

    /// The status, the body, and the head's fields with the trailers.
    pub async fn call(
        &self,
        line: &str,
        fields: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> (u16, String, HeaderMap) {
        let (mut head, mut body) = self.begin(line, fields, body).await.await.unwrap().into_parts();
        let mut text = String::new();
        while let Some(part) = next(&mut body).await {
            text += &part;
        }
        head.headers.extend(body.trailers().await.unwrap().unwrap_or_default());
        (head.status.as_u16(), text, head.headers)
    }
}

pub async fn next(body: &mut RecvStream) -> Option<String> {
    let part = body.data().await?.ok()?;
    body.flow_control().release_capacity(part.len()).unwrap();
    Some(String::from_utf8_lossy(&part).into_owned())
}

pub fn run(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(TIMEOUT, test).await.unwrap() });
}

/// A message with gRPC's prefix.
pub fn grpc(message: &impl prost::Message) -> Vec<u8> {
    let bytes = message.encode_to_vec();
    [&[0][..], &u32::try_from(bytes.len()).unwrap().to_be_bytes(), &bytes].concat()
}
