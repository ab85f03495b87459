//! The command's end: it asks the daemon if there is one, and otherwise opens the pool itself
//! for as long as the request takes.

use std::io::{self, BufReader, ErrorKind, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::protocol::{self, MAX_REPLY_BYTES, Overview, Pipe, Reply, Request};
use super::versions::{self, CANNOT_READ};
use super::{handler, with_socket_path};
use crate::engine::Access;
use crate::pool::paths::shown;
use crate::pool::{Failure, LOCK_PATIENCE, Lock, Pool, RETRY_INTERVAL, Result};
use crate::problems::{self, Silence};
use crate::report::Status;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

/// Is shown the status now and then while a request runs.
pub type Observer<'a> = Option<&'a (dyn Fn(&Status) + Sync)>;

/// Never returns `Reply::Failed` or `Reply::Closing`.
pub fn ask(pool: &Pool, request: &Request, observer: Observer) -> Result<Reply> {
    ask_with(pool, request, observer, Pipe::None)
}

/// Like `ask`, for a request that has a stream.
pub fn ask_with(
    pool: &Pool,
    request: &Request,
    observer: Observer,
    mut pipe: Pipe,
) -> Result<Reply> {
    let mut deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        if let Some(daemon) = Daemon::connect(pool) {
            // A daemon answers even while its settings are being edited, or are gone.
            pool.config().map_or(Ok(()), |config| pool.check_key_is_wanted(&config))?;
            let poll = || match Daemon::connect(pool)?.ask(&Request::Status { events: 0 }) {
                Ok(Some(Reply::Status(overview))) => Some(overview.status),
                _ => None,
            };
            if let Some(reply) = observed(observer, poll, || daemon.ask_with(request, &mut pipe))? {
                return Ok(reply);
            }
        } else {
            pool.check_usable()?;
            let config = pool.config()?;
            // While the lock is taken a daemon may be starting, which would need no passphrase.
            if let Some(lock) = pool.try_lock()? {
                if !pool.lacks_passphrase(&config) {
                    return answer_here(pool, lock, request, observer, pipe);
                }
                // Nobody has to wait for the lock while a person types.
                drop(lock);
                pool.passphrase(&config)?;
                deadline = Instant::now() + LOCK_PATIENCE;
                continue;
            }
        }
        if Instant::now() > deadline {
            return Err(pool.in_use());
        }
        thread::sleep(RETRY_INTERVAL);
    }
}

/// The status with its problems, and up to `events` lines of history.
pub fn overview(pool: &Pool, events: usize) -> Result<Overview> {
    overview_in(ask(pool, &Request::Status { events }, None)?, pool)
}

/// Takes the reply to a request for the status, and lists the problems in it.
pub fn overview_in(reply: Reply, pool: &Pool) -> Result<Overview> {
    let Reply::Status(mut overview) = reply else { return Err(unexpected_reply()) };
    problems::list(pool.dir(), &mut overview.status);
    Ok(*overview)
}

pub fn unexpected_reply() -> Failure {
    "the daemon's reply makes no sense; if ebbfs was upgraded, `umount` the pool and mount it again"
        .into()
}

fn answer_here(
    pool: &Pool,
    lock: Lock,
    request: &Request,
    observer: Observer,
    pipe: Pipe,
) -> Result<Reply> {
    let access = match request.only_reads() {
        true => Access::ReadOnly,
        false => Access::ReadWrite,
    };
    let open = pool.open(lock, pool.config()?, access)?;
    let poll = || open.engine.status().ok();
    let reply = observed(observer, poll, || handler::handle(&open, request.clone(), pipe));
    open.close_after(reply)
}

fn observed<T>(
    observer: Observer,
    poll: impl Fn() -> Option<Status> + Send,
    work: impl FnOnce() -> T,
) -> T {
    let Some(observer) = observer else {
        return work();
    };
    thread::scope(|scope| {
        let (_working, ended) = crossbeam_channel::bounded::<()>(0);
        scope.spawn(move || {
            while ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if let Some(status) = poll() {
                    observer(&status);
                }
            }
        });
        work()
    })
}

/// A connection to a pool's daemon, good for one request.
pub struct Daemon<'a> {
    pool: &'a Pool,
    /// `None` if the daemon has left so many connections waiting that the kernel takes no more.
    stream: Option<UnixStream>,
}

