//! One request and one response on a connection, each limited in size and time. httparse reads the
//! request. No body is ever read, and no connection is kept alive.
//!
//! The server crates do not keep these limits. Those built on threads put no deadline on a whole
//! request or response, and hyper needs an async runtime around which the limits would be rewritten.

use std::borrow::Cow;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimePrinter;

/// Browsers send localhost the cookies of every other program that runs there.
const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
const REQUEST_PATIENCE: Duration = Duration::from_secs(5);
const RESPONSE_PATIENCE: Duration = Duration::from_secs(10);
/// Closing a socket with input unread resets it, which may destroy the response. So this much
/// more is read and dropped, for this long.
const MAX_LINGER_BYTES: u64 = 1 << 20;
const LINGER: Duration = Duration::from_secs(1);

const COMMON_HEADERS: &str = "Allow: GET, HEAD\r\n\
    Cache-Control: no-store\r\n\
    Connection: close\r\n\
    Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'\r\n\
    Cross-Origin-Resource-Policy: same-origin\r\n\
    Referrer-Policy: no-referrer\r\n\
    X-Content-Type-Options: nosniff\r\n";

/// A GET or a HEAD.
pub struct Request {
    pub path: String,
    pub query: String,
    pub host: Option<String>,
    is_head: bool,
}

pub struct Response {
    /// Such as "200 OK".
    pub status: &'static str,
    pub content_type: &'static str,
    pub body: Cow<'static, [u8]>,
}

impl Response {
    pub fn ok(content_type: &'static str, body: impl Into<Cow<'static, [u8]>>) -> Response {
        Response { status: "200 OK", content_type, body: body.into() }
    }

    pub fn error(status: &'static str, cause: &str) -> Response {
        let body = format!("{cause}\n").into_bytes().into();
        Response { status, content_type: "text/plain; charset=utf-8", body }
    }
}

/// An error means that the client has gone or is too slow.
pub fn exchange(stream: &TcpStream, answer: impl FnOnce(&Request) -> Response) -> io::Result<()> {
    let (response, is_head) = match read_request(Limited::new(stream, REQUEST_PATIENCE)) {
        Ok(request) => (answer(&request), request.is_head),
        Err(refusal) => (refusal, false),
    };
    let Response { status, content_type, body } = response;
    let date = DateTimePrinter::new().timestamp_to_rfc9110_string(&Timestamp::now());
    let date = date.map_err(io::Error::other)?;
    let mut message = format!(
        "HTTP/1.1 {status}\r\nDate: {date}\r\nContent-Type: {content_type}\r\n\
         Content-Length: {}\r\n{COMMON_HEADERS}\r\n",
        body.len()
    )
    .into_bytes();
    if !is_head {
        message.extend_from_slice(&body);
    }
    Limited::new(stream, RESPONSE_PATIENCE).write_all(&message)?;
    stream.shutdown(Shutdown::Write)?;
    io::copy(&mut Limited::new(stream, LINGER).take(MAX_LINGER_BYTES), &mut io::sink()).map(drop)
}

fn read_request(mut from: impl Read) -> Result<Request, Response> {
    let (mut buffer, mut filled) = (vec![0; MAX_REQUEST_BYTES], 0);
    while filled < buffer.len() {
        filled += match from.read(&mut buffer[filled..]) {
            Ok(0) => return Err(malformed("it ends early")),
            Ok(count) => count,
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(_) => return Err(Response::error("408 Request Timeout", "The request is late.")),
        };
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut headers);
        match parsed.parse(&buffer[..filled]) {
            Ok(httparse::Status::Complete(_)) => return interpret(&parsed),
            Ok(httparse::Status::Partial) => {}
            Err(httparse::Error::TooManyHeaders) => break,
            Err(cause) => return Err(malformed(&cause.to_string())),
        }
    }
    let limits = format!("A request may have {MAX_REQUEST_BYTES} bytes and {MAX_HEADERS} headers.");
    Err(Response::error("431 Request Header Fields Too Large", &limits))
}

fn interpret(parsed: &httparse::Request) -> Result<Request, Response> {
    let is_head = parsed.method == Some("HEAD");
    if !is_head && parsed.method != Some("GET") {
        return Err(Response::error("405 Method Not Allowed", "This server only reads."));
    }
    let mut hosts = parsed.headers.iter().filter(|it| it.name.eq_ignore_ascii_case("host"));
    let host = hosts.next().map(|header| String::from_utf8_lossy(header.value).into_owned());
    if hosts.next().is_some() {
        return Err(malformed("it names two hosts"));
    }
    let target = parsed.path.unwrap_or_default();
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    // The host of an absolute target counts in place of the header.
    let (host, path) =
        split_absolute(path).map_or((host, path), |(at, path)| (Some(at.into()), path));
    Ok(Request { path: path.to_owned(), query: query.to_owned(), host, is_head })
}

/// The host and the path of a target such as `http://localhost:9633/metrics`.
fn split_absolute(target: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = target.split_once("://")?;
    let parts = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
    scheme.eq_ignore_ascii_case("http").then_some(parts)
}

fn malformed(cause: &str) -> Response {
    Response::error("400 Bad Request", &format!("The request is malformed: {cause}."))
}

/// A socket with one deadline for all calls. A timeout for each call would let a client that
/// trickles bytes stay for ever.
struct Limited<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl<'a> Limited<'a> {
    fn new(stream: &'a TcpStream, patience: Duration) -> Self {
        Limited { stream, deadline: Instant::now() + patience }
    }

    fn time_left(&self) -> io::Result<Duration> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
    }
}

impl Read for Limited<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(Some(self.time_left()?))?;
        self.stream.read(buffer)
    }
}

impl Write for Limited<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(Some(self.time_left()?))?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
