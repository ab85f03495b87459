//! Telling whoever caches the filesystem of changes that its own calls do not reveal.

use std::ops::Range;

use crate::meta::schema::Ino;

/// Something that a cache may hold, and that is no longer true.
#[derive(Clone, Debug, PartialEq)]
pub enum Outdated {
    /// What a name leads to, or that it is absent.
    Name { directory: Ino, name: Vec<u8> },
    /// A name that is gone. The cache also lets go of the inode that it led to.
    Removed { directory: Ino, name: Vec<u8> },
    /// An inode's attributes, and these bytes of a file or of a directory's listing.
    Inode { ino: Ino, bytes: Range<u64> },
    /// All of an inode, whose size may have changed too.
    Replaced(Ino),
}

impl Outdated {
    pub fn name(directory: Ino, name: &[u8]) -> Outdated {
        Outdated::Name { directory, name: name.to_vec() }
    }

    /// The inode that the cache has it under.
    pub fn ino(&self) -> Ino {
        match *self {
            Outdated::Name { directory: ino, .. }
            | Outdated::Removed { directory: ino, .. }
            | Outdated::Inode { ino, .. }
            | Outdated::Replaced(ino) => ino,
        }
    }

    pub fn whole(ino: Ino) -> Outdated {
        Outdated::Inode { ino, bytes: 0..u64::MAX }
    }
}

pub trait Cache: Send + Sync {
    /// Returns once the cache has let go. That may take calls on the filesystem, so the caller
    /// holds none of its locks, and is not serving a call on the directory of an outdated name.
    fn forget(&self, outdated: &Outdated);
}
