//! The S3 client: the objects below one prefix of one bucket.
//!
//! Every request is signed anew for each attempt, and is tried again with backoff until the store
//! has answered it or the client's patience ends. A signed URL never leaves this module.

mod conditions;
mod credentials;
mod endpoint;
mod failure;

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use rusty_s3::actions::{DeleteObjectsResponse, ListObjectsV2, ObjectIdentifier};
use rusty_s3::{Credentials, Method, S3Action, UrlStyle};
use ureq::http::{Request, Response};
use ureq::{Body, SendBody};

pub(super) use endpoint::Endpoint;

use super::Address;
use super::bucket::{Listing, Objects};
use crate::lock::Mutex;
use crate::report::BucketTraffic;
use conditions::{Condition, IF_ABSENT, TagForm};
use failure::Failure;

/// As long as a store lets the clocks differ.
const SIGNATURE_LIFE: Duration = Duration::from_secs(15 * 60);
const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
const PAGE_KEYS: usize = 1000;
/// A store answers a batch only when it has deleted all of it, so a batch is kept short.
const DELETE_BATCH_KEYS: usize = 100;
const LONGEST_TEXT_BYTES: u64 = 16 << 20;
/// From this size on, a body is sent only once the store has accepted the request. A store that
/// refuses it would otherwise close the connection, and its reason would be lost.
const ANNOUNCED_BYTES: usize = 1 << 20;
const S3_NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

/// What is known of a bucket across the clients that are opened for it.
#[derive(Default)]
pub(super) struct TrafficCounter {
    traffic: Mutex<BucketTraffic>,
    /// Its last request was given up on, so the next gets a single attempt.
    is_down: AtomicBool,
}

impl TrafficCounter {
    pub fn traffic(&self) -> BucketTraffic {
        self.traffic.lock().clone()
    }
}

pub(super) struct Client {
    endpoint: Arc<Endpoint>,
    bucket: rusty_s3::Bucket,
    address: Address,
    credentials: Mutex<Credentials>,
    /// No attempt starts later than this after the first.
    patience: Duration,
    tally: Arc<TrafficCounter>,
}

