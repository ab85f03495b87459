//! A prefix of a bucket as a disk.
//!
//! An object is written whole and cannot grow. So a complete shard is one object, under the name
//! that it has in a directory, and logs and unfinished shards are runs of [`pieces`]. A bucket has
//! no room to hold, so its ballast is only a figure in the pool's plans.

mod cache;
mod connection;
mod pieces;
mod quota;
mod upload;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

pub use cache::{CACHE_BYTES, Cache};
pub use connection::LabelCount;

use super::{
    Buffer, Capabilities, Disk, DiskFile, FileName, Folder, LOCK_FILE, Logs, ReadFiles, Shards,
    Sighting, Space, WriteFiles,
};
use crate::encoding::mix;
use crate::lock::Mutex;
use cache::Hinted;
use connection::Connection;
use pieces::PiecewiseFiles;
use upload::{LogUpload, Replacement, ShardUpload};

/// Far more than the objects without data that a prefix can be left with.
const NAMES_LOOKED_AT: usize = 1000;

/// Names below the prefix, each with its object's length.
pub type Listing = BTreeMap<String, u64>;

/// The objects below one prefix. A request is atomic, and durable when it returns.
///
/// `NotFound` means that the store has said so of one object, and `ENOSPC` that it is full.
pub trait Objects: Send + Sync {
    /// Fails with `Unsupported` if conditional writes that race can all succeed.
    fn check_conditions(&self) -> io::Result<()>;
    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()>;
    /// Fails with `AlreadyExists` if the name is taken, which its own earlier attempt may have done.
    fn put_if_absent(&self, name: &str, bytes: &[u8]) -> io::Result<()>;
    /// Fails with `AlreadyExists` unless the object's tag is still `tag`.
    fn put_if_unchanged(&self, name: &str, bytes: &[u8], tag: &str) -> io::Result<()>;
    /// Fills `buffer` as far as the object reaches, and returns how far that is.
    fn get(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    /// The object's length, and a tag that changes with its bytes.
    fn head(&self, name: &str) -> io::Result<(u64, String)>;
    /// The names that begin with `start`, or at least `most` of them. With `by_folder`, a name ends
    /// at its next slash.
    fn list(&self, start: &str, by_folder: bool, most: usize) -> io::Result<Listing>;
    /// An object that is absent counts as deleted.
    fn delete(&self, names: &[String]) -> io::Result<()>;
}

/// A new name for an object that only tries the store out, and is deleted at once.
pub fn scratch_name() -> String {
    format!("{LOCK_FILE}.{:016x}", fastrand::u64(..))
}

/// Deletes the lock object, any scratch objects that a crash left beside it, and then the label.
fn unlabel(objects: &dyn Objects) -> io::Result<()> {
    objects.delete(&Vec::from_iter(objects.list(LOCK_FILE, false, usize::MAX)?.into_keys()))?;
    objects.delete(&[FileName::Label.path()])
}

/// A prefix that may or may not be a disk.
pub struct Prefix {
    pub objects: Arc<dyn Objects>,
    pub size_bytes: u64,
    pub probe_interval: Duration,
    pub cache: Arc<Cache>,
    pub label_count: Arc<LabelCount>,
}

impl Prefix {
    /// Some name below the prefix, other than those that hold no data.
    fn first_name(&self) -> io::Result<Option<String>> {
        // Consoles make a folder as an empty object that is named after it.
        let is_harmless = |name: &String| {
            name.is_empty() || name.starts_with(LOCK_FILE) || *name == FileName::Owner.path()
        };
        let names = self.objects.list("", false, NAMES_LOOKED_AT)?;
        Ok(names.into_keys().find(|name| !is_harmless(name)))
    }

    pub fn check_vacant(&self) -> io::Result<()> {
        self.first_name()?.map_or(Ok(()), |name| {
            let problem = format!("it is not empty: it holds {name:?}; name an unused prefix");
            Err(io::Error::new(ErrorKind::DirectoryNotEmpty, problem))
        })
    }

    pub fn sighting(&self) -> io::Result<Sighting> {
        Ok(Sighting { has_remains: self.first_name()?.is_some(), ..Sighting::default() })
    }

    pub fn open(self) -> io::Result<Arc<dyn Disk>> {
        let bucket = Bucket::new(self);
        bucket.connection.label()?;
        Ok(Arc::new(bucket))
    }

