//! Checking AWS's signature version 4.

use std::time::Duration;

use chrono::NaiveDateTime;
use hmac::{Hmac, Mac};
use hyper::HeaderMap;
use percent_encoding::{AsciiSet, utf8_percent_encode};
use sha2::{Digest, Sha256};

use super::fault::{Code, Fault};
use super::names::RESERVED;
use crate::model::Time;

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";

/// How far a signature's time may be from the broker's.
const SKEW: Duration = Duration::from_mins(15);

/// Without these, a request could be sent again later, elsewhere or as another operation.
const MUST_BE_SIGNED: [&str; 3] = ["host", "x-amz-date", "x-amz-target"];

const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

/// The parts of an `Authorization` field.
#[derive(Debug)]
pub struct Signature<'a> {
    pub access_key: &'a str,
    pub region: &'a str,
    /// `DATE/REGION/sqs/aws4_request`.
    scope: &'a str,
    signed_fields: &'a str,
    hex: &'a str,
}

/// What has been signed.
pub struct Request<'a> {
    pub path: &'a str,
    pub query: &'a str,
    pub fields: &'a HeaderMap,
    pub body_hash: [u8; 32],
}

impl<'a> Signature<'a> {
    pub fn parse(authorization: &'a str) -> Result<Self, Fault> {
        Self::split(authorization).ok_or_else(|| {
            Code::IncompleteSignature.because(format!(
                "expected {ALGORITHM} Credential=USER/DATE/REGION/sqs/aws4_request, SignedHeaders=…, Signature=…"
            ))
        })
    }

    fn split(authorization: &'a str) -> Option<Self> {
        // A user's name may have commas and slashes, so this reads from the end.
        let mut parts = authorization.strip_prefix(ALGORITHM)?.rsplitn(3, ',').map(str::trim);
        let mut next = |name| parts.next()?.strip_prefix(name);
        let hex = next("Signature=")?;
        let signed_fields = next("SignedHeaders=")?;
        let credential = next("Credential=")?;
        let (rest, region) = credential.strip_suffix("/sqs/aws4_request")?.rsplit_once('/')?;
        let (access_key, _date) = rest.rsplit_once('/')?;
        Some(Self {
            access_key,
            region,
            scope: &credential[access_key.len() + 1..],
            signed_fields,
            hex,
        })
    }

    /// The comparison takes constant time.
    pub fn verify(&self, request: &Request, secret: &[u8], now: Time) -> Result<(), Fault> {
        let names = Vec::from_iter(self.signed_fields.split(';'));
        let is_whole = MUST_BE_SIGNED.iter().all(|name| names.contains(name));
        // A name that was repeated would have its value hashed again and again.
        if !is_whole || !names.is_sorted_by(|a, b| a < b) {
            return Err(Code::IncompleteSignature.because(
                "SignedHeaders must be in order, and have host, x-amz-date and x-amz-target",
            ));
        }
        let stamp =
            request.fields.get("x-amz-date").and_then(|it| it.to_str().ok()).unwrap_or_default();
        self.check_time(stamp, now)?;

        let mut key = [b"AWS4", secret].concat();
        for part in self.scope.split('/') {
            key = hmac(&key, part)?.finalize().into_bytes().to_vec();
        }
        let digest = const_hex::encode(self.hash_canonical(request, &names));
        let expected = hmac(&key, &format!("{ALGORITHM}\n{stamp}\n{}\n{digest}", self.scope))?;
        expected
            .verify_slice(&const_hex::decode(self.hex).unwrap_or_default())
            .map_err(|_| mismatch())
    }

    fn check_time(&self, stamp: &str, now: Time) -> Result<(), Fault> {
        let is_in_scope = stamp.split('T').next() == self.scope.split('/').next();
        let signed =
            NaiveDateTime::parse_from_str(stamp, "%Y%m%dT%H%M%SZ").ok().filter(|_| is_in_scope);
        let signed = signed.ok_or_else(|| {
            Code::IncompleteSignature
                .because("X-Amz-Date must be a time on the day of the Credential")
        })?;
        if signed.and_utc().timestamp().abs_diff((now.0 / 1_000_000_000) as i64) > SKEW.as_secs() {
            let cause = format!(
                "the request was signed at {stamp}, over 15 minutes from the broker's {}",
                now.display()
            );
            return Err(Code::RequestExpired.because(cause));
        }
        Ok(())
    }

    fn hash_canonical(&self, request: &Request, names: &[&str]) -> [u8; 32] {
        let pairs = request.query.split('&').filter(|pair| !pair.is_empty());
        let mut pairs =
            Vec::from_iter(pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))));
        pairs.sort_unstable();
        let query =
            Vec::from_iter(pairs.iter().map(|(name, value)| format!("{name}={value}"))).join("&");
        // The path is escaped once more than it was sent.
        let path = utf8_percent_encode(request.path, RESERVED_IN_PATH);
        let mut hash = Sha256::new_with_prefix(format!("POST\n{path}\n{query}\n"));
        for name in names {
            hash.update(name);
            for (at, value) in request.fields.get_all(*name).iter().enumerate() {
                hash.update(if at == 0 { ":" } else { "," });
                let words =
                    value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                for (at, word) in words.enumerate() {
                    hash.update(if at == 0 { "" } else { " " });
                    hash.update(word);
                }
            }
            hash.update("\n");
        }
        hash.update(format!("\n{}\n{}", self.signed_fields, const_hex::encode(request.body_hash)));
        hash.finalize().into()
    }
}

fn mismatch() -> Fault {
    Code::SignatureDoesNotMatch
        .because("the signature is wrong; the secret access key is the user's token")
}

fn hmac(key: &[u8], text: &str) -> Result<Hmac<Sha256>, Fault> {
    // HMAC takes a key of any length.
    Ok(Hmac::new_from_slice(key).map_err(|_| mismatch())?.chain_update(text))
}
