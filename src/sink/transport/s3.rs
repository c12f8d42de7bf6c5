//! Writing objects to S3, or to a store that speaks its protocol.

use std::cell::OnceCell;
use std::error::Error;
use std::io;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::{ClientConfigKey, ObjectStoreExt, RetryConfig};

use crate::config::sinks::Bucket;
use crate::sink::encoder::Payload;
use crate::sink::verdict::Failure;
use crate::telemetry::sinks::FailureKind;

pub struct Client {
    bucket: Bucket,
    store: OnceCell<AmazonS3>,
}

impl Client {
    pub fn new(bucket: Bucket) -> Self {
        Self { bucket, store: OnceCell::new() }
    }

    pub fn prepare(&self) -> Result<&AmazonS3, Failure> {
        if let Some(store) = self.store.get() {
            return Ok(store);
        }
        let Bucket { name, endpoint, region, timeout, .. } = &self.bucket;
        let option = AmazonS3ConfigKey::Client;
        let mut builder = AmazonS3Builder::from_env()
            .with_bucket_name(name)
            // Only an endpoint that was asked for by name can be plain HTTP.
            .with_allow_http(true)
            .with_config(
                option(ClientConfigKey::Timeout),
                humantime::format_duration(*timeout).to_string(),
            )
            // The sink tries again by itself, and shows that it is failing meanwhile.
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        if let Some(endpoint) = endpoint {
            builder = builder.with_config(AmazonS3ConfigKey::S3Endpoint, endpoint.as_str());
        }
        if let Some(region) = region {
            builder = builder.with_region(region);
        }
        let store = builder.build().map_err(|error| {
            Failure::outage(FailureKind::Login, format!("cannot set up s3://{name}: {error}"))
        })?;
        Ok(self.store.get_or_init(|| store))
    }

    pub async fn put(&self, payload: Payload) -> Result<(), Failure> {
        let key = self.bucket.prefix.at(payload.time).join(&payload.name);
        let key = Path::parse(key.to_string_lossy()).map_err(|error| self.failed(&error.into()))?;
        let stored = self.prepare()?.put(&key, payload.bytes.into()).await;
        stored.map(drop).map_err(|error| self.failed(&error))
    }

    /// What the store has written stays out of the cause, since it may quote a signature.
    fn failed(&self, error: &object_store::Error) -> Failure {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let causes = std::iter::successors(Some(error as &dyn Error), |&error| error.source());
        let of_system = causes.filter_map(|cause| cause.downcast_ref::<io::Error>()).last();
        let (kind, cause) = match (error, of_system) {
            (PermissionDenied { .. } | Unauthenticated { .. }, _) => (
                FailureKind::Login,
                "the store does not accept these credentials for it".to_owned(),
            ),
            (NotFound { .. }, _) => (FailureKind::Url, "there is no such bucket".to_owned()),
            (_, Some(cause)) => (FailureKind::Unreachable, cause.to_string()),
            _ => (
                FailureKind::ServerError,
                "the store, or the source of credentials, has failed".to_owned(),
            ),
        };
        let cause = format!("cannot write to s3://{}: {cause}", self.bucket.name);
        Failure { detail: Some(error.to_string()), ..Failure::outage(kind, cause) }
    }
}
