//! The pool directory: `ebbfs.toml`, the index, the log and the control socket.
//!
//! It holds nothing irreplaceable, and only its owner may enter it. Whoever has the engine open
//! holds a lock on the directory itself, which the kernel drops when that process ends.

mod buckets;
pub mod config;
pub mod create;
mod devices;
mod growth;
pub mod key;
pub mod ladder;
pub mod mounts;
pub mod paths;
pub mod recover;
mod rollback;
pub mod sides;
pub mod sizing;
mod unmounted;

use std::fmt::Display;
use std::fs::{self, File, Permissions, TryLockError};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::crypto::Passphrase;
use crate::disk::{Places, is_same_place};
use crate::engine::{Access, Description, Engine, NewDisk};
use crate::lock::{Mutex, rank};
use config::Config;
use key::KeySource;
use paths::{shown, typed};

/// Why a command failed. Its text names the cause and what to do next.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;
pub type Result<T> = std::result::Result<T, Failure>;

pub trait Context<T> {
    /// Turns an error into "cannot ACTION PATH: cause".
    fn cannot(self, action: &str, path: &Path) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn cannot(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| format!("cannot {action} {}: {cause}", shown(path)).into())
    }
}

pub const CONFIG_FILE: &str = "ebbfs.toml";
const INDEX_DIR: &str = "index";
pub const LOG_FILE: &str = "ebbfs.log";
pub const SOCKET_FILE: &str = "control.sock";
/// Present while the disks may hold a newer ladder than the configuration.
const LADDER_MARKER_FILE: &str = "ladder.pending";

/// How long to wait for a short command, or a daemon that is closing, to release the pool.
pub const LOCK_PATIENCE: Duration = Duration::from_secs(30);
pub const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// Where a pool directory is. It may have been deleted.
#[derive(Clone)]
pub struct Pool {
    dir: PathBuf,
    key: KeySource,
}

/// The right to open a pool's engine.
pub struct Lock {
    _dir: File,
}

impl Pool {
    /// The pool that `path` names: its directory, or the place where it is mounted.
    pub fn find(path: &Path) -> Result<Pool> {
        let path = paths::resolve_local(path)?;
        let dir = mounts::at(&path).map_or(path, |mount| mount.pool_dir);
        Ok(Pool { dir, key: KeySource::default() })
    }

    pub fn with_key(self, key: KeySource) -> Pool {
        Pool { key, ..self }
    }

    /// `None` if the pool is not encrypted. The first call may ask for it on the terminal.
    pub fn passphrase(&self, config: &Config) -> Result<Option<&Passphrase>> {
        self.check_key_is_wanted(config)?;
        config.is_encrypted.then(|| self.key.passphrase(&self.dir)).transpose()
    }

    /// Whoever names a key expects encryption, and must not be left to store plain text.
    pub fn check_key_is_wanted(&self, config: &Config) -> Result<()> {
        if config.is_encrypted || !self.key.is_given() {
            return Ok(());
        }
        Err(format!(
            "a key file was given, but the pool {} is not encrypted and would store new files in \
             plain text; leave the key out if that is right, and otherwise find out who replaced \
             the pool",
            shown(&self.dir)
        )
        .into())
    }

    /// The variable may be meant for another pool, so it is no reason to refuse this one.
    pub fn unused_key_warning(&self, config: &Config) -> Option<String> {
        (!config.is_encrypted && self.key.has_file()).then(|| {
            format!(
                "{} is set, but this pool is not encrypted: it stores plain text",
                key::VARIABLE
            )
        })
    }

    /// Whether `passphrase` would have to read a file or ask.
    pub fn lacks_passphrase(&self, config: &Config) -> bool {
        config.is_encrypted && !self.key.is_known()
    }