/// Like `UnixStream::connect`, which would wait for ever for a daemon that accepts nothing.
fn connect(path: &Path) -> io::Result<Option<UnixStream>> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    match net::connect(&socket, &SocketAddrUnix::new(path)?) {
        Err(Errno::AGAIN) => return Ok(None),
        result => result?,
    }
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false).map(|()| Some(stream))
}

impl<'a> Daemon<'a> {
    pub fn connect(pool: &'a Pool) -> Option<Daemon<'a>> {
        Some(Daemon { pool, stream: with_socket_path(pool, connect).ok()? })
    }

    /// `None` if the daemon is ending, and the request may safely be made again. Only the status has
    /// a time limit, since other requests may take days.
    pub fn ask(self, request: &Request) -> Result<Option<Reply>> {
        self.ask_with(request, &mut Pipe::None)
    }

    fn ask_with(self, request: &Request, pipe: &mut Pipe) -> Result<Option<Reply>> {
        let stream = self.stream.as_ref().ok_or(Silence)?;
        let is_status = matches!(request, Request::Status { .. });
        stream.set_read_timeout(is_status.then_some(problems::PATIENCE))?;
        let message = serde_json::to_value(request)?;
        // A daemon that refuses the connection says why without reading the request.
        let sent = protocol::send(stream, &versions::pack(&message));
        let mut replies = BufReader::new(stream);
        let mut reply = protocol::receive(&mut replies, MAX_REPLY_BYTES);
        // A request whose stream has begun to flow cannot be made again.
        let may_repeat = !matches!(reply, Ok(Reply::Ready | Reply::Piece { .. }));
        if !may_repeat {
            reply = relay(reply?, &mut replies, pipe)?;
        }
        match reply {
            Ok(Reply::Closing) => Ok(None),
            Ok(Reply::Failed(cause))
                if cause.starts_with(CANNOT_READ) && versions::is_beyond_version_1(&message) =>
            {
                Err("the pool is mounted by an earlier ebbfs, which lacks this command or one of its \
                     options; nothing was changed, so `umount` the pool, mount it again and repeat \
                     the command"
                    .into())
            }
            Ok(Reply::Failed(cause)) => Err(cause.into()),
            Ok(reply) => Ok(Some(reply)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(Silence.into()),
            Err(error) if error.kind() == ErrorKind::Other => Err(unexpected_reply()),
            Err(error) if may_repeat && (sent.is_err() || request.only_reads() || was_unread(&error)) => Ok(None),
            Err(_) if matches!(request, Request::ChangeKey { .. }) => {
                Err("the daemon ended before it answered; keep both passphrases until a mount has \
                 shown which one opens the pool"
                    .into())
            }
            Err(_) => Err(format!(
                "the daemon ended before it answered; see {}, and run the command again",
                shown(&self.pool.log_path())
            )
            .into()),
        }
    }
}

/// Passes a request's stream on, and returns what comes after it. It fails if the command's own end of
/// the stream does.
fn relay(
    mut reply: Reply,
    replies: &mut BufReader<&UnixStream>,
    pipe: &mut Pipe,
) -> Result<io::Result<Reply>> {
    let mut piece = Vec::new();
    loop {
        match (reply, &mut *pipe) {
            (Reply::Piece { len, sent }, Pipe::To(sink)) => {
                piece.resize(piece.len().max(len as usize), 0);
                if let Err(error) = replies.read_exact(&mut piece[..len as usize]) {
                    return Ok(Err(error));
                }
                sink(&piece[..len as usize], sent)
                    .map_err(|error| format!("cannot write the stream: {error}"))?;
            }
            (Reply::Ready, Pipe::From(input)) => {
                // Whichever side fails, the daemon then says what has become of the stream.
                let mut socket = *replies.get_ref();
                io::copy(&mut BufReader::with_capacity(256 << 10, input), &mut socket).ok();
                socket.shutdown(Shutdown::Write).ok();
            }
            (reply, _) => return Ok(Ok(reply)),
        }
        reply = match protocol::receive(&mut *replies, MAX_REPLY_BYTES) {
            Ok(reply) => reply,
            failure => return Ok(failure),
        };
    }
}

/// A socket that is closed with data unread resets its peer.
fn was_unread(error: &io::Error) -> bool {
    error.kind() == ErrorKind::ConnectionReset
}