    pub fn claim(self) -> io::Result<Arc<dyn Disk>> {
        self.check_vacant()?;
        self.label_count.renew();
        let bucket = Bucket::new(self);
        // Of two commands that claim it at once, only one finds its own random bytes there.
        bucket.connection.put_once(&FileName::Label.path(), &fastrand::u128(..).to_le_bytes())?;
        bucket.lock().inspect_err(|_| drop(bucket.delete(FileName::Label)))?;
        Ok(Arc::new(bucket))
    }
}

struct Bucket {
    connection: Arc<Connection>,
    pieces: Arc<PiecewiseFiles>,
    size_bytes: u64,
    cache: Arc<Cache>,
    /// Tells its entries in the cache from those of other buckets.
    number: u64,
    uploads: Mutex<BTreeMap<FileName, Weak<ShardUpload>>>,
}

fn copy_from(bytes: &[u8], offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    let part = bytes.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
    buffer.copy_from_slice(part.ok_or(ErrorKind::UnexpectedEof)?);
    Ok(())
}

fn is_absent<T>(result: &io::Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

impl Bucket {
    fn new(prefix: Prefix) -> Self {
        let connection = Arc::new(Connection::new(&prefix));
        Bucket {
            pieces: Arc::new(PiecewiseFiles::new(connection.clone())),
            connection,
            size_bytes: prefix.size_bytes,
            number: prefix.cache.enrol(),
            cache: prefix.cache,
            uploads: Mutex::default(),
        }
    }

    fn upload(&self, name: FileName, inherited_bytes: u64) -> Arc<dyn DiskFile> {
        let upload =
            ShardUpload::new(self.connection.clone(), self.pieces.clone(), name, inherited_bytes);
        let (upload, mut uploads) = (Arc::new(upload), self.uploads.lock());
        uploads.retain(|_, upload| upload.strong_count() > 0);
        uploads.insert(name, Arc::downgrade(&upload));
        upload
    }

    fn replacement(&self, name: FileName, replaced: Option<String>) -> Arc<dyn DiskFile> {
        Arc::new(Replacement {
            connection: self.connection.clone(),
            name,
            replaced,
            bytes: Mutex::default(),
        })
    }

    fn whole_len(&self, name: FileName) -> io::Result<u64> {
        Ok(self.connection.ask(|objects| objects.head(&name.path()))?.0)
    }

    /// Reads a shard from the store. Its pieces may give way to the whole object at any moment.
    fn download(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.pieces.read(name, offset, buffer).is_ok() {
            return Ok(());
        }
        let whole = self.connection.read(&name.path(), offset, buffer);
        if !is_absent(&whole) {
            return whole;
        }
        self.pieces.len(name).and_then(|_| self.pieces.read(name, offset, buffer)).or_else(
            |error| {
                let whole = self.connection.read(&name.path(), offset, buffer);
                if is_absent(&whole) { Err(error) } else { whole }
            },
        )
    }

    /// The bytes of a hinted range, once whoever came first has downloaded them.
    fn fetch<'a>(&self, name: FileName, hinted: &'a Hinted) -> Option<&'a Buffer> {
        let download = || {
            let mut buffer = Buffer::dirty((hinted.span.end - hinted.span.start) as usize);
            self.download(name, hinted.span.start, &mut buffer).ok().map(|()| buffer)
        };
        hinted.bytes.get_or_init(download).as_ref()
    }

    /// Fills the start of `buffer` from hinted ranges, and returns how much that is.
    fn read_hinted(&self, name: FileName, offset: u64, buffer: &mut [u8], may_wait: bool) -> usize {
        let mut filled = 0;
        while let (at, rest @ [_, ..]) = (offset + filled as u64, &mut buffer[filled..])
            && let Some(hinted) =
                self.cache.find((self.number, name), at, rest.len() as u64, may_wait)
            && let Some(bytes) = self.fetch(name, &hinted)
        {
            let bytes = &bytes[(at - hinted.span.start) as usize..];
            let len = bytes.len().min(rest.len());
            rest[..len].copy_from_slice(&bytes[..len]);
            filled += len;
        }
        filled
    }
}

impl ReadFiles for Bucket {
    fn read(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        match name {
            FileName::Label => copy_from(&self.connection.label()?, offset, buffer),
            FileName::Owner => copy_from(&self.connection.owner()?, offset, buffer),
            FileName::Ballast(_) => Err(ErrorKind::NotFound.into()),
            FileName::Log(_) => {
                if self.pieces.known_len(name) < offset + buffer.len() as u64 {
                    self.pieces.len(name)?;
                }
                self.pieces.read(name, offset, buffer)
            }
            FileName::Shard(_) => match self.read_hinted(name, offset, buffer, true) {
                filled if filled == buffer.len() => Ok(()),
                filled => self.download(name, offset + filled as u64, &mut buffer[filled..]),
            },
        }
    }

    fn len(&self, name: FileName) -> io::Result<u64> {
        let whole = || self.whole_len(name);
        let or = |first, second: &dyn Fn() -> _| if is_absent(&first) { second() } else { first };
        match name {
            FileName::Label | FileName::Owner => whole(),
            FileName::Ballast(_) => Err(ErrorKind::NotFound.into()),
            FileName::Log(_) => self.pieces.len(name),
            FileName::Shard(_) => or(or(whole(), &|| self.pieces.len(name)), &whole),
        }
    }

    fn list(&self, folder: Folder) -> io::Result<Vec<FileName>> {
        if folder == Folder::Log {
            return self.pieces.logs();
        }
        let (mut names, start) = (self.pieces.shards()?, format!("{}/", folder.path()));
        names.retain(|name| name.folder() == folder);
        let keys =
            self.connection.ask(|objects| objects.list(&start, false, usize::MAX))?.into_keys();
        names.extend(keys.filter_map(|key| FileName::parse(folder, &key[start.len()..])));
        Ok(names.into_iter().collect())
    }
}