    /// From now on, nobody is asked for the passphrase.
    pub fn stop_asking(&mut self) {
        self.key.stop_asking();
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn config_path(&self) -> PathBuf {
        self.dir.join(CONFIG_FILE)
    }

    pub fn log_path(&self) -> PathBuf {
        self.dir.join(LOG_FILE)
    }

    /// Fails unless the directory is a pool of this user's. Root is refused too: the files that
    /// it left on the disks would lock their owner out.
    pub fn check_usable(&self) -> Result<()> {
        let dir = shown(&self.dir);
        let path = self.config_path();
        match fs::metadata(&path) {
            Ok(file) if file.uid() == rustix::process::geteuid().as_raw() => Ok(()),
            Ok(file) => Err(format!(
                "the pool {dir} belongs to user {}; run the command as that user",
                file.uid()
            )
            .into()),
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                Err(format!("cannot enter {dir}: {error}; run the command as its owner").into())
            }
            Err(_) if mounts::of(&self.dir).iter().any(|mount| !mount.is_stale()) => Err(format!(
                "the pool directory {dir} is gone, though the pool is still mounted and its files \
                 are safe; run `ebbfs unmount {0}`, then `ebbfs recover {0} DISK...`",
                typed(&self.dir)
            )
            .into()),
            Err(_) => Err(format!("{dir} is not a pool: {}", self.what_instead()).into()),
        }
    }

    fn what_instead(&self) -> String {
        if let Some(mount) = self.dir.ancestors().skip(1).find_map(mounts::at) {
            format!("it is inside the mount {}; name that", shown(&mount.point))
        } else if self.dir.is_file() {
            format!("it is a file; name the directory that holds {CONFIG_FILE}")
        } else if create::is_disk(&self.dir) {
            "it is a disk of one; name the pool directory or its mount point".to_owned()
        } else {
            let state = if self.dir.exists() {
                "has no ebbfs.toml, and no pool is mounted on it"
            } else {
                "does not exist"
            };
            format!(
                "it {state}; name the directory given to `ebbfs init`, or bring a lost one back \
                 with `ebbfs recover POOL DISK...`"
            )
        }
    }

    /// `None` while another process holds the pool.
    pub fn try_lock(&self) -> Result<Option<Lock>> {
        let dir = File::open(&self.dir).cannot("open", &self.dir)?;
        match dir.try_lock() {
            Ok(()) => Ok(Some(Lock { _dir: dir })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).cannot("lock", &self.dir),
        }
    }

    /// Waits for another command or a closing daemon, and refuses at once if the pool is mounted.
    pub fn lock(&self) -> Result<Lock> {
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            self.check_not_mounted()?;
            if let Some(lock) = self.try_lock()? {
                return Ok(lock);
            }
            if Instant::now() > deadline {
                return Err(self.in_use());
            }
            std::thread::sleep(RETRY_INTERVAL);
        }
    }

    pub fn in_use(&self) -> Failure {
        format!(
            "the pool {} is in use by another ebbfs process; try again when that has finished",
            shown(&self.dir)
        )
        .into()
    }

    fn check_not_mounted(&self) -> Result<()> {
        match mounts::of(&self.dir).iter().find(|mount| !mount.is_stale()) {
            None => Ok(()),
            Some(mount) => Err(format!(
                "the pool {dir} is in use: it is already mounted on {}; run `ebbfs unmount {dir}` \
                 first",
                shown(&mount.point),
                dir = typed(&self.dir),
            )
            .into()),
        }
    }

    fn make_private(&self) -> Result<()> {
        let mode = fs::metadata(&self.dir).cannot("read", &self.dir)?.mode();
        if mode & 0o077 == 0 {
            return Ok(());
        }
        fs::set_permissions(&self.dir, Permissions::from_mode(0o700))
            .cannot("restrict access to", &self.dir)
    }

    pub fn config(&self) -> Result<Config> {
        Config::read(&self.config_path())
    }

    /// Opens the engine, and refuses a configuration whose layout differs from the disks'.
    pub fn open(&self, lock: Lock, mut config: Config, access: Access) -> Result<OpenPool> {
        self.make_private()?;
        let writable = matches!(access, Access::ReadWrite);
        let index_dir = self.dir.join(INDEX_DIR);
        let mut settings = std::mem::take(&mut config.settings);
        settings.overrides.side = sides::chosen(self);
        let open = OpenPool {
            engine: Engine::open(
                Arc::new(Places::new(settings.disk_timeout)),
                &config.pool_id,
                self.passphrase(&config)?,
                &index_dir,
                &config.disks,
                settings,
                access,
            )?,
            pool: self.clone(),
            writable,
            editing: Mutex::new(()),
            _lock: lock,
        };
        match open.check_layout(config) {
            Ok(()) => {
                open.save_settings().unwrap_or_else(|failure| {
                    log::warn!("cannot copy the settings to the disks: {failure}");
                });
                Ok(open)
            }
            Err(failure) => open.close_after(Err(failure)),
        }
    }
}

