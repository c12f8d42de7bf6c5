//! Reading where an S3 sink writes.

use std::path::Path;

use reqwest::Url;

use super::DatedPath;
use super::variables::expand_all;
use crate::model::Time;

const EXPECTED: &str = "expected s3://BUCKET/PREFIX";

/// The bucket's name, and the prefix of its keys.
pub fn read_url(url: &str) -> Result<(String, DatedPath), String> {
    let rest = url.trim().strip_prefix("s3://").ok_or(EXPECTED)?;
    let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let name = expand_all(name)?;
    let belongs = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    if name.is_empty() || !name.bytes().all(belongs) {
        return Err(EXPECTED.to_owned());
    }
    expand_all(prefix)?;
    let prefix = DatedPath::new(Path::new(""), prefix, |text| expand_all(text).unwrap_or_default());
    object_store::path::Path::parse(prefix.at(Time(0)).to_string_lossy())
        .map_err(|_| "the prefix has an empty part, a . or .. or a control character")?;
    Ok((name, prefix))
}

pub fn read_endpoint(endpoint: &str) -> Result<Url, String> {
    let url = Url::parse(expand_all(endpoint)?.trim()).ok();
    let is_plain = |url: &Url| !url.authority().contains('@') && url.query().is_none();
    url.filter(|url| matches!(url.scheme(), "http" | "https") && is_plain(url))
        .ok_or_else(|| "expected an http:// or https:// URL, without a login".to_owned())
}

pub fn read_region(region: &str) -> Result<String, String> {
    let region = expand_all(region)?.trim().to_owned();
    let belongs = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    Some(region)
        .filter(|region| !region.is_empty() && region.bytes().all(belongs))
        .ok_or_else(|| "expected a region such as eu-west-1".to_owned())
}
