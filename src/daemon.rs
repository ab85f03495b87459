//! The process behind a mount.
//!
//! However the mount ends (`ebbfs unmount`, `umount` or a signal), the main thread closes the
//! engine before the process exits. A panic is the exception: memory is then in doubt, so the
//! process exits at once and the next mount replays the journal.

mod alert;
pub mod background;
mod kernel;
mod logging;
pub mod options;
mod replication;
mod snapshots;
pub mod unmount;
mod utab;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, select};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::control::server::{Server, Unmount};
use crate::engine::Access;
use crate::fuse::{Adapter, KernelCache};
use crate::pool::config::Schedule;
use crate::pool::mounts::{self, Mount};
use crate::pool::paths::{self, shown};
use crate::pool::{Context, OpenPool, Pool, Result, create};
use options::MountOptions;

/// How long the kernel may take to end the session after an unmount.
const UNMOUNT_PATIENCE: Duration = Duration::from_secs(10);
/// How long programs may go on using a busy mount after a signal.
const SIGNAL_GRACE: Duration = Duration::from_secs(1);

/// Mounts the pool and serves it to the end. `on_ready` gets the warnings once the mount answers.
pub fn run(
    pool: &Pool,
    mount_point: &Path,
    options: &MountOptions,
    log_to_stderr: bool,
    on_ready: impl FnOnce(&[String]),
) -> Result<()> {
    crate::disk::Buffer::configure_allocator();
    pool.check_usable()?;
    let mount_point = paths::resolve(mount_point)?;
    let config = pool.config()?;
    check_placement(pool, &config.disks, &mount_point)?;
    pool.passphrase(&config)?;
    let lock = pool.lock()?;
    // The command that held the lock may have changed the disks.
    let mut config = pool.config()?;
    config.settings.overrides.waives_quorum = options.waives_quorum;
    let mut warnings = prepare_mount_point(pool, &mount_point)?;
    logging::start(pool.log_path(), log_to_stderr, config.is_encrypted);
    snapshots::detach_all(pool);
    let (alert_command, schedule) = (config.alert_command.clone(), config.replication.take());
    warnings.extend(config.warnings());
    warnings.extend(pool.unused_key_warning(&config));
    warnings.extend(options.warning());
    warnings.extend(alert::check(&alert_command, pool));
    let access = match options.read_only() {
        true => Access::ReadOnly,
        false => Access::ReadWrite,
    };
    let result = pool.open(lock, config, access).and_then(|open| {
        warnings.extend(open.engine.warnings());
        let open = Arc::new(open);
        match Daemon::start(&open, &mount_point, options, alert_command, schedule) {
            Ok(daemon) => {
                let version = env!("CARGO_PKG_VERSION");
                log::info!("ebbfs {version} mounted on {}", shown(&mount_point));
                warnings.extend(utab::name_helper(&daemon.mount, options));
                on_ready(&warnings);
                notify_systemd("READY=1");
                daemon.serve()
            }
            Err(failure) => open.close_after(Err(failure)),
        }
    });
    match &result {
        Ok(()) => log::info!("unmounted; everything is durable"),
        Err(failure) => log::error!(target: logging::FILE_ONLY, "{failure}"),
    }
    result
}

/// A mount over its own disks or pool directory would wait on itself for ever.
fn check_placement(pool: &Pool, disks: &[PathBuf], mount_point: &Path) -> Result<()> {
    let disks = disks.iter().map(|disk| ("disk", disk.as_path()));
    for (kind, path) in disks.chain([("pool directory", pool.dir())]) {
        let real = paths::resolve(path)?;
        let relation = if path.starts_with(mount_point) || real.starts_with(mount_point) {
            "would hide"
        } else if mount_point.starts_with(&real) {
            "is inside"
        } else {
            continue;
        };
        return Err(format!(
            "the mount point {} {relation} the {kind} {}; mount the pool somewhere else",
            shown(mount_point),
            shown(path)
        )
        .into());
    }
    Ok(())
}

/// Clears what a dead daemon left mounted, and returns warnings.
fn prepare_mount_point(pool: &Pool, point: &Path) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for mount in mounts::of(pool.dir()).into_iter().chain(mounts::at(point)) {
        if mount.is_stale() {
            kernel::detach(&mount)?;
            warnings.push(format!(
                "cleared the stale mount on {}, whose daemon had died",
                shown(&mount.point)
            ));
        }
    }
    if let Some(mount) = mounts::at(point) {
        return Err(format!(
            "the pool {} is already mounted on {}; unmount it, or choose another mount point",
            shown(&mount.pool_dir),
            shown(point)
        )
        .into());
    }
    if !point.is_dir() {
        let point = shown(point);
        let advice = "create it with mkdir, or name another";
        return Err(format!("the mount point {point} is not a directory; {advice}").into());
    }
    if create::first_entry(point)?.is_some() {
        let point = shown(point);
        warnings.push(format!("the files in {point} are hidden while the pool is mounted"));
    }
    Ok(warnings)
}