/// One attempt at a request, before it is sent.
struct Signed {
    method: Method,
    url: url::Url,
    headers: Vec<(&'static str, String)>,
}

fn sign<'a, A: S3Action<'a>>(mut action: A, headers: &[(&'static str, &str)]) -> Signed {
    let headers = Vec::from_iter(headers.iter().map(|(name, value)| (*name, value.to_string())));
    for (name, value) in &headers {
        action.headers_mut().insert(*name, value.clone());
    }
    Signed { method: A::METHOD, url: action.sign(SIGNATURE_LIFE), headers }
}

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

fn store_time(response: &Response<Body>) -> Option<SystemTime> {
    let date = jiff::fmt::rfc2822::parse(header(response, "date")?).ok()?;
    SystemTime::UNIX_EPOCH
        .checked_add(Duration::from_secs(date.timestamp().as_second().try_into().ok()?))
}

impl Client {
    pub fn new(
        address: &Address,
        endpoint: Arc<Endpoint>,
        patience: Duration,
        tally: Arc<TrafficCounter>,
    ) -> Result<Self, String> {
        let (name, region) = (address.bucket.clone(), address.region().to_owned());
        let bucket =
            rusty_s3::Bucket::new(address.endpoint()?.clone(), UrlStyle::Path, name, region);
        Ok(Client {
            endpoint,
            bucket: bucket.map_err(|error| error.to_string())?,
            address: address.clone(),
            credentials: credentials::load(address)?.into(),
            patience,
            tally,
        })
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.address.prefix)
    }

    /// Runs `attempt` until it has an answer. If the store keeps answering with an error of its own,
    /// the error's kind is `InvalidData`.
    fn retry<T>(
        &self,
        mut attempt: impl FnMut(&Credentials) -> Result<T, Failure>,
    ) -> io::Result<T> {
        let (began, mut backoff) = (Instant::now(), FIRST_BACKOFF);
        let is_down = &self.tally.is_down;
        loop {
            let used = self.credentials.lock().clone();
            let result = match attempt(&used) {
                Ok(value) => Ok(value),
                Err(Failure::Final(error)) => Err(error),
                Err(Failure::Denied(error)) => match credentials::load(&self.address) {
                    Ok(renewed) if renewed != used => {
                        *self.credentials.lock() = renewed;
                        continue;
                    }
                    _ => Err(error),
                },
                Err(Failure::Passing { cause, was_answered }) => {
                    if began.elapsed() >= self.patience || is_down.load(SeqCst) {
                        is_down.fetch_or(!was_answered, SeqCst);
                        let kind =
                            if was_answered { ErrorKind::InvalidData } else { ErrorKind::TimedOut };
                        return Err(io::Error::new(kind, format!("it cannot be reached: {cause}")));
                    }
                    log::debug!("trying bucket {} again: {cause}", self.bucket.name());
                    self.tally.traffic.lock().retries += 1;
                    std::thread::sleep(backoff.mul_f64(0.5 + fastrand::f64() / 2.0));
                    backoff = LONGEST_BACKOFF.min(2 * backoff);
                    continue;
                }
            };
            is_down.store(false, SeqCst);
            return result;
        }
    }

    /// Returns any answer that arrives, whatever its status.
    fn exchange(&self, signed: Signed, body: &[u8]) -> Result<Response<Body>, Failure> {
        // At the trace level the HTTP library would log the signed URL.
        log::set_max_level(log::max_level().min(log::LevelFilter::Debug));
        let mut request =
            Request::builder().method(signed.method.to_str()).uri(signed.url.as_str());
        for (name, value) in &signed.headers {
            request = request.header(*name, value);
        }
        let is_announced = body.len() >= ANNOUNCED_BYTES && self.endpoint.takes_announcements();
        if is_announced {
            request = request.header("expect", "100-continue");
        }
        let (agent, mut unsent) = (&self.endpoint.agent, body);
        let response = match signed.method {
            Method::Put | Method::Post => {
                let request = request.header("content-length", body.len());
                agent.run(
                    request.body(SendBody::from_reader(&mut unsent)).map_err(ureq::Error::Http)?,
                )
            }
            _ => agent.run(request.body(()).map_err(ureq::Error::Http)?),
        };
        let mut traffic = self.tally.traffic.lock();
        traffic.requests += 1;
        traffic.uploaded_bytes += (body.len() - unsent.len()) as u64;
        match response? {
            response if is_announced && response.status() == 417 => {
                self.endpoint.stop_announcing();
                Err(Failure::garbled("a refusal of Expect: 100-continue"))
            }
            response => Ok(response),
        }
    }

    fn text(&self, response: &mut Response<Body>) -> Result<String, Failure> {
        let bytes = response.body_mut().with_config().limit(LONGEST_TEXT_BYTES).read_to_vec()?;
        self.tally.traffic.lock().downloaded_bytes += bytes.len() as u64;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// The text of an answer that is a success.
    fn accept(&self, mut response: Response<Body>) -> Result<String, Failure> {
        let text = self.text(&mut response)?;
        match response.status().as_u16() {
            // A store can fail after it has sent its status.
            200..300 if text.contains("<Error>") => Err(Failure::of_answer(500, &text, None)),
            200..300 => Ok(text),
            status => Err(Failure::of_answer(status, &text, store_time(&response))),
        }
    }

    /// Examines the endpoint's conditional writes, unless one of its buckets has done so.
    fn tag_form(&self) -> io::Result<TagForm> {
        self.endpoint.tag_form(|| conditions::examine(self))
    }

    fn upload(&self, name: &str, bytes: &[u8], condition: Option<Condition>) -> io::Result<()> {
        let (key, digest) = (self.key(name), BASE64_STANDARD.encode(Md5::digest(bytes)));
        let mut headers = vec![("content-md5", &*digest)];
        headers.extend(condition);
        self.retry(|credentials| {
            let signed = sign(self.bucket.put_object(Some(credentials), &key), &headers);
            let response = self.exchange(signed, bytes)?;
            let is_from_a_store = header(&response, "etag").is_some();
            self.accept(response)?;
            if is_from_a_store { Ok(()) } else { Err(Failure::garbled("no ETag for an upload")) }
        })
    }

    fn request_range(
        &self,
        credentials: &Credentials,
        key: &str,
        range: &str,
    ) -> Result<Response<Body>, Failure> {
        let mut signed = sign(self.bucket.get_object(Some(credentials), key), &[]);
        signed.headers.push(("range", range.to_owned()));
        self.exchange(signed, &[])
    }

    /// Reads a body that is to fill `buffer` exactly.
    fn download(&self, response: &mut Response<Body>, buffer: &mut [u8]) -> Result<(), Failure> {
        let mut body = response.body_mut().as_reader();
        body.read_exact(buffer)?;
        self.tally.traffic.lock().downloaded_bytes += buffer.len() as u64;
        // Reading to its end also frees the connection for the next request.
        if body.read(&mut [0])? == 0 { Ok(()) } else { Err(Failure::garbled("too long a body")) }
    }

    fn delete_batch(&self, names: &[String]) -> io::Result<()> {
        let keys = Vec::from_iter(names.iter().map(|name| ObjectIdentifier::new(self.key(name))));
        self.retry(|credentials| {
            let mut action = self.bucket.delete_objects(Some(credentials), keys.iter());
            action.set_quiet(true);
            let (body, digest) = action.clone().body_with_md5();
            let response =
                self.exchange(sign(action, &[("content-md5", &digest)]), body.as_bytes())?;
            let answer = DeleteObjectsResponse::parse(&in_s3_namespace(&self.accept(response)?));
            answer.map(drop).map_err(|_| Failure::garbled("broken XML"))
        })
    }
}

/// The first and the last byte in a header such as `bytes 0-9/100`.
fn content_range(text: &str) -> Option<(u64, u64)> {
    let (first, last) = text.strip_prefix("bytes ")?.split_once('/')?.0.split_once('-')?;
    first.parse().ok().zip(last.parse().ok())
}

/// The parser insists on Amazon's namespace, and some stores name their own.
fn in_s3_namespace(xml: &str) -> String {
    match xml.split_once("xmlns=").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1)) {
        Some(namespace) if !namespace.is_empty() => xml.replacen(namespace, S3_NAMESPACE, 1),
        _ => xml.to_owned(),
    }
}

impl Objects for Client {
    fn check_conditions(&self) -> io::Result<()> {
        self.tag_form().map(drop)
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.upload(name, bytes, None)
    }

