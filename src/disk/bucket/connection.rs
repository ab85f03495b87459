//! The way to a bucket's objects, for as long as they are the disk that was opened.
//!
//! Requests cost money, so the label is not looked at after each write as a directory's is. It is
//! checked whenever the owner object has changed or is absent, and that is read before a file is
//! made or deleted, after any error, and otherwise once in the probe interval.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use super::quota::Quota;
use super::{Objects, Prefix};
use crate::disk::fence::Claim;
use crate::disk::label::{Label, PoolId};
use crate::disk::{DiskId, FileName, LOCK_FILE, is_full};
use crate::lock::Mutex;

/// More than a label or an owner object ever holds.
const SMALL_OBJECT_BYTES: usize = 32 << 10;
/// An attempt is refused if an earlier one took effect after all, or an overtaken mount wrote last.
const LABEL_ATTEMPTS: usize = 16;

/// Counts the times that this process has labelled a prefix. A disk that was opened before the last
/// of them is gone, although the prefix has a label and this mount's claim again.
#[derive(Default)]
pub struct LabelCount(AtomicU64);

impl LabelCount {
    pub(super) fn renew(&self) {
        self.0.fetch_add(1, SeqCst);
    }
}

#[derive(Default)]
struct LastSeen {
    /// When the bucket was last found to be this disk. `None` if there is reason to look again.
    checked_at: Option<Instant>,
    owner: Option<Vec<u8>>,
    owner_changes: u64,
    own_claim: Option<Claim>,
}

pub struct Connection {
    pub quota: Quota,
    objects: Arc<dyn Objects>,
    probe_interval: Duration,
    label_count: (Arc<LabelCount>, u64),
    /// From the first valid label that was read or written.
    identity: OnceLock<(PoolId, DiskId)>,
    seen: Mutex<LastSeen>,
    /// Why the bucket is out of service. From then on no request is made.
    loss: OnceLock<String>,
}

impl Connection {
    pub fn new(prefix: &Prefix) -> Self {
        Connection {
            quota: Quota::new(prefix.probe_interval),
            objects: prefix.objects.clone(),
            probe_interval: prefix.probe_interval,
            label_count: (prefix.label_count.clone(), prefix.label_count.0.load(SeqCst)),
            identity: OnceLock::new(),
            seen: Mutex::default(),
            loss: OnceLock::new(),
        }
    }

    fn lose(&self, cause: &str) -> io::Error {
        io::Error::new(ErrorKind::NotConnected, self.loss.get_or_init(|| cause.to_owned()).clone())
    }

    fn check_in_service(&self) -> io::Result<()> {
        match self.loss.get() {
            Some(cause) => Err(self.lose(cause)),
            None if self.label_count.0.0.load(SeqCst) != self.label_count.1 => {
                Err(self.lose("its label was replaced"))
            }
            None => Ok(()),
        }
    }

    /// The objects of a bucket that was claimed and never got its label. Whatever made that fail has
    /// taken it out of service, and it must still be emptied for the next attempt.
    pub fn unlabelled_objects(&self) -> Option<&dyn Objects> {
        self.identity.get().is_none().then_some(&*self.objects)
    }

