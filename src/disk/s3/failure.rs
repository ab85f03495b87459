//! What a request's failure means: whether to try again, and what to tell the user.
//!
//! Only a store's error code is ever repeated. The rest of its answer may quote the signed URL.

use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

/// Stores accept a request whose time is up to 15 minutes off. A refusal is blamed on the clock
/// from a little less than that.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(10 * 60);

pub enum Failure {
    /// The network or the store may do better next time.
    Passing {
        cause: String,
        was_answered: bool,
    },
    /// The credentials may be the cause, and may have been renewed since they were read.
    Denied(io::Error),
    Final(io::Error),
}

impl Failure {
    /// An answer that is not what the request asks for.
    pub fn garbled(what: &str) -> Failure {
        Failure::Passing { cause: format!("the store sent {what}"), was_answered: false }
    }

    /// Judges an answer that is no success. `store_time` is from its `Date` header.
    pub fn of_answer(status: u16, body: &str, store_time: Option<SystemTime>) -> Failure {
        let code = element(body, "Code").unwrap_or_default();
        let said = format!("HTTP {status} {code}").trim_end().to_owned();
        let refused = |cause: String| Failure::Final(io::Error::other(cause));
        let not_understood = |cause: String| io::Error::new(ErrorKind::InvalidInput, cause);
        let skew = store_time
            .map(|time| time.elapsed().unwrap_or_else(|ahead| ahead.duration()))
            .filter(|skew| *skew > CLOCK_TOLERANCE);
        match (status, code) {
            (404, "NoSuchKey") => Failure::Final(ErrorKind::NotFound.into()),
            (404, "NoSuchBucket") => refused(format!(
                "the bucket does not exist ({said}); create it, or correct the address"
            )),
            (412, _) => Failure::Final(ErrorKind::AlreadyExists.into()),
            (507, _) | (_, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded") => {
                Failure::Final(io::Error::from_raw_os_error(libc::ENOSPC))
            }
            (501, _) => Failure::Final(not_understood(format!(
                "the store lacks a feature that ebbfs needs, such as conditional writes ({said})"
            ))),
            (408 | 409 | 429 | 500.., _)
            | (_, "RequestTimeout" | "SlowDown" | "BadDigest" | "IncompleteBody") => {
                Failure::Passing { cause: format!("the store answered {said}"), was_answered: true }
            }
            (400 | 403, _) if skew.is_some() || code == "RequestTimeTooSkewed" => {
                let minutes = skew.map(|skew| format!(" by {} minutes", skew.as_secs() / 60));
                refused(format!(
                    "this machine's clock differs from the store's{} ({said}); set the clocks right",
                    minutes.unwrap_or_default()
                ))
            }
            (300..400, _)
            | (_, "AuthorizationQueryParametersError" | "AuthorizationHeaderMalformed") => {
                refused(format!(
                    "the bucket is in another region or at another endpoint ({said}), and ebbfs \
                     follows no redirect; correct the address"
                ))
            }
            (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => {
                Failure::Denied(io::Error::other(format!(
                    "the store refused the credentials ({said}); check the access key, its secret, \
                     and that it may list, read, write and delete in the bucket"
                )))
            }
            // Stores have many more codes for a token that has expired.
            _ => Failure::Denied(not_understood(format!(
                "the endpoint answered {said}; check that it is an S3 store"
            ))),
        }
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        let tls = match &error {
            ureq::Error::Rustls(error) => Some(error),
            ureq::Error::Io(error) => error.get_ref().and_then(|inner| inner.downcast_ref()),
            _ => None,
        };
        let cause = match (tls, &error) {
            (Some(error @ rustls::Error::InvalidCertificate(_)), _) => {
                return Failure::Final(io::Error::other(format!(
                    "the endpoint's certificate is not trusted ({error}); if a CA of your own \
                     signed it, add ca=FILE to the address"
                )));
            }
            (Some(error), _) => format!("TLS failed: {error}"),
            (_, ureq::Error::Io(error)) => error.to_string(),
            (_, ureq::Error::Timeout(_)) => "the request timed out".into(),
            (_, ureq::Error::HostNotFound) => "its host name is unknown".into(),
            // The text of other errors may hold the URL.
            _ => "the connection failed, or did not speak HTTP".into(),
        };
        Failure::Passing { cause, was_answered: false }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        ureq::Error::from(error).into()
    }
}

/// The text of the first element of this name, if it is a single word.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (text, _) = xml.split_once(&format!("<{name}>"))?.1.split_once('<')?;
    (text.len() <= 64 && text.chars().all(|c| c.is_ascii_alphabetic())).then_some(text)
}

#[test]
fn only_a_missing_key_counts_as_absent() {
    let is_absent = |status, body| {
        matches!(Failure::of_answer(status, body, None),
            Failure::Final(error) if error.kind() == ErrorKind::NotFound)
    };
    assert!(is_absent(404, "<Error><Code>NoSuchKey</Code></Error>"));
    assert!(!is_absent(404, "<Error><Code>NoSuchBucket</Code></Error>"));
    assert!(!is_absent(404, "<html>no such page</html>"));
    assert!(!is_absent(403, "<Error><Code>AccessDenied</Code></Error>"));
}
