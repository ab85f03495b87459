//! An HTTP proxy on 127.0.0.1 in front of the gateway. It counts what passes, and can add delay and
//! faults. The benchmark uses this file too.

#![allow(clippy::disallowed_types, reason = "the ranked locks are private to the library")]

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

/// One request, with the bytes of its body and of its answer's.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub method: String,
    /// The bucket and the key, without the query.
    pub path: String,
    pub uploaded_bytes: u64,
    pub downloaded_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The store is not asked, and this status and code come back.
    Error(u16, &'static str),
    /// The store is not asked, and the connection is closed.
    Reset,
    /// The store does its work, and the connection is closed.
    LostAnswer,
    /// The connection is closed in the middle of the answer.
    ShortBody,
    /// A conditional write that the store refuses comes back as a success, as it would from a store
    /// that ignores the condition.
    Unconditional,
    /// Likewise, but only if another request for the object was under way when it came.
    Racy,
    /// The store is not asked, and nothing comes back.
    Silence,
    /// The store is not asked, and a write comes back as a success.
    Done,
}

/// The faults that a client has to ride out.
pub const PASSING: [Fault; 5] = [
    Fault::Error(503, "SlowDown"),
    Fault::Error(500, "InternalError"),
    Fault::Reset,
    Fault::LostAnswer,
    Fault::ShortBody,
];

/// Picks the fault for a request.
pub type Mischief = Box<dyn FnMut(&Message) -> Option<Fault> + Send>;

/// The body of a larger request is not waited for if the answer is an error.
const LARGE_BYTES: usize = 1 << 20;
const RACE_WINDOW: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Rules {
    pub delay: Duration,
    pub mischief: Option<Mischief>,
    /// The time on the answers that the proxy makes up.
    pub date: Option<&'static str>,
    pub log: Vec<Exchange>,
    /// How many requests for each path are within their `RACE_WINDOW`.
    racers: BTreeMap<String, usize>,
}

/// It stops passing requests on when it is dropped.
pub struct Proxy {
    pub port: u16,
    pub rules: Arc<Mutex<Rules>>,
}

pub struct Message {
    /// The first line, and then the headers.
    pub lines: Vec<String>,
    /// Mischief sees it only if the request is not large.
    pub body: Vec<u8>,
}

impl Message {
    fn read_head(from: &mut impl BufRead) -> io::Result<Message> {
        let mut message = Message { lines: Vec::new(), body: Vec::new() };
        while let line = read_line(from)?
            && !line.is_empty()
        {
            message.lines.push(line);
        }
        Ok(message)
    }

    fn read_body(&mut self, from: &mut impl BufRead) -> io::Result<()> {
        let is_chunked = self.take("transfer-encoding").is_some();
        let mut len = self.take("content-length").map_or(0, |len| len.parse().unwrap());
        loop {
            if is_chunked {
                len = usize::from_str_radix(&read_line(from)?, 16).unwrap();
            }
            let start = self.body.len();
            self.body.resize(start + len, 0);
            from.read_exact(&mut self.body[start..])?;
            if !is_chunked || read_line(from).map(|_| len == 0)? {
                self.lines.push(format!("content-length: {}", self.body.len()));
                return Ok(());
            }
        }
    }

    pub fn method(&self) -> &str {
        self.lines[0].split(' ').next().unwrap()
    }

    /// The bucket and the key, without the query.
    pub fn path(&self) -> &str {
        self.lines[0].split([' ', '?']).nth(1).unwrap()
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.lines.iter().position(|line| line.to_lowercase().starts_with(&format!("{name}:")))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        Some(self.lines[self.position(name)?][name.len() + 1..].trim())
    }

    /// Whether it is the answer that a condition did not hold.
    fn is_refusal(&self) -> bool {
        self.lines[0].contains(" 412 ")
    }

    pub fn is_large(&self) -> bool {
        self.header("content-length")
            .is_some_and(|len| len.parse::<usize>().unwrap() >= LARGE_BYTES)
    }

    /// Removes a header, and returns its value.
    fn take(&mut self, name: &str) -> Option<String> {
        let line = self.lines.remove(self.position(name)?);
        Some(line[name.len() + 1..].trim().to_owned())
    }

    fn success() -> Message {
        let lines = ["HTTP/1.1 200 OK", "etag: \"0\"", "content-length: 0"];
        Message { lines: lines.map(str::to_owned).into(), body: Vec::new() }
    }

    fn error(status: u16, code: &str, date: Option<&str>, has_body: bool) -> Message {
        let body = format!("<Error><Code>{code}</Code></Error>");
        let mut lines =
            vec![format!("HTTP/1.1 {status} Error"), format!("content-length: {}", body.len())];
        lines.extend(date.map(|date| format!("date: {date}")));
        Message { lines, body: if has_body { body.into() } else { Vec::new() } }
    }

    fn write(&self, to: &mut impl Write) -> io::Result<()> {
        to.write_all(format!("{}\r\n\r\n", self.lines.join("\r\n")).as_bytes())?;
        to.write_all(&self.body)?;
        to.flush()
    }
}

