//! The index's directory, and how far the sled files in it can be trusted.
//!
//! sled's own flush is not durable, so its files are used again in two cases only: they were synced
//! and checksummed at a clean stop, or the machine has not restarted since they were written.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, fallocate};

use super::schema::SegmentId;
use crate::disk::is_full;
use crate::disk::label::PoolId;
use crate::encoding::{crc32c, mix};
use crate::error::{Error, Result};

const CACHE_BYTES: u64 = 96 << 20;
/// The room that sled is left beyond what it is given. It rewrites whole nodes, in segments of
/// half a mebibyte.
const SLACK_BYTES: usize = 3 << 20;
/// The room is checked again after sled has been given this much.
const CHECKED_BYTES: usize = 256 << 10;
/// sled's threads can hold its lock for a moment after it is dropped.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const AUTHENTICATED: &str = " authenticated";

/// The newest labels that a pool directory has seen.
#[derive(Clone, Copy)]
pub(super) struct Seen {
    pub epoch: u64,
    /// Without this, labels from before an upgrade could claim any epoch.
    pub is_authenticated: bool,
}

/// The segments that one mount may have been filling.
pub struct OwnSegments {
    /// Those that it began have this id or a higher one.
    pub first: SegmentId,
    pub resumed: Vec<SegmentId>,
}