/// A locked pool with its engine. Changes of disks and ladder go through it, so that
/// `ebbfs.toml` follows them.
pub struct OpenPool {
    pub engine: Arc<Engine>,
    pub pool: Pool,
    pub writable: bool,
    /// Held for each rewrite of the configuration.
    editing: Mutex<(), rank::Config>,
    _lock: Lock,
}

impl OpenPool {
    /// Closes the engine. A failure in `result` comes before a failure to close.
    pub fn close_after<T>(&self, result: Result<T>) -> Result<T> {
        let closed = self.engine.close();
        let value = result?;
        closed?;
        Ok(value)
    }

    /// Keeps a copy for `ebbfs recover`.
    fn save_settings(&self) -> Result<()> {
        if self.writable {
            self.engine.save_settings(&config::saved::extract(&self.pool.config_path())?)?;
        }
        Ok(())
    }

    fn check_layout(&self, mut config: Config) -> Result<()> {
        if self.pool.dir.join(LADDER_MARKER_FILE).exists() {
            let description = self.record_ladder()?;
            (config.ladder, config.construction) = (description.ladder, description.construction);
        }
        config.check_layout(&self.engine.describe(), &self.pool.config_path())
    }

    /// Returns warnings about the new disk.
    pub fn add_disk(&self, disk: &NewDisk, force: bool) -> Result<Vec<String>> {
        if self.engine.describe().disks.iter().any(|known| is_same_place(known, &disk.path)) {
            return Err(format!(
                "{0} is already a disk of this pool; if a new drive has taken its place, run \
                 `ebbfs disk replace {1} {0} {0}`",
                typed(&disk.path),
                typed(&self.pool.dir)
            )
            .into());
        }
        let mut warnings =
            self.admit(disk, None, force, || self.engine.add_disk(disk).map(|()| None))?;
        warnings.extend(self.refit_ladder());
        Ok(warnings)
    }

    /// Returns warnings about the new disk.
    pub fn replace_disk(&self, old: &Path, new: &NewDisk, force: bool) -> Result<Vec<String>> {
        let replace = || self.engine.replace_disk(old, new);
        let warnings = match self.engine.unfinished_replacement(old, &new.path) {
            Some(_) => Vec::from_iter(replace()?),
            None => self.admit(new, Some(old), force, replace)?,
        };
        self.unlist_if_gone(old)?;
        Ok(warnings)
    }

    /// Returns warnings.
    pub fn remove_disk(&self, disk: &Path) -> Result<Vec<String>> {
        self.engine.remove_disk(disk)?;
        self.unlist_if_gone(disk)?;
        Ok(Vec::from_iter(self.refit_ladder()))
    }

    /// Lists a disk before `label` runs, so that no crash leaves data where no mount looks.
    fn admit(
        &self,
        new: &NewDisk,
        replaced: Option<&Path>,
        force: bool,
        label: impl FnOnce() -> crate::error::Result<Option<String>>,
    ) -> Result<Vec<String>> {
        let Description { pool_id, disks: mut others, .. } = self.engine.describe();
        if recover::holds(&new.path, &pool_id) {
            let (path, dir) = (typed(&new.path), typed(&self.pool.dir));
            let advice = match others.iter().any(|other| is_same_place(other, &new.path)) {
                true => "mount the new drive there first, or name another directory".to_owned(),
                false => format!(
                    "if it has moved, unmount the pool and run `ebbfs recover {dir} {path}`"
                ),
            };
            return Err(format!("{path} holds a disk of this pool; {advice}").into());
        }
        others.retain(|disk| Some(disk.as_path()) != replaced);
        let mut warnings = create::check_added_disk(&self.pool.dir, &others, &new.path)?;
        if !force {
            unmounted::check_added(&new.path, &self.engine.mount_points()?)?;
        }
        let made = paths::NewDirs::create([new.path.as_path()])?;
        {
            let _editing = self.editing.lock();
            config::list_disk(&self.pool.config_path(), &new.path)?;
        }
        match label() {
            Ok(warning) => warnings.extend(warning),
            Err(error) => {
                self.unlist_if_gone(&new.path)?;
                return Err(error.into());
            }
        }
        made.keep();
        Ok(warnings)
    }

    fn unlist_if_gone(&self, disk: &Path) -> Result<()> {
        let _editing = self.editing.lock();
        if self.engine.describe().disks.iter().any(|path| path == disk) {
            return Ok(());
        }
        config::unlist_disk(&self.pool.config_path(), disk)
    }
}
