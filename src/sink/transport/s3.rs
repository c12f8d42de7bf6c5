//! Writing objects to S3, or to a store that speaks its protocol.

use std::cell::OnceCell;
use std::error::Error;
use std::io;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, Checksum};
use object_store::path::Path;
use object_store::{ClientConfigKey, ObjectStoreExt, RetryConfig};
use reqwest::Url;

use crate::config::sinks::{Bucket, read_endpoint};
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
        let store = build(&self.bucket).map_err(|cause| {
            let cause = format!("cannot set up s3://{}: {cause}", self.bucket.name);
            Failure::outage(FailureKind::Login, cause)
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

fn build(Bucket { name, endpoint, region, timeout, .. }: &Bucket) -> Result<AmazonS3, String> {
    let mut builder = AmazonS3Builder::from_env()
        .with_bucket_name(name)
        // Only an endpoint that was asked for by name can be plain HTTP.
        .with_allow_http(true)
        .with_config(
            Key::Client(ClientConfigKey::Timeout),
            humantime::format_duration(*timeout).to_string(),
        )
        // The sink tries again by itself, and shows that it is failing meanwhile.
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
    if let Some(region) = region {
        builder = builder.with_region(region);
    }
    let setting = |key| builder.get_config_value(&key);
    let endpoint = endpoint.as_ref().map(Url::to_string);
    let endpoint = endpoint.or_else(|| setting(Key::S3Endpoint)).or_else(|| setting(Key::Endpoint));
    let asks_for_role = setting(Key::WebIdentityTokenFile).is_some();
    check_variables(setting)?;

    let Some(endpoint) = endpoint else {
        // A bucket with Object Lock demands it, and not every other store knows it.
        return builder
            .with_checksum_algorithm(Checksum::SHA256)
            .build()
            .map_err(|it| it.to_string());
    };
    let endpoint =
        read_endpoint(&endpoint).map_err(|cause| format!("AWS_ENDPOINT_URL: {cause}"))?;
    // Loading the system's authorities fails on a machine that has none.
    if endpoint.scheme() == "http" && !asks_for_role {
        builder = builder.with_config(Key::Client(ClientConfigKey::NoSystemCertificates), "true");
    }
    let endpoint = endpoint.as_str().trim_end_matches('/');
    builder.with_config(Key::S3Endpoint, endpoint).build().map_err(|error| error.to_string())
}

/// The library would panic at the first of these, and pass over the second in silence.
fn check_variables(setting: impl Fn(Key) -> Option<String>) -> Result<(), String> {
    for key in [Key::AccessKeyId, Key::Token, Key::Region, Key::DefaultRegion] {
        if setting(key).is_some_and(|text| !text.bytes().all(|byte| byte.is_ascii_graphic())) {
            let variable = key.as_ref().to_uppercase();
            return Err(format!("{variable} has a blank, a line break or another stray character"));
        }
    }
    let usable = [
        Key::AccessKeyId,
        Key::WebIdentityTokenFile,
        Key::ContainerCredentialsRelativeUri,
        Key::ContainerAuthorizationTokenFile,
    ];
    if setting(Key::ContainerCredentialsFullUri).is_some()
        && usable.into_iter().all(|key| setting(key).is_none())
    {
        let needed = "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE";
        return Err(format!("AWS_CONTAINER_CREDENTIALS_FULL_URI works only with {needed}"));
    }
    Ok(())
}
