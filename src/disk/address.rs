//! The address of a bucket that is a disk: `s3://BUCKET/PREFIX?endpoint=URL&OPTION=VALUE`.
//!
//! An address stands wherever a directory's path does, so it is stored and shown. It therefore never
//! holds a secret, and no error repeats a value that might be one.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use url::{Url, form_urlencoded};

use crate::units::parse_size;

const SCHEME: &str = "s3://";
const DEFAULT_REGION: &str = "us-east-1";
/// What a bucket is taken to hold unless its address has a `size`.
pub const DEFAULT_SIZE_BYTES: u64 = 1 << 40;
const LEAST_SIZE_BYTES: u64 = 16 << 20;
/// Leaves room for the longest name within S3's 1,024 bytes for a key.
const LONGEST_PREFIX_BYTES: usize = 900;
const LONGEST_DOMAIN_BYTES: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    pub bucket: String,
    /// Empty, or with a slash at its end.
    pub prefix: String,
    endpoint: Option<Url>,
    region: Option<String>,
    pub profile: Option<String>,
    /// The file that holds the profile, in place of the usual one.
    pub credentials: Option<PathBuf>,
    pub size_bytes: Option<u64>,
    /// The certificates to trust in place of the system's.
    pub ca: Option<PathBuf>,
}

/// Whether `place` is meant as a bucket's address, valid or not.
pub fn is_bucket(place: &Path) -> bool {
    let start = place.as_os_str().as_bytes().get(..SCHEME.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(SCHEME.as_bytes()))
}

/// Whether two places are one path, or one prefix of one bucket.
pub fn is_same_place(a: &Path, b: &Path) -> bool {
    a == b || Address::of(a).zip(Address::of(b)).is_some_and(|(a, b)| a.names(&b) && b.names(&a))
}

/// The failure domain that a place is in unless the user names one. A directory has none.
pub fn endpoint_domain(place: &Path) -> Option<String> {
    Address::of(place)?.domain()
}

/// The value of the first of these environment variables that has one.
pub(super) fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

impl Address {
    /// `None` for a directory, and for an address that is not valid.
    pub fn of(place: &Path) -> Option<Address> {
        Address::parse(place).ok()
    }

    pub fn parse(place: &Path) -> Result<Address, String> {
        let text = place.to_str().filter(|_| is_bucket(place));
        let text = &text.ok_or("an address is UTF-8 text that starts with s3://")?[SCHEME.len()..];
        let (location, query) = text.split_once('?').unwrap_or((text, ""));
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !bucket.chars().all(is_plain)
        {
            return Err("a bucket's name has only letters, digits, `-`, `.` and `_`; write \
                        s3://BUCKET/PREFIX?endpoint=URL, without credentials"
                .into());
        }
        let mut address = Address {
            bucket: bucket.to_owned(),
            prefix: parse_prefix(prefix)?,
            endpoint: None,
            region: None,
            profile: None,
            credentials: None,
            size_bytes: None,
            ca: None,
        };
        for (option, value) in form_urlencoded::parse(query.as_bytes()) {
            address.set(&option, &value)?;
        }
        Ok(address)
    }

    fn set(&mut self, option: &str, value: &str) -> Result<(), String> {
        let is_repeated = match option {
            "endpoint" => self.endpoint.replace(parse_endpoint(value)?).is_some(),
            "region" => self.region.replace(value.to_owned()).is_some(),
            "profile" => self.profile.replace(value.to_owned()).is_some(),
            "size" => self.size_bytes.replace(parse_capacity(value)?).is_some(),
            "ca" | "credentials" if !value.starts_with('/') => {
                return Err(format!("`{option}` takes the absolute path of a file"));
            }
            "credentials" => self.credentials.replace(value.into()).is_some(),
            "ca" => self.ca.replace(value.into()).is_some(),
            _ => {
                return Err(
                    "its options are endpoint, region, profile, credentials, size and ca; \
                            keys come from the AWS_* variables or from a profile"
                        .into(),
                );
            }
        };
        match (is_repeated, value) {
            (true, _) => Err(format!("`{option}` is given twice")),
            (_, "") => Err(format!("`{option}` has no value")),
            _ => Ok(()),
        }
    }