impl Shards for Bucket {
    fn shard_folders(&self) -> io::Result<Vec<Folder>> {
        let mut folders = BTreeSet::from_iter(self.pieces.shards()?.iter().map(|it| it.folder()));
        let listed = self.connection.ask(|objects| objects.list("shards/", true, usize::MAX))?;
        let all = (0..=u8::MAX).map(Folder::Shards);
        folders.extend(all.filter(|folder| listed.contains_key(&format!("{}/", folder.path()))));
        Ok(folders.into_iter().collect())
    }

    fn read_cached(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> usize {
        self.read_hinted(name, offset, buffer, false)
    }

    fn expect(&self, name: FileName, bytes: Range<u64>) {
        self.cache.expect((self.number, name), bytes);
    }

    fn prefetch(&self, name: FileName, bytes: Range<u64>) {
        if let Some(hinted) = self.cache.find((self.number, name), bytes.start, 0, true) {
            self.fetch(name, &hinted);
        }
    }

    fn uncache(&self, name: FileName) {
        self.cache.forget((self.number, name));
    }
}

impl Logs for Bucket {
    /// What was synced is durable, and nothing else exists.
    fn truncate(&self, _: FileName, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn seal(&self, log: FileName) -> io::Result<()> {
        self.pieces.seal(log)
    }
}

impl WriteFiles for Bucket {
    fn create(&self, name: FileName) -> io::Result<Arc<dyn DiskFile>> {
        self.connection.probe()?;
        Ok(match name {
            FileName::Shard(_) => self.upload(name, 0),
            FileName::Log(_) => Arc::new(LogUpload::new(self.pieces.clone(), name)),
            _ => self.replacement(name, None),
        })
    }

    fn reopen(&self, name: FileName) -> io::Result<Arc<dyn DiskFile>> {
        match name {
            FileName::Owner => {
                let (_, tag) = self.connection.ask(|objects| objects.head(&name.path()))?;
                Ok(self.replacement(name, Some(tag)))
            }
            FileName::Shard(_) => Ok(self.upload(name, self.pieces.len(name)?)),
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }

    fn hold(&self, _: FileName, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn delete(&self, name: FileName) -> io::Result<()> {
        let delete = |key: String| self.connection.ask(|objects| objects.delete(&[key]));
        match name {
            FileName::Ballast(_) => Ok(()),
            FileName::Owner => delete(name.path()),
            FileName::Label => match self.connection.unlabelled_objects() {
                Some(objects) => unlabel(objects),
                None => self.pieces.delete_seals().and_then(|()| self.connection.ask(unlabel)),
            },
            FileName::Log(_) => self.pieces.len(name).and_then(|_| self.pieces.delete(name)),
            FileName::Shard(_) => {
                let upload = self.uploads.lock().get(&name).and_then(Weak::upgrade);
                upload.inspect(|upload| upload.cancel());
                self.uncache(name);
                self.pieces.shards()?;
                self.pieces.delete(name).and_then(|()| delete(name.path()))?;
                self.connection.quota.hurry();
                Ok(())
            }
        }
    }

    /// Deletions are durable at once. This finishes those that a crash cut short, of the pieces of
    /// shards that are whole.
    fn sync_deletions(&self) -> io::Result<()> {
        for name in self.pieces.shards()? {
            let whole = self.whole_len(name);
            if !is_absent(&whole) && whole? > self.pieces.known_len(name) {
                self.pieces.delete(name)?;
            }
        }
        Ok(())
    }
}

impl Disk for Bucket {
    fn capabilities(&self) -> Capabilities {
        Capabilities::BUCKET
    }

    fn probe(&self) -> io::Result<Space> {
        self.cache.expire();
        self.connection.probe()?;
        // Each bucket is a device of its own, whose number no filesystem is likely to have.
        let (device, total_bytes) = (mix(self.number), self.size_bytes);
        let free_bytes = if self.connection.has_room()? { total_bytes } else { 0 };
        Ok(Space { device, total_bytes, free_bytes, free_files: None })
    }

    fn doubt(&self) {
        self.connection.doubt();
    }

    fn expect_room(&self) {
        self.connection.quota.hurry();
    }

    /// A bucket has no locks. What keeps two writers apart is its conditional writes, so this fails
    /// with `Unsupported` unless the store refuses to write the lock object twice, and lets only one
    /// writer win a race.
    fn lock(&self) -> io::Result<()> {
        for _ in 0..2 {
            match self.connection.ask(|objects| objects.put_if_absent(LOCK_FILE, &[])) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    return self.connection.ask(|objects| objects.check_conditions());
                }
                written => written?,
            }
        }
        Err(io::Error::new(
            ErrorKind::Unsupported,
            "the store ignores conditional writes (If-None-Match), so two mounts could overwrite \
             each other's commits; use a store that honours them",
        ))
    }

    fn stamp(&self, _: FileName) -> Option<SystemTime> {
        Some(self.connection.owner_stamp())
    }

    fn touch(&self) -> io::Result<()> {
        self.len(FileName::Label).map(drop)
    }
}
