//! An HTTP proxy on 127.0.0.1 in front of the gateway. It counts what passes, and can add delay and
//! faults. The benchmark uses this file too.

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
    /// The store is not asked, and nothing comes back.
    Silence,
}

/// The faults that a client has to ride out.
pub const PASSING: [Fault; 5] = [
    Fault::Error(503, "SlowDown"),
    Fault::Error(500, "InternalError"),
    Fault::Reset,
    Fault::LostAnswer,
    Fault::ShortBody,
];

/// Picks the fault for a request's method and path.
pub type Mischief = Box<dyn FnMut(&str, &str) -> Option<Fault> + Send>;

#[derive(Default)]
pub struct Rules {
    pub delay: Duration,
    pub mischief: Option<Mischief>,
    /// The time on the answers that the proxy makes up.
    pub date: Option<&'static str>,
    pub log: Vec<Exchange>,
}

/// It stops passing requests on when it is dropped.
pub struct Proxy {
    pub port: u16,
    pub rules: Arc<Mutex<Rules>>,
}

struct Message {
    /// The first line, and then the headers.
    lines: Vec<String>,
    body: Vec<u8>,
}

impl Message {
    fn read(from: &mut impl BufRead, has_body: bool) -> io::Result<Message> {
        let mut message = Message { lines: Vec::new(), body: Vec::new() };
        while let line = read_line(from)?
            && !line.is_empty()
        {
            message.lines.push(line);
        }
        if !has_body {
            return Ok(message);
        }
        let is_chunked = message.take("transfer-encoding").is_some();
        let mut len = message.take("content-length").map_or(0, |len| len.parse().unwrap());
        loop {
            if is_chunked {
                len = usize::from_str_radix(&read_line(from)?, 16).unwrap();
            }
            let start = message.body.len();
            message.body.resize(start + len, 0);
            from.read_exact(&mut message.body[start..])?;
            if !is_chunked || read_line(from).map(|_| len == 0)? {
                message.lines.push(format!("content-length: {}", message.body.len()));
                return Ok(message);
            }
        }
    }

    /// Removes a header, and returns its value.
    fn take(&mut self, name: &str) -> Option<String> {
        let is_it = |line: &String| line.to_lowercase().starts_with(&format!("{name}:"));
        let line = self.lines.remove(self.lines.iter().position(is_it)?);
        Some(line[name.len() + 1..].trim().to_owned())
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

    pub fn set_mischief(&self, mischief: impl FnMut(&str, &str) -> Option<Fault> + Send + 'static) {
        self.rules.lock().mischief = Some(Box::new(mischief));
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

fn serve(
    client: impl Read + Write,
    gateway_port: u16,
    rules: &Weak<Mutex<Rules>>,
) -> io::Result<()> {
    let mut client = BufReader::new(client);
    let mut gateway = BufReader::new(TcpStream::connect(("127.0.0.1", gateway_port))?);
    gateway.get_ref().set_nodelay(true)?;
    loop {
        let request = Message::read(&mut client, true)?;
        let Some(shared) = rules.upgrade() else { return Ok(()) };
        let words = Vec::from_iter(request.lines[0].split([' ', '?']).map(str::to_owned));
        let (method, path) = (words[0].clone(), words[1].clone());
        let mut rules = shared.lock();
        let fault = rules.mischief.as_mut().and_then(|mischief| mischief(&method, &path));
        let (delay, date, has_body) = (rules.delay, rules.date, method != "HEAD");
        drop(rules);
        std::thread::sleep(delay);
        let mut answer = match fault {
            Some(Fault::Error(status, code)) => Some(Message::error(status, code, date, has_body)),
            Some(Fault::Reset | Fault::Silence) => None,
            _ => {
                request.write(gateway.get_mut())?;
                Some(Message::read(&mut gateway, has_body)?)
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
            (Some(Fault::Unconditional), Some(answer)) if answer.lines[0].contains(" 412 ") => {
                client
                    .get_mut()
                    .write_all(b"HTTP/1.1 200 OK\r\netag: \"0\"\r\ncontent-length: 0\r\n\r\n")?;
            }
            (_, Some(answer)) => answer.write(client.get_mut())?,
        }
    }
}