    /// Adds to `place` the endpoint and the region that the environment gives, if it has none. An
    /// address that is recorded so leads to the same store in any environment.
    pub fn complete(place: &Path) -> Result<PathBuf, String> {
        let (address, mut text) = (Address::parse(place)?, place.to_string_lossy().into_owned());
        let endpoint = variable(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]);
        let region = variable(&["AWS_REGION", "AWS_DEFAULT_REGION"]);
        let missing = [
            ("endpoint", endpoint.filter(|_| address.endpoint.is_none())),
            ("region", region.filter(|it| address.region.is_none() && it != DEFAULT_REGION)),
        ];
        for (option, value) in missing {
            if let Some(value) = value {
                text += &format!("{}{option}={value}", if text.contains('?') { '&' } else { '?' });
            }
        }
        Address::parse(text.as_ref()).map(|_| text.into())
    }

    pub fn endpoint(&self) -> Result<&Url, String> {
        self.endpoint.as_ref().ok_or_else(|| {
            "it names no endpoint; add ?endpoint=URL or set AWS_ENDPOINT_URL, which for Amazon is \
             https://s3.REGION.amazonaws.com"
                .into()
        })
    }

    pub fn region(&self) -> &str {
        self.region.as_deref().unwrap_or(DEFAULT_REGION)
    }

    fn domain(&self) -> Option<String> {
        let name = self.endpoint.as_ref()?.authority();
        // Of a name that is too long, the end is kept, which has the port.
        Some(
            name[name.ceil_char_boundary(name.len().saturating_sub(LONGEST_DOMAIN_BYTES))..].into(),
        )
    }

    /// Whether `other` is this prefix or lies below it. Without an endpoint, this stands for its
    /// bucket at any.
    pub fn holds(&self, other: &Address) -> bool {
        (self.endpoint.is_none() || self.endpoint == other.endpoint)
            && self.bucket == other.bucket
            && other.prefix.starts_with(&self.prefix)
    }

    /// Whether `other` is the same prefix, whatever its other options.
    pub fn names(&self, other: &Address) -> bool {
        self.holds(other) && self.prefix == other.prefix
    }
}

fn parse_prefix(prefix: &str) -> Result<String, String> {
    let prefix = prefix.strip_suffix('/').unwrap_or(prefix);
    if prefix.is_empty() {
        return Ok(String::new());
    }
    // A URL drops `.` and `..`, which would lead out of the prefix.
    if prefix.split('/').any(|part| ["", ".", ".."].contains(&part)) {
        return Err("no part of a prefix may be empty, `.` or `..`".into());
    }
    if prefix.len() > LONGEST_PREFIX_BYTES || prefix.contains(char::is_control) {
        return Err(format!(
            "a prefix has at most {LONGEST_PREFIX_BYTES} bytes, and no control characters"
        ));
    }
    Ok(format!("{prefix}/"))
}

fn parse_endpoint(text: &str) -> Result<Url, String> {
    let is_web = |url: &Url| matches!(url.scheme(), "http" | "https") && url.has_host();
    let url = Url::parse(text).ok().filter(is_web);
    let url = url.ok_or("an endpoint is a URL such as https://host:port")?;
    match url.authority().contains('@') || url.query().is_some() || url.fragment().is_some() {
        true => Err("an endpoint holds no credentials and no query; credentials come from the \
                     AWS_* variables or from a profile"
            .into()),
        false => Ok(url),
    }
}

fn parse_capacity(text: &str) -> Result<u64, String> {
    let bytes = parse_size(text).ok().filter(|bytes| *bytes >= LEAST_SIZE_BYTES);
    bytes.ok_or_else(|| "`size` is at least 16M, and is written like 500G or 4T".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Address, String> {
        Address::parse(text.as_ref())
    }

    #[test]
    fn an_address_gives_its_prefix_its_options_and_its_domain() {
        let address = parse("s3://b/p/q/?endpoint=https://h:9000&region=r&size=2G").unwrap();
        assert_eq!((&*address.bucket, &*address.prefix, address.region()), ("b", "p/q/", "r"));
        assert_eq!((address.size_bytes, address.domain()), (Some(2 << 30), Some("h:9000".into())));
        assert!(parse("s3://b/p").unwrap().holds(&address));
        assert!(parse("s3://b/p/q").unwrap().names(&address));
        for other in ["s3://b/p/q2", "s3://c", "s3://b?endpoint=https://h:9001"] {
            assert!(!parse(other).unwrap().holds(&address), "{other}");
        }
    }

    #[test]
    fn a_wrong_address_is_refused_without_repeating_a_secret() {
        for (text, cause) in [
            ("s3://", "bucket's name"),
            ("s3://key:hidden@b/p", "without credentials"),
            ("s3://b/p/../q", "`..`"),
            ("s3://b//p", "empty"),
            ("s3://b?secret=hidden", "its options are"),
            ("s3://b?endpoint=https://key:hidden@h", "holds no credentials"),
            ("s3://b?endpoint=h:9000", "is a URL"),
            ("s3://b?size=1M", "at least 16M"),
            ("s3://b?region=a&region=b", "twice"),
            ("s3://b?ca=ca.pem", "absolute"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hidden"), "{text}: {error}");
        }
    }
}
