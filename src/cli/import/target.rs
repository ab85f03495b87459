//! The folder of the pool that an import fills.
//!
//! Nothing gets its name before it is complete: files and folders are made in a staging folder, or
//! with no name at all. Moving a file changes the times of two folders, so while an import is under
//! way each folder of the pool carries the times that it is to have in an attribute.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, Mode, OFlags, RenameFlags, Timespec, Timestamps};
use rustix::io::Errno;

use super::node::{ACL_NAMES, Attributes, Node, times_of};
use super::scan::NAME_IS_TAKEN;
use crate::pool::mounts::Mount;
use crate::pool::paths::shown;
use crate::pool::{Context, Result};

pub const STAGING: &str = ".ebbfs-import";
const TIMES_XATTR: &[u8] = b"user.ebbfs.import";

/// The pool's mount, which no other import is using.
pub struct Mounted {
    pub point: PathBuf,
    pub root: Node,
    locked: File,
}

impl Mounted {
    pub fn open(mount: &Mount) -> Result<Mounted> {
        let point = mount.point.clone();
        let root = Node::folder(&point).cannot("open", &point)?;
        let device = root.about().cannot("open", &point)?.dev();
        if format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device)) != mount.device {
            return Err(format!("another filesystem covers {}; unmount it", shown(&point)).into());
        }
        let locked = root.open(OFlags::DIRECTORY).cannot("open", &point)?;
        Ok(Mounted { point, root, locked })
    }

    /// Claims the pool, and frees what an interrupted import left in the staging folder of `to`.
    pub fn claim(&self, to: &Path) -> Result<()> {
        match self.locked.try_lock() {
            Err(TryLockError::WouldBlock) => {
                return Err("another import into this pool is running; wait for it to end".into());
            }
            locked => locked.cannot("lock", &self.point)?,
        }
        if self.root.xattr(TIMES_XATTR).is_err_and(|it| it.kind() == ErrorKind::Unsupported) {
            return Err("the pool is mounted with noxattr, so it would lose attributes and ACLs; \
                        mount it without that option"
                .into());
        }
        let Ok(staging) = self.root.below(&to.join(STAGING)) else { return Ok(()) };
        clear(&staging).cannot("empty", &self.point.join(to).join(STAGING))
    }

    /// Makes all that was done in the pool durable.
    pub fn sync(&self) -> Result<()> {
        self.locked.sync_all().cannot("sync", &self.point)
    }
}

/// Removes what an import makes in a staging folder: files and empty folders with numbers for names.
fn clear(staging: &Node) -> io::Result<()> {
    let is_number = |name: &OsStr| name.to_str().is_some_and(|it| it.parse::<u64>().is_ok());
    for name in staging.names()?.into_iter().filter(|name| is_number(name)) {
        let path = staging.path().join(name);
        fs::remove_file(&path).or_else(|_| fs::remove_dir(&path))?;
    }
    Ok(())
}

fn make_folder(parent: &Node, name: &OsStr, mode: u32) -> io::Result<Node> {
    match fs::DirBuilder::new().mode(mode).create(parent.path().join(name)) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => parent.below(Path::new(name)),
    }
}

fn encode(times: &Timestamps) -> String {
    let Timestamps { last_access: read, last_modification: written } = times;
    format!("{} {} {} {}", read.tv_sec, read.tv_nsec, written.tv_sec, written.tv_nsec)
}

fn decode(text: &[u8]) -> Option<Timestamps> {
    let mut numbers = std::str::from_utf8(text).ok()?.split(' ').map(str::parse::<i64>);
    let mut time =
        || Some(Timespec { tv_sec: numbers.next()?.ok()?, tv_nsec: numbers.next()?.ok()? as _ });
    Some(Timestamps { last_access: time()?, last_modification: time()? })
}

/// Gives `folder` the owner, mode and attributes of the first of `sources`, and notes the times of
/// the newest.
fn adopt(folder: &Node, sources: &[Node]) -> io::Result<()> {
    let abouts = sources.iter().map(Node::about).collect::<io::Result<Vec<_>>>()?;
    let newest = abouts.iter().map(times_of).max_by_key(|times| times.last_modification);
    let Some(times) = newest else { return Ok(()) };
    let attributes = Attributes::of(&sources[0])?;
    attributes.give_to(folder)?;
    let mut inherited = ACL_NAMES.iter().filter(|name| !attributes.has_xattr(name));
    inherited.try_for_each(|name| folder.remove_xattr(name))?;
    folder.set_xattr(TIMES_XATTR, encode(&times).as_bytes())
}