    fn put_if_absent(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.upload(name, bytes, Some(IF_ABSENT))
    }

    fn put_if_unchanged(&self, name: &str, bytes: &[u8], tag: &str) -> io::Result<()> {
        self.upload(name, bytes, Some(self.tag_form()?.if_unchanged(tag)))
    }

    fn get(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let (key, end) = (self.key(name), offset + buffer.len() as u64);
        let range = format!("bytes={offset}-{}", end.max(offset + 1) - 1);
        self.retry(|credentials| {
            let mut response = self.request_range(credentials, &key, &range)?;
            let span = match response.status().as_u16() {
                206 => header(&response, "content-range")
                    .and_then(content_range)
                    .map(|(first, last)| first..last.saturating_add(1)),
                200 if header(&response, "etag").is_some() => {
                    response.body().content_length().map(|len| 0..len)
                }
                416 => return self.text(&mut response).map(|_| 0),
                _ => return self.accept(response).and(Err(Failure::garbled("no object"))),
            };
            let span = span.filter(|it| it.start == offset && (offset..=end).contains(&it.end));
            let len = span.ok_or(Failure::garbled("other bytes than were asked for"))?.end - offset;
            self.download(&mut response, &mut buffer[..len as usize]).map(|()| len as usize)
        })
    }

    fn head(&self, name: &str) -> io::Result<(u64, String)> {
        let key = self.key(name);
        self.retry(|credentials| {
            let signed = sign(self.bucket.head_object(Some(credentials), &key), &[]);
            let response = self.exchange(signed, &[])?;
            if response.status() == 404 {
                return Err(Failure::Final(ErrorKind::NotFound.into()));
            }
            if matches!(response.status().as_u16(), 400 | 403) {
                // The answer to a HEAD has no body to name its cause, so a GET is asked for that.
                self.accept(self.request_range(credentials, &key, "bytes=0-0")?)?;
            }
            let len = header(&response, "content-length").and_then(|len| len.parse().ok());
            let tag = header(&response, "etag").map(str::to_owned);
            self.accept(response)?;
            len.zip(tag).ok_or(Failure::garbled("no length or no ETag"))
        })
    }

    fn list(&self, start: &str, by_folder: bool, most: usize) -> io::Result<Listing> {
        let (start, mut listing, mut token) = (self.key(start), Listing::new(), None::<String>);
        loop {
            let page = self.retry(|credentials| {
                let mut action = self.bucket.list_objects_v2(Some(credentials));
                action.with_prefix(start.as_str());
                action.with_max_keys(PAGE_KEYS.min(most));
                if by_folder {
                    action.with_delimiter("/");
                }
                if let Some(token) = &token {
                    action.with_continuation_token(token.as_str());
                }
                let text = self.accept(self.exchange(sign(action, &[]), &[])?)?;
                // A listing that is cut short must not pass for a shorter one.
                let is_whole = text.trim_end().ends_with("</ListBucketResult>");
                let page = ListObjectsV2::parse_response(&in_s3_namespace(&text));
                page.ok().filter(|_| is_whole).ok_or(Failure::garbled("broken XML"))
            })?;
            let objects = page.contents.into_iter().map(|it| (it.key, it.size.unwrap_or(0)));
            let folders = page.common_prefixes.into_iter().map(|it| (it.prefix, 0));
            for (key, len) in objects.chain(folders).filter(|(key, _)| key.starts_with(&start)) {
                listing.insert(key[self.address.prefix.len()..].to_owned(), len);
            }
            token = page.next_continuation_token;
            if token.is_none() || listing.len() >= most {
                return Ok(listing);
            }
        }
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        let [name] = names else {
            return names.chunks(DELETE_BATCH_KEYS).try_for_each(|batch| self.delete_batch(batch));
        };
        let key = self.key(name);
        let deleted = self.retry(|credentials| {
            let signed = sign(self.bucket.delete_object(Some(credentials), &key), &[]);
            self.accept(self.exchange(signed, &[])?).map(drop)
        });
        deleted
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }
}

#[test]
fn a_listing_in_another_namespace_is_read() {
    let xml = "<?xml version='1.0'?><ListBucketResult xmlns='http://doc.s3.amazonaws.com/2006-03-01'>\
               <Contents><Key>a</Key><Size>1</Size></Contents></ListBucketResult>";
    assert_eq!(ListObjectsV2::parse_response(&in_s3_namespace(xml)).unwrap().contents[0].key, "a");
}
