//! The daemon's end of the socket. It sleeps until someone connects, and gives each of a bounded
//! number of connections a thread, so that `status` answers while `wait` runs.

use std::fs::{self, Permissions};
use std::io::{self, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::protocol::{self, MAX_REQUEST_BYTES, Pipe, Reply, Request};
use super::versions::{self, CANNOT_READ};
use super::{handler, with_socket_path};
use crate::lock::{Mutex, rank};
use crate::pool::{Context, OpenPool, RETRY_INTERVAL, Result, SOCKET_FILE};

const MAX_CONNECTIONS: usize = 64;
/// How long a client may take to send its request, or to take a part of the reply.
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);
/// How long a stream may stand still. A receive keeps programs from writing, so it must end some time.
const STREAM_PATIENCE: Duration = Duration::from_secs(3600);
const STREAM_BUFFER_BYTES: usize = 1 << 20;
/// How long the last replies may hold up the daemon's exit.
const FAREWELL: Duration = Duration::from_secs(2);

/// Unmounts, and returns how closing the engine went.
pub type Unmount = Box<dyn Fn() -> Result<()> + Send + Sync>;
/// Mounts the snapshot of some name on a directory.
pub type MountSnapshot = Box<dyn Fn(&str, &Path) -> Result<()> + Send + Sync>;

pub struct Server {
    open: Arc<OpenPool>,
    mount_point: String,
    /// Held while it runs, which takes seconds if the kernel has millions of files to forget.
    unmount: Mutex<Unmount, rank::Request>,
    mount_snapshot: MountSnapshot,
    closing: AtomicBool,
    /// Connections being served, and those of them whose request has arrived.
    connections: AtomicUsize,
    requests: AtomicUsize,
}

impl Server {
    pub fn start(
        open: Arc<OpenPool>,
        mount_point: String,
        unmount: Unmount,
        mount_snapshot: MountSnapshot,
    ) -> Result<Arc<Self>> {
        let listener = with_socket_path(&open.pool, |path| {
            // The pool's lock is held, so any socket here is a dead daemon's.
            let _ = fs::remove_file(path);
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
            Ok(listener)
        })
        .cannot("create the control socket in", open.pool.dir())?;
        let server = Arc::new(Server {
            open,
            mount_point,
            unmount: unmount.into(),
            mount_snapshot,
            closing: AtomicBool::new(false),
            connections: AtomicUsize::new(0),
            requests: AtomicUsize::new(0),
        });
        let accepting = Arc::clone(&server);
        thread::Builder::new().name("control".into()).spawn(move || accepting.accept(&listener))?;
        Ok(server)
    }

    /// Takes no more requests. Their senders wait for the pool's lock instead.
    pub fn close(&self) {
        self.closing.store(true, Ordering::SeqCst);
        let _ = fs::remove_file(self.open.pool.dir().join(SOCKET_FILE));
    }

    /// Lets the requests under way send their replies.
    pub fn finish(&self) {
        drop(self.unmount.lock());
        let deadline = Instant::now() + FAREWELL;
        while self.requests.load(Ordering::SeqCst) > 0 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn accept(self: &Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            if let Err(error) = stream.and_then(|stream| self.admit(stream)) {
                log::warn!("cannot take a control connection: {error}");
                // Whatever ran out will not be back at once.
                thread::sleep(RETRY_INTERVAL * 10);
            }
        }
    }

    fn admit(self: &Arc<Self>, stream: UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(CLIENT_PATIENCE))?;
        stream.set_write_timeout(Some(CLIENT_PATIENCE))?;
        let user = rustix::net::sockopt::socket_peercred(&stream)?.uid;
        let refusal = if !user.is_root() && user != rustix::process::geteuid() {
            Some("only the pool's owner may control it; run the command as that user")
        } else if self.connections.load(Ordering::SeqCst) >= MAX_CONNECTIONS {
            Some("the daemon is busy with too many commands; try again when some have finished")
        } else {
            None
        };
        if let Some(refusal) = refusal {
            let _ = protocol::send(&stream, &Reply::Failed(refusal.into()));
            return Ok(());
        }
        self.connections.fetch_add(1, Ordering::SeqCst);
        let server = Arc::clone(self);
        let spawned = thread::Builder::new().name("request".into()).spawn(move || {
            server.serve(&stream);
            server.connections.fetch_sub(1, Ordering::SeqCst);
        });
        if spawned.is_err() {
            self.connections.fetch_sub(1, Ordering::SeqCst);
        }
        spawned.map(drop)
    }

    fn serve(&self, stream: &UnixStream) {
        let request = protocol::receive(BufReader::new(stream), MAX_REQUEST_BYTES)
            .and_then(|message| Ok(versions::unpack(&message)?));
        self.requests.fetch_add(1, Ordering::SeqCst);
        let reply = match request {
            Ok(_) if self.closing.load(Ordering::SeqCst) => Reply::Closing,
            Ok(request) => self
                .answer(request, stream)
                .unwrap_or_else(|failure| Reply::Failed(failure.to_string())),
            Err(error) => Reply::Failed(format!(
                "{CANNOT_READ}: {error}; if ebbfs was upgraded, `umount` the pool and mount it again"
            )),
        };
        // A client that has left needs no reply.
        let _ = protocol::send(stream, &reply);
        self.requests.fetch_sub(1, Ordering::SeqCst);
    }

    fn answer(&self, request: Request, mut stream: &UnixStream) -> Result<Reply> {
        if !request.only_reads() {
            log::info!("command: {}", request.for_log()?);
        }
        let done = |()| Reply::Done { warnings: Vec::new() };
        let mut reply = match request {
            Request::Unmount => (self.unmount.lock())().map(done),
            Request::MountSnapshot { name, point } => {
                (self.mount_snapshot)(&name, &point).map(done)
            }
            Request::Send { .. } => {
                stream.set_write_timeout(Some(STREAM_PATIENCE))?;
                // It is only a matter of speed.
                rustix::net::sockopt::set_socket_send_buffer_size(stream, STREAM_BUFFER_BYTES).ok();
                let sink = &mut |bytes: &[u8], sent| {
                    protocol::send(stream, &Reply::Piece { len: bytes.len() as u32, sent })?;
                    stream.write_all(bytes)
                };
                handler::handle(&self.open, request, Pipe::To(sink))
            }
            Request::Receive { .. } => {
                stream.set_read_timeout(Some(STREAM_PATIENCE))?;
                protocol::send(stream, &Reply::Ready)?;
                handler::handle(&self.open, request, Pipe::From(&mut BufReader::new(stream)))
            }
            _ => handler::handle(&self.open, request, Pipe::None),
        }?;
        if let Reply::Status(overview) = &mut reply {
            overview.status.mount_point = Some(self.mount_point.clone());
            if !self.open.writable {
                overview.status.mounted_read_only = true;
                overview.status.read_only.get_or_insert("it is mounted with `ro`".into());
            }
            overview.pid = Some(std::process::id());
        }
        Ok(reply)
    }
}