/// Adds the attributes of `sources` that `folder` lacks. Its permissions stay.
fn merge(folder: &Node, sources: &[Node]) -> io::Result<()> {
    for source in sources {
        for (name, value) in source.xattrs()? {
            if !ACL_NAMES.contains(&&name[..]) && folder.xattr(&name)?.is_none() {
                folder.set_xattr(&name, &value)?;
            }
        }
    }
    Ok(())
}

/// Notes the times that a folder has, unless an interrupted import has.
fn keep_times(folder: &Node) -> io::Result<()> {
    match folder.xattr(TIMES_XATTR)? {
        Some(_) => Ok(()),
        None => folder.set_xattr(TIMES_XATTR, encode(&times_of(&folder.about()?)).as_bytes()),
    }
}

pub struct Target {
    pub top: Node,
    staging: Node,
    staged: Cell<u64>,
}

impl Target {
    /// Makes the folder `to`. If it is empty, it takes the attributes of `sources`.
    pub fn create(pool: &Node, to: &Path, sources: &[Node]) -> io::Result<Target> {
        let start = pool.below(Path::new(""))?;
        let top = to.iter().try_fold(start, |parent, name| make_folder(&parent, name, 0o777))?;
        let is_empty = top.names()?.iter().all(|name| name == STAGING);
        match is_empty.then(|| adopt(&top, sources)) {
            // Users may empty a directory that is not theirs.
            Some(Err(error)) if error.kind() == ErrorKind::PermissionDenied => keep_times(&top)?,
            Some(adopted) => adopted?,
            None => keep_times(&top)?,
        }
        merge(&top, sources)?;
        let staging = make_folder(&top, STAGING.as_ref(), 0o700)?;
        // What is made in it must inherit nothing.
        ACL_NAMES.iter().try_for_each(|name| staging.remove_xattr(name))?;
        Ok(Target { top, staging, staged: Cell::new(0) })
    }

    fn staged_name(&self) -> String {
        self.staged.replace(self.staged.get() + 1).to_string()
    }

    /// Makes the folder `path` for `sources`. One that exists keeps its owner, mode and times.
    pub fn make_folder(&self, path: &Path, sources: &[Node]) -> io::Result<()> {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(()) };
        let parent = self.top.below(parent)?;
        if parent.find(name)?.is_none() {
            let staged = self.staged_name();
            adopt(&make_folder(&self.staging, staged.as_ref(), 0o700)?, sources)?;
            let flags = RenameFlags::NOREPLACE;
            rustix::fs::renameat_with(&self.staging.0, staged, &parent.0, name, flags)?;
        }
        let folder = parent.below(Path::new(name))?;
        if !folder.about()?.is_dir() {
            return Err(io::Error::other(NAME_IS_TAKEN));
        }
        keep_times(&folder).map_err(|error| match error.kind() {
            ErrorKind::ReadOnlyFilesystem => io::Error::other("the pool's snapshots have its name"),
            _ => error,
        })?;
        merge(&folder, sources)
    }

    /// A new file of the same kind as `like`, which nobody else can reach. A regular file is empty
    /// and open for writing.
    pub fn stage(&self, like: &Attributes) -> io::Result<Node> {
        let (name, at, mode) = (self.staged_name(), &self.staging.0, Mode::from_raw_mode(0o600));
        let open = |name, flags| {
            rustix::fs::openat(at, name, flags | OFlags::WRONLY | OFlags::CLOEXEC, mode)
        };
        match (FileType::from_raw_mode(like.mode), &like.link_target) {
            (FileType::RegularFile, _) => {
                // FUSE has files without a name from Linux 6.1 on.
                let file = match open(".", OFlags::TMPFILE) {
                    Err(Errno::OPNOTSUPP) => open(&name, OFlags::CREATE | OFlags::EXCL),
                    opened => opened,
                };
                return Ok(Node(file?.into()));
            }
            (_, Some(target)) => rustix::fs::symlinkat(target, at, &name)?,
            (kind, None) => rustix::fs::mknodat(at, &name, kind, mode, like.device)?,
        }
        self.staging.child(name)
    }

    pub fn clear_staging(&self) -> io::Result<()> {
        clear(&self.staging)
    }

    pub fn remove_staging(&self) -> io::Result<()> {
        self.clear_staging()?;
        fs::remove_dir(self.top.path().join(STAGING))
    }

    /// Gives the folder `path` the times that were noted for it.
    pub fn finish_folder(&self, path: &Path) -> io::Result<()> {
        let folder = self.top.below(path)?;
        let Some(noted) = folder.xattr(TIMES_XATTR)? else { return Ok(()) };
        decode(&noted).map_or(Ok(()), |times| folder.set_times(&times))?;
        folder.remove_xattr(TIMES_XATTR)
    }
}
