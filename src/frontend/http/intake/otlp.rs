//! OTLP logs, over HTTP and over gRPC.

use bytes::Bytes;
use hyper::header::HeaderValue;
use hyper::{HeaderMap, StatusCode, header};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use prost::Message as _;
use serde_json::json;

use super::idempotency::Framing;
use super::{Intake, Options, Tally, record_limits};
use crate::frontend::http::body::{self, Received};
use crate::frontend::http::client::HttpClient;
use crate::frontend::http::error::Error;
use crate::frontend::http::payload::Payload;
use crate::frontend::http::request::{ApiRequest, media_type};
use crate::model::{Headers, Message, text};
use crate::protocol::otlp::{self, BadRequest, Response};
use crate::protocol::records::Records;
use crate::session::{Refused, Retry, source};

const PROTOBUF: &str = "application/x-protobuf";
const GRPC: &str = "application/grpc";

/// A gRPC message follows a flag for compression, and its length.
const GRPC_PREFIX: usize = 5;

const ESCAPED_IN_GRPC: &AsciiSet = &CONTROLS.add(b'%');

/// How a request is encoded. Its answer is encoded in the same way.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Encoding {
    Protobuf,
    Json,
    Grpc,
}

impl Encoding {
    fn of(headers: &HeaderMap) -> Option<Self> {
        match &*media_type(headers) {
            PROTOBUF | "application/protobuf" => Some(Self::Protobuf),
            "application/json" => Some(Self::Json),
            GRPC | "application/grpc+proto" => Some(Self::Grpc),
            _ => None,
        }
    }

    fn success(self, response: &Response) -> Payload {
        let message = response.to_protobuf();
        match self {
            Self::Json => Payload::json(&response.to_json()),
            Self::Protobuf => Payload::typed(PROTOBUF, message),
            Self::Grpc => {
                let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
                Payload::typed(GRPC, frame).with_trailers(grpc_fields(0, ""))
            }
        }
    }

    /// Senders retry only a few statuses, so every error that may pass gets one of those.
    fn failure(self, error: &Error, mut status: StatusCode) -> Payload {
        if matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::INTERNAL_SERVER_ERROR) {
            status = StatusCode::SERVICE_UNAVAILABLE;
        }
        let code = grpc_code(status);
        let message = error.cause();
        match self {
            Self::Json => {
                Payload::json(&json!({ "code": code, "message": message })).with_status(status)
            }
            Self::Protobuf => {
                Payload::typed(PROTOBUF, otlp::Status { code, message }.encode_to_vec())
                    .with_status(status)
            }
            Self::Grpc => Payload::typed(GRPC, Vec::new()).with_fields(grpc_fields(code, &message)),
        }
    }
}

const UNIMPLEMENTED: i32 = 12;

fn grpc_code(status: StatusCode) -> i32 {
    match status {
        StatusCode::BAD_REQUEST => 3,
        StatusCode::FORBIDDEN => 7,
        StatusCode::PAYLOAD_TOO_LARGE => 8,
        StatusCode::NOT_FOUND
        | StatusCode::METHOD_NOT_ALLOWED
        | StatusCode::UNSUPPORTED_MEDIA_TYPE => UNIMPLEMENTED,
        StatusCode::UNAUTHORIZED => 16,
        _ => 14,
    }
}

fn grpc_fields(code: i32, message: &str) -> HeaderMap {
    let mut fields = HeaderMap::new();
    fields.insert("grpc-status", code.into());
    if code == UNIMPLEMENTED {
        // gRPC asks for this where the cause may be the compression.
        fields.insert("grpc-accept-encoding", HeaderValue::from_static("gzip,deflate,zstd"));
    }
    let message = HeaderValue::try_from(utf8_percent_encode(message, ESCAPED_IN_GRPC).to_string());
    fields.extend(
        message
            .ok()
            .filter(|_| code != 0)
            .map(|it| (header::HeaderName::from_static("grpc-message"), it)),
    );
    fields
}