impl OwnSegments {
    pub fn contains(&self, id: SegmentId) -> bool {
        id >= self.first || self.resumed.contains(&id)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Trust {
    Sealed,
    /// The daemon died, and the kernel still has all that it wrote.
    SameBoot,
}

#[derive(Clone)]
pub(super) struct IndexDir {
    path: PathBuf,
}

impl IndexDir {
    pub fn new(path: &Path) -> Result<Self> {
        let dir = IndexDir { path: path.to_owned() };
        let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(path);
        made.map_err(|error| dir.failed(error))?;
        Ok(dir)
    }

    fn failed(&self, error: io::Error) -> Error {
        match is_full(&error) {
            true => self.full(),
            false => Error::Io(format!("cannot use the index in {:?}: {error}", self.path)),
        }
    }

    pub fn full(&self) -> Error {
        Error::IndexFull(self.path.clone())
    }

    /// Returns a test of whether sled may be given so many bytes more.
    pub fn room_check(&self) -> impl FnMut(usize) -> bool {
        let mut allowed_bytes = 0;
        move |bytes| {
            if bytes > allowed_bytes && self.has_room(SLACK_BYTES + 2 * bytes) {
                allowed_bytes = bytes.max(CHECKED_BYTES);
            }
            allowed_bytes.checked_sub(bytes).map(|left| allowed_bytes = left).is_some()
        }
    }

    /// Takes the room for a moment, because `statvfs` leaves out quotas. It is believed only where
    /// that cannot be done, and on tmpfs, where taking memory is slow.
    fn has_room(&self, bytes: usize) -> bool {
        let Ok(stats) = rustix::fs::statfs(&self.path) else { return true };
        let free_bytes = stats.f_bavail.saturating_mul(stats.f_bsize as u64);
        let is_said_to = stats.f_blocks == 0 || free_bytes >= bytes as u64;
        let take = |file: File| Ok(fallocate(file, FallocateFlags::empty(), 0, bytes as u64)?);
        match stats.f_type == libc::TMPFS_MAGIC {
            true => is_said_to,
            false => tempfile::tempfile_in(&self.path)
                .and_then(take)
                .map_or_else(|error| is_said_to && !is_full(&error), |()| true),
        }
    }

    fn sled_path(&self) -> PathBuf {
        self.path.join("sled")
    }

    /// Withdraws the trust as it reports it, so an index that crashes its reader is rebuilt.
    pub fn take_trust(&self) -> Option<Trust> {
        let state = fs::read_to_string(self.path.join("state")).ok()?;
        self.distrust();
        if Some(&state) == open_state().as_ref() {
            return Some(Trust::SameBoot);
        }
        (state.starts_with("sealed") && state == self.sealed_state(false).ok()?)
            .then_some(Trust::Sealed)
    }

    pub fn distrust(&self) {
        fs::remove_file(self.path.join("state")).ok();
    }

    pub fn mark_open(&self) {
        if let Some(state) = open_state() {
            fs::write(self.path.join("state"), state).ok();
        }
    }

    pub fn open(&self) -> Result<sled::Db> {
        self.await_unlocked();
        let config = sled::Config::new().path(self.sled_path());
        config.cache_capacity(CACHE_BYTES).flush_every_ms(None).open().map_err(
            |error| match error {
                sled::Error::Io(error) if is_full(&error) => self.full(),
                other => other.into(),
            },
        )
    }

    pub fn open_empty(&self) -> Result<sled::Db> {
        self.distrust();
        match fs::remove_dir_all(self.sled_path()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.failed(error)),
            _ => self.open(),
        }
    }

    fn await_unlocked(&self) {
        let Ok(file) = File::open(self.sled_path().join("db")) else { return };
        let deadline = Instant::now() + LOCK_PATIENCE;
        while file.try_lock().is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        // A child process that is being started could keep the descriptor, and so the lock.
        file.unlock().ok();
    }

    pub fn seal(&self) -> Result<()> {
        self.await_unlocked();
        let state = self.sealed_state(true).map_err(|error| self.failed(error))?;
        fs::write(self.path.join("state"), state).map_err(|error| self.failed(error))
    }

    fn sealed_state(&self, sync: bool) -> io::Result<String> {
        Ok(format!("sealed {:016x}\n", checksum_tree(&self.sled_path(), sync)?))
    }

    pub fn last_seen(&self, pool: PoolId) -> Option<Seen> {
        let facts = self.read_note("epoch", &pool.to_string())?;
        let epoch = facts.trim_end_matches(AUTHENTICATED).parse().ok()?;
        Some(Seen { epoch, is_authenticated: facts.ends_with(AUTHENTICATED) })
    }

    /// It only serves to notice that every newer disk is absent or was replaced.
    pub fn set_last_seen(&self, pool: PoolId, seen: Seen) {
        let kind = if seen.is_authenticated { AUTHENTICATED } else { "" };
        self.write_note("epoch", &pool.to_string(), &format!("{}{kind}", seen.epoch));
    }

    /// `None` unless the mount with this session ran on this host and from this directory. Whoever
    /// holds the directory's lock then knows that the mount has ended.
    pub fn own_segments(&self, session: u64) -> Option<OwnSegments> {
        let facts = self.read_note("segments", &on_this_host(session))?;
        let mut ids = facts.split(' ').map(|id| id.parse().ok().map(SegmentId));
        Some(OwnSegments { first: ids.next()??, resumed: ids.collect::<Option<_>>()? })
    }

    pub fn set_own_segments(&self, session: u64, OwnSegments { first, resumed }: &OwnSegments) {
        let ids = Vec::from_iter([first].into_iter().chain(resumed).map(|id| id.0.to_string()));
        self.write_note("segments", &on_this_host(session), &ids.join(" "));
    }

    /// The facts in a file of one line, if it is whole and about `subject`.
    fn read_note(&self, name: &str, subject: &str) -> Option<String> {
        let text = fs::read_to_string(self.path.join(name)).ok()?;
        let (line, checksum) = text.trim_end().rsplit_once(' ')?;
        let facts = line.strip_prefix(subject)?.strip_prefix(' ')?;
        (checksum == crc32c(line.as_bytes()).to_string()).then(|| facts.into())
    }

    /// The file is not synced, and an error is ignored, so nothing may depend on it being there.
    fn write_note(&self, name: &str, subject: &str, facts: &str) {
        let line = format!("{subject} {facts}");
        fs::write(self.path.join(name), format!("{line} {}\n", crc32c(line.as_bytes()))).ok();
    }
}

fn on_this_host(session: u64) -> String {
    let machine = fs::read("/etc/machine-id").unwrap_or_default();
    let host = [rustix::system::uname().nodename().to_bytes(), &machine].concat();
    format!("{session:016x} {:08x}", crc32c(&host))
}

fn open_state() -> Option<String> {
    Some(format!("open {}", fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?))
}

/// A checksum of the names and contents below `path`, whatever their order.
fn checksum_tree(path: &Path, sync: bool) -> io::Result<u64> {
    let mut file = File::open(path)?;
    let mut sum = u64::from(crc32c(path.file_name().unwrap_or_default().as_encoded_bytes()));
    if file.metadata()?.is_dir() {
        for entry in fs::read_dir(path)? {
            sum = sum.wrapping_add(checksum_tree(&entry?.path(), sync)?);
        }
    } else {
        let mut chunk = Vec::new();
        while (&mut file).take(1 << 18).read_to_end(&mut chunk)? > 0 {
            sum = mix(sum ^ u64::from(crc32c(&chunk)));
            chunk.clear();
        }
    }
    if sync {
        file.sync_all()?;
    }
    Ok(mix(sum))
}