    /// Makes a request. Unless its error is about one object, about room or about what the store
    /// can do, the bucket is lost.
    pub fn ask<T>(&self, request: impl FnOnce(&dyn Objects) -> io::Result<T>) -> io::Result<T> {
        self.check_in_service()?;
        request(&*self.objects).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::AlreadyExists | ErrorKind::Unsupported => error,
            _ if is_full(&error) => {
                self.quota.note_refusal();
                error
            }
            _ => self.lose(&error.to_string()),
        })
    }

    /// Whether the store takes more. If it did not, it is tried again when that is due.
    pub fn has_room(&self) -> io::Result<bool> {
        self.quota.try_out(|bytes| {
            // The next trial replaces what a crash leaves of this one.
            let name = format!("{LOCK_FILE}.room");
            self.ask(|objects| objects.put(&name, bytes).and_then(|()| objects.delete(&[name])))
        })?;
        Ok(!self.quota.is_reached())
    }

    /// Fills `buffer` from an object. If the store keeps failing on it, that object alone is blamed.
    pub fn read(&self, key: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.check_in_service()?;
        match self.objects.get(key, offset, buffer) {
            Ok(len) if len == buffer.len() => Ok(()),
            Ok(_) => Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::InvalidData => Err(error),
            Err(error) => self.ask(|_| Err(error)),
        }
    }

    /// Writes an object that must not exist yet, unless with these same bytes, which an attempt
    /// whose answer was lost has put there.
    pub fn put_once(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        match self.ask(|objects| objects.put_if_absent(key, bytes)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                let mut found = vec![0; bytes.len() + 1];
                let len = self.ask(|objects| objects.get(key, 0, &mut found))?;
                if found[..len] == *bytes { Ok(()) } else { Err(error) }
            }
            other => other,
        }
    }

    fn fetch(&self, name: FileName) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; SMALL_OBJECT_BYTES];
        match self.ask(|objects| objects.get(&name.path(), 0, &mut bytes)) {
            Ok(len) => Ok(Some(bytes[..len].to_vec())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Whether a label is this disk's. One that is damaged shows nothing else.
    fn is_own(&self, label: &[u8]) -> bool {
        let Ok(Label { pool, disk, .. }) = Label::from_slot(label) else { return true };
        *self.identity.get_or_init(|| (pool, disk)) == (pool, disk)
    }

    /// Reads the label. The first call gives `NotFound` if there is none.
    pub fn label(&self) -> io::Result<Vec<u8>> {
        match self.fetch(FileName::Label)? {
            Some(label) if self.is_own(&label) => {
                self.seen.lock().checked_at = Some(Instant::now());
                Ok(label)
            }
            Some(_) => Err(self.lose("its label was replaced")),
            None => {
                Err(io::Error::new(ErrorKind::NotFound, self.lose("its label is gone").to_string()))
            }
        }
    }

    /// Reads the owner object, which shows that the label is there too if it has not changed.
    pub fn owner(&self) -> io::Result<Vec<u8>> {
        let found = self.fetch(FileName::Owner)?;
        if found.is_none() || found != self.seen.lock().owner {
            self.label()?;
        }
        let mut seen = self.seen.lock();
        seen.owner_changes += u64::from(found != seen.owner);
        (seen.checked_at, seen.owner) = (Some(Instant::now()), found.clone());
        found.ok_or(ErrorKind::NotFound.into())
    }

    /// Replaces the owner object with this mount's claim. Fails with `AlreadyExists` unless the
    /// object still has the tag `replaced`, or is still absent.
    pub fn replace_owner(&self, bytes: &[u8], replaced: Option<&str>) -> io::Result<()> {
        let key = FileName::Owner.path();
        self.ask(|objects| match replaced {
            Some(tag) => objects.put_if_unchanged(&key, bytes, tag),
            None => objects.put_if_absent(&key, bytes),
        })?;
        let mut seen = self.seen.lock();
        (seen.owner, seen.own_claim) = (Some(bytes.to_vec()), Claim::decode(bytes));
        Ok(())
    }

    /// Replaces the label as it was while this mount still owned the disk. So a request that is held
    /// up on its way, for however long, cannot undo a later label.
    pub fn replace_label(&self, bytes: &[u8]) -> io::Result<()> {
        let key = FileName::Label.path();
        for _ in 0..LABEL_ATTEMPTS {
            let (_, tag) = self.ask(|objects| objects.head(&key))?;
            let own_claim = self.seen.lock().own_claim.clone();
            let is_other = |own| {
                self.owner().ok().and_then(|it| Claim::decode(&it)).is_some_and(|it| it != own)
            };
            if own_claim.is_some_and(is_other) {
                return Err(io::Error::other("another mount has claimed it"));
            }
            match self.ask(|objects| objects.put_if_unchanged(&key, bytes, &tag)) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                written => return written.map(|()| _ = self.is_own(bytes)),
            }
        }
        Err(self.lose("the store keeps refusing to replace its label (If-Match)"))
    }

    /// Differs whenever the owner object has been seen to change.
    pub fn owner_stamp(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.seen.lock().owner_changes)
    }

    /// Makes the next probe ask the store.
    pub fn doubt(&self) {
        self.seen.lock().checked_at = None;
    }

    /// Fails if the bucket is known to be lost, or turns out to be in a check that is due.
    pub fn probe(&self) -> io::Result<()> {
        let seen = self.seen.lock();
        let is_due = seen.checked_at.is_none_or(|at| at.elapsed() >= self.probe_interval);
        let has_owner = seen.owner.is_some();
        drop(seen);
        if is_due {
            // Whatever goes wrong with the bucket as a whole is recorded as its loss.
            if has_owner { self.owner() } else { self.label() }.ok();
        }
        self.check_in_service()
    }
}