/// Whether the request is a gRPC call, whose client understands no other kind of error.
pub fn is_grpc(fields: &HeaderMap) -> bool {
    Encoding::of(fields) == Some(Encoding::Grpc)
}

/// An error, in the encoding of its request.
pub fn failure(fields: &HeaderMap, error: &Error, status: StatusCode) -> Payload {
    Encoding::of(fields).unwrap_or(Encoding::Json).failure(error, status)
}

pub struct Otlp(Encoding);

impl Intake for Otlp {
    const RETRY: Retry = Retry::Whole;

    type Decoded = Records;

    fn of(fields: &HeaderMap) -> Result<Self, Error> {
        Encoding::of(fields).map(Self).ok_or_else(|| {
            Error::unsupported(format!("the Content-Type must be {PROTOBUF} or application/json"))
        })
    }

    fn framing(&self) -> Framing {
        Framing::Otlp
    }

    async fn read(
        &self,
        client: &HttpClient,
        request: ApiRequest<'_>,
        headers: Option<&Headers>,
    ) -> Result<Received<(Bytes, Records)>, Error> {
        let Self(encoding) = *self;
        let common = source::add_to(&client.session, headers);
        let own = &client.runtime.limits;
        let limits = record_limits(client);
        let parse = move |body: Bytes| {
            let imported = match encoding {
                Encoding::Json => {
                    let request =
                        otlp::from_json(&text::unmark(&body).map_err(Error::bad_request)?)?;
                    otlp::import(&request, common.as_ref(), limits)?
                }
                _ => otlp::import(&body, common.as_ref(), limits)?,
            };
            let memory = 2 * imported.memory_size;
            Ok(((body, imported), memory))
        };
        if encoding != Encoding::Grpc {
            return body::parse(client, request, own.max_request, parse).await;
        }
        let compression = body::compression_of(request.headers.get("grpc-encoding"))?;
        let limit = own.max_request + GRPC_PREFIX;
        let frame = body::read_wire(client, request.body, limit, compression.is_some()).await?;
        let (is_packed, message) = open_frame(frame, compression.is_some())?;
        body::unpack(client, message, compression.filter(|_| is_packed), own.max_request, parse)
            .await
    }

    async fn messages(
        _: &HttpClient,
        _: Bytes,
        records: Records,
        options: &Options,
    ) -> Result<(Vec<Message>, Refused), Error> {
        Ok(options.apply_to_all(records))
    }

    fn answer(Tally { rejected, refused, .. }: Tally<'_>) -> Box<str> {
        let first = refused.first().or(rejected.first());
        let response = Response {
            rejected: rejected.len() + refused.len(),
            cause: first.map(|(_, why)| why.to_string()).unwrap_or_default(),
        };
        json!(response).to_string().into()
    }

    fn respond(&self, answer: Box<str>) -> Payload {
        self.0.success(&serde_json::from_str(&answer).unwrap_or_default())
    }
}

/// Whether the call's one message is compressed, and its bytes.
fn open_frame(frame: Bytes, may_be_packed: bool) -> Result<(bool, Bytes), Error> {
    match frame.split_first_chunk::<GRPC_PREFIX>() {
        Some((&[flag, length @ ..], message))
            if u32::from_be_bytes(length) as usize == message.len()
                && flag <= u8::from(may_be_packed) =>
        {
            Ok((flag == 1, frame.slice(GRPC_PREFIX..)))
        }
        _ => Err(Error::bad_request(
            "the call is not one gRPC message, compressed as grpc-encoding says",
        )),
    }
}

impl From<BadRequest> for Error {
    fn from(bad: BadRequest) -> Self {
        if let BadRequest::TooLarge(_) = bad {
            Self::too_large(bad)
        } else {
            Self::bad_request(bad)
        }
    }
}
