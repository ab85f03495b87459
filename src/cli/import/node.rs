//! A handle on a file of any kind, and the attributes that a move keeps.
//!
//! An import runs as root in trees that other users can change. So it goes down one name at a time,
//! follows no link, and then reaches the file only through its descriptor.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

use crate::units::printable;

pub const ACL_NAMES: [&[u8]; 2] = [b"system.posix_acl_access", b"system.posix_acl_default"];
/// These describe where a file is stored, and the pool would refuse them.
const LOCAL_XATTRS: [&[u8]; 2] = [b"security.selinux", b"btrfs."];
/// The kernel's limit for one value, and for the list of names.
const XATTR_BYTES: usize = 64 << 10;

/// A device and an inode number.
pub type FileId = (u64, u64);

pub fn id_of(about: &Metadata) -> FileId {
    (about.dev(), about.ino())
}

pub fn times_of(about: &Metadata) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: about.atime(), tv_nsec: about.atime_nsec() as _ },
        last_modification: Timespec { tv_sec: about.mtime(), tv_nsec: about.mtime_nsec() as _ },
    }
}

pub struct Node(pub File);

impl Node {
    pub fn folder(path: &Path) -> io::Result<Node> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Node(rustix::fs::open(path, flags, Mode::empty())?.into()))
    }

    pub fn child(&self, name: impl AsRef<OsStr>) -> io::Result<Node> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(Node(rustix::fs::openat(&self.0, name.as_ref(), flags, Mode::empty())?.into()))
    }

    pub fn find(&self, name: impl AsRef<OsStr>) -> io::Result<Option<Node>> {
        match self.child(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    /// What `path` leads to from this folder, if that is on the same filesystem.
    pub fn below(&self, path: &Path) -> io::Result<Node> {
        let node = path.iter().try_fold(Node(self.0.try_clone()?), |at, name| at.child(name))?;
        match node.about()?.dev() == self.about()?.dev() {
            true => Ok(node),
            false => Err(io::Error::other("another filesystem is mounted there")),
        }
    }

    /// A path to this very file. If it is a symbolic link, calls act on the link itself.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }

    pub fn about(&self) -> io::Result<Metadata> {
        self.0.metadata()
    }

    /// Opens a file or a folder for reading, and leaves its access time alone if the user may.
    pub fn open(&self, flags: OFlags) -> io::Result<File> {
        let open = |flags| rustix::fs::open(self.path(), flags | OFlags::CLOEXEC, Mode::empty());
        match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => Ok(open(flags)?.into()),
            opened => Ok(opened?.into()),
        }
    }

    pub fn names(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(self.open(OFlags::DIRECTORY)?)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            names.extend((name != "." && name != "..").then(|| name.to_owned()));
        }
        Ok(names)
    }

    /// Gives the file a further name. It never replaces one.
    pub fn link(&self, folder: &Node, name: &OsStr) -> io::Result<()> {
        Ok(rustix::fs::linkat(CWD, self.path(), &folder.0, name, AtFlags::SYMLINK_FOLLOW)?)
    }

    pub fn set_times(&self, times: &Timestamps) -> io::Result<()> {
        Ok(rustix::fs::utimensat(CWD, self.path(), times, AtFlags::empty())?)
    }

    pub fn xattr(&self, name: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut value = vec![0; XATTR_BYTES];
        match rustix::fs::getxattr(self.path(), name, &mut value[..]) {
            Err(Errno::NODATA) => Ok(None),
            len => Ok(Some(value[..len?].to_vec())),
        }
    }

    pub fn set_xattr(&self, name: &[u8], value: &[u8]) -> io::Result<()> {
        rustix::fs::setxattr(self.path(), name, value, XattrFlags::empty()).map_err(|cause| {
            let text = format!("the pool refuses the attribute {}: {cause}", printable(name));
            io::Error::new(cause.kind(), text)
        })
    }

    pub fn remove_xattr(&self, name: &[u8]) -> io::Result<()> {
        match rustix::fs::removexattr(self.path(), name) {
            Err(Errno::NODATA) => Ok(()),
            removed => Ok(removed?),
        }
    }

    pub fn xattrs(&self) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let mut list = Vec::with_capacity(XATTR_BYTES);
        match rustix::fs::listxattr(self.path(), rustix::buffer::spare_capacity(&mut list)) {
            Err(Errno::OPNOTSUPP) => {}
            listed => _ = listed?,
        }
        let mut xattrs = BTreeMap::new();
        for name in list.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
            if !LOCAL_XATTRS.iter().any(|local| name.starts_with(local)) {
                xattrs.extend(self.xattr(name)?.map(|value| (name.to_vec(), value)));
            }
        }
        Ok(xattrs)
    }
}

/// All that a copy has to share with its source, apart from a regular file's bytes.
#[derive(PartialEq)]
pub struct Attributes {
    pub mode: u32,
    owner: (u32, u32),
    pub size: u64,
    pub device: u64,
    modified: Timespec,
    pub link_target: Option<PathBuf>,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Attributes {
    pub fn of(node: &Node) -> io::Result<Attributes> {
        let about = node.about()?;
        let target = about.is_symlink().then(|| rustix::fs::readlinkat(&node.0, "", Vec::new()));
        Ok(Attributes {
            mode: about.mode(),
            owner: (about.uid(), about.gid()),
            size: if about.is_file() { about.size() } else { 0 },
            device: about.rdev(),
            modified: times_of(&about).last_modification,
            link_target: target.transpose()?.map(|it| OsStr::from_bytes(it.as_bytes()).into()),
            xattrs: node.xattrs()?,
        })
    }

    pub fn has_xattr(&self, name: &[u8]) -> bool {
        self.xattrs.contains_key(name)
    }

    /// Sets all but the times. The owner comes first, since changing it clears set-id bits and
    /// capabilities.
    pub fn give_to(&self, node: &Node) -> io::Result<()> {
        std::os::unix::fs::chown(node.path(), Some(self.owner.0), Some(self.owner.1)).map_err(
            |cause| io::Error::new(cause.kind(), format!("cannot keep its owner: {cause}")),
        )?;
        // An ACL may take away the right to set `user.` attributes, so they go before it.
        self.xattrs.iter().rev().try_for_each(|(name, value)| node.set_xattr(name, value))?;
        match self.link_target {
            Some(_) => Ok(()),
            None => fs::set_permissions(node.path(), Permissions::from_mode(self.mode & 0o7777)),
        }
    }
}