fn read_line(from: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    from.read_line(&mut line)?;
    line.strip_suffix("\r\n").map(str::to_owned).ok_or(io::ErrorKind::UnexpectedEof.into())
}

impl Proxy {
    /// `tls` makes it speak HTTPS to its clients.
    pub fn start(gateway_port: u16, tls: Option<Arc<rustls::ServerConfig>>) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy { port: listener.local_addr().unwrap().port(), rules: Arc::default() };
        let rules = Arc::downgrade(&proxy.rules);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (rules, tls) = (rules.clone(), tls.clone());
                client.set_nodelay(true).ok();
                std::thread::spawn(move || match tls {
                    None => serve(client, gateway_port, &rules),
                    Some(tls) => {
                        let connection = rustls::ServerConnection::new(tls).unwrap();
                        serve(rustls::StreamOwned::new(connection, client), gateway_port, &rules)
                    }
                });
            }
        });
        proxy
    }

    /// Picks each request's fault by its method and its path.
    pub fn set_mischief(&self, mut pick: impl FnMut(&str, &str) -> Option<Fault> + Send + 'static) {
        self.set_keen_mischief(move |request| pick(request.method(), request.path()));
    }

    pub fn set_keen_mischief(&self, pick: impl FnMut(&Message) -> Option<Fault> + Send + 'static) {
        self.rules.lock().mischief = Some(Box::new(pick));
    }

    /// The requests since the last call.
    pub fn take_log(&self) -> Vec<Exchange> {
        std::mem::take(&mut self.rules.lock().log)
    }
}

/// The bytes that were uploaded and downloaded.
pub fn traffic(log: &[Exchange]) -> [u64; 2] {
    log.iter().fold([0, 0], |[up, down], it| [up + it.uploaded_bytes, down + it.downloaded_bytes])
}

/// Waits for a moment, and returns whether another request for `path` was doing so.
fn has_rival(rules: &Mutex<Rules>, path: &str) -> bool {
    let racers = *rules.lock().racers.entry(path.to_owned()).and_modify(|it| *it += 1).or_insert(1);
    std::thread::sleep(RACE_WINDOW);
    rules.lock().racers.entry(path.to_owned()).and_modify(|it| *it -= 1);
    racers > 1
}

fn serve(
    client: impl Read + Write,
    gateway_port: u16,
    rules: &Weak<Mutex<Rules>>,
) -> io::Result<()> {
    let mut client = BufReader::new(client);
    let connect = || {
        let gateway = TcpStream::connect(("127.0.0.1", gateway_port))?;
        gateway.set_nodelay(true).map(|()| BufReader::new(gateway))
    };
    let mut gateway = connect()?;
    loop {
        let mut request = Message::read_head(&mut client)?;
        let Some(shared) = rules.upgrade() else { return Ok(()) };
        let is_large = request.is_large();
        if !is_large {
            request.read_body(&mut client)?;
        }
        let (method, path) = (request.method().to_owned(), request.path().to_owned());
        let mut rules = shared.lock();
        let mut fault = rules.mischief.as_mut().and_then(|mischief| mischief(&request));
        let (delay, date, has_body) = (rules.delay, rules.date, method != "HEAD");
        drop(rules);
        if fault == Some(Fault::Racy) {
            fault = has_rival(&shared, &path).then_some(Fault::Unconditional);
        }
        let is_cut_short = is_large && matches!(fault, Some(Fault::Error(..)));
        if is_large && !is_cut_short {
            if request.take("expect").is_some() {
                client.get_mut().write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
                client.get_mut().flush()?;
            }
            request.read_body(&mut client)?;
        }
        std::thread::sleep(delay);
        let mut answer = match fault {
            Some(Fault::Error(status, code)) => Some(Message::error(status, code, date, has_body)),
            Some(Fault::Reset | Fault::Silence) => None,
            Some(Fault::Done) => Some(Message::success()),
            _ => {
                request.write(gateway.get_mut())?;
                let mut answer = Message::read_head(&mut gateway)?;
                if has_body {
                    answer.read_body(&mut gateway)?;
                }
                // MinIO closes the connection after it has refused a condition, and does not say so.
                if answer.take("connection").is_some_and(|it| it == "close") || answer.is_refusal()
                {
                    gateway = connect()?;
                }
                Some(answer)
            }
        };
        let uploaded_bytes = request.body.len() as u64;
        let downloaded_bytes = answer.as_ref().map_or(0, |answer| answer.body.len() as u64);
        shared.lock().log.push(Exchange { method, path, uploaded_bytes, downloaded_bytes });
        match (fault, &mut answer) {
            (Some(Fault::Silence), _) => return io::copy(&mut client, &mut io::sink()).map(drop),
            (Some(Fault::LostAnswer), _) | (_, None) => return Ok(()),
            (Some(Fault::ShortBody), Some(answer)) => {
                answer.body.truncate(answer.body.len() / 2);
                return answer.write(client.get_mut());
            }
            (Some(Fault::Unconditional), Some(answer)) if answer.is_refusal() => {
                Message::success().write(client.get_mut())?
            }
            (_, Some(answer)) if is_cut_short => return answer.write(client.get_mut()),
            (_, Some(answer)) => answer.write(client.get_mut())?,
        }
    }
}