struct Daemon {
    open: Arc<OpenPool>,
    mount: Mount,
    server: Arc<Server>,
    signals: Receiver<i32>,
    /// Disconnects when the kernel has ended the session.
    session_ended: Receiver<()>,
    /// How closing the engine went, for the commands that wait to hear.
    closed: Arc<OnceLock<std::result::Result<(), String>>>,
    /// Dropping it ends the alert watcher and the replications.
    watching: Sender<()>,
    replicating: Option<JoinHandle<()>>,
}

impl Daemon {
    fn start(
        open: &Arc<OpenPool>,
        mount_point: &Path,
        options: &MountOptions,
        alert_command: Vec<String>,
        schedule: Option<Schedule>,
    ) -> Result<Daemon> {
        let signals = catch_signals()?;
        // Holding the caller's directory would keep its filesystem busy.
        std::env::set_current_dir("/").cannot("enter", Path::new("/"))?;
        let settings = options.settings();
        if !settings.has_xattrs && open.engine.fs().xattrs().has_acls()? {
            return Err(
                "files in this pool have access control lists, which `noxattr` would leave \
                        unenforced; mount without it"
                    .into(),
            );
        }
        let cache = Arc::new(KernelCache::default());
        let adapter = Adapter::new(open.engine.clone(), cache.clone(), settings);
        let (mount, session_ended) =
            kernel::mount(adapter, &cache, open.pool.dir(), mount_point, options)?;
        let closed = Arc::new(OnceLock::new());
        let unmount = unmount_on_request(&mount, &session_ended, open, &closed);
        let point = mount_point.to_string_lossy().into_owned();
        let (watching, stop_watching) = crossbeam_channel::bounded(0);
        let (own, options) = (Arc::clone(open), options.clone());
        let mount_snapshot =
            Box::new(move |name: &str, point: &Path| snapshots::mount(&own, &options, name, point));
        let follow = |schedule| replication::follow(open, schedule, stop_watching.clone());
        let (server, replicating) =
            alert::watch(open, alert_command, &point, stop_watching.clone())
                .and_then(|()| Server::start(Arc::clone(open), point, unmount, mount_snapshot))
                .and_then(|server| {
                    Ok((server, schedule.filter(|_| open.writable).map(follow).transpose()?))
                })
                .inspect_err(|_| _ = kernel::detach(&mount))?;
        open.engine.start();
        Ok(Daemon {
            open: Arc::clone(open),
            mount,
            server,
            signals,
            session_ended,
            closed,
            watching,
            replicating,
        })
    }

    fn serve(self) -> Result<()> {
        select! {
            recv(self.session_ended) -> _ => {}
            recv(self.signals) -> signal => {
                log::info!("stopping on signal {}", signal.unwrap_or_default());
                kernel::write_back(&self.mount);
                if let Err(failure) = kernel::detach(&self.mount) {
                    log::warn!("{failure}");
                }
                let _ = self.session_ended.recv_timeout(SIGNAL_GRACE);
            }
        }
        notify_systemd("STOPPING=1");
        self.server.close();
        drop(self.watching);
        self.replicating.into_iter().for_each(|thread| _ = thread.join());
        snapshots::detach_all(&self.open.pool);
        let closed = self.closed.get_or_init(|| {
            self.open.engine.close().map_err(|error| {
                format!("the pool is unmounted, but its last writes may not be durable: {error}")
            })
        });
        self.server.finish();
        Ok(closed.clone()?)
    }
}

fn unmount_on_request(
    mount: &Mount,
    session_ended: &Receiver<()>,
    open: &Arc<OpenPool>,
    closed: &Arc<OnceLock<std::result::Result<(), String>>>,
) -> Unmount {
    let (mount, session_ended) = (mount.clone(), session_ended.clone());
    let (open, closed) = (Arc::clone(open), Arc::clone(closed));
    Box::new(move || {
        kernel::unmount(&mount)?;
        if session_ended.recv_timeout(UNMOUNT_PATIENCE).is_err_and(|e| e.is_timeout()) {
            open.engine.sync()?;
            return Err(format!(
                "{} is unmounted and its data is durable, but a bind mount, a container or an \
                 open file still uses the pool; the daemon ends when that does, or on `kill {}`",
                shown(&mount.point),
                std::process::id()
            )
            .into());
        }
        Ok(closed.wait().clone()?)
    })
}

fn catch_signals() -> Result<Receiver<i32>> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let (sender, receiver) = crossbeam_channel::bounded(1);
    thread::Builder::new().name("signals".into()).spawn(move || {
        for signal in signals.forever() {
            let _ = sender.try_send(signal);
        }
    })?;
    Ok(receiver)
}

/// Tells systemd the service's state, if it is listening.
fn notify_systemd(state: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&socket),
    };
    let sent = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &to));
    if let Err(error) = sent {
        log::warn!("cannot notify systemd: {error}");
    }
}
