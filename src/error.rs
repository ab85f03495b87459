//! What can go wrong below the command line, and the one mapping from that to an errno.

use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A call that POSIX says to refuse.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Posix(i32),
    #[error("the disks have no room left; delete files or add a disk")]
    NoSpace,
    #[error("a quota is used up; delete files, or raise it with `ebbfs quota set`")]
    OverQuota,
    /// The call has to wait for a rollback to end, or for a folder's marks to be handed down.
    #[error("the files are being changed as a whole; try again when that has ended")]
    Busy,
    #[error("the pool is read-only: {0}")]
    ReadOnly(String),
    /// Unlike a read-only pool, one that has been overtaken cannot keep what it last accepted.
    #[error("the pool takes no more changes: {0}")]
    Overtaken(String),
    #[error(
        "the pool directory is full, and the index in {0:?} cannot grow; free some space on that \
         filesystem"
    )]
    IndexFull(std::path::PathBuf),
    #[error("more of a stripe is lost than its parities can rebuild")]
    Unreadable,
    #[error("a frame does not decode or is not authentic, although its blocks pass their checks")]
    Corrupt,
    #[error("the index cannot be used ({0}); mount again to rebuild it from the disks")]
    Index(String),
    #[error("{0}")]
    Io(String),
    /// A request that cannot be met, with the reason and the way forward.
    #[error("{0}")]
    Refused(String),
    /// A change that would not leave a valid tree of files.
    #[error("{0}")]
    Impossible(&'static str),
    #[error("the pool is shutting down")]
    Stopping,
}

impl Error {
    /// Whether the call changed nothing, and may succeed after background work.
    pub fn is_worth_waiting_out(&self) -> bool {
        matches!(self, Error::NoSpace | Error::OverQuota | Error::Busy)
    }

    pub fn errno(&self) -> i32 {
        match self {
            Error::Posix(errno) => *errno,
            Error::NoSpace | Error::IndexFull(_) => libc::ENOSPC,
            Error::ReadOnly(_) | Error::Overtaken(_) => libc::EROFS,
            Error::OverQuota => libc::EDQUOT,
            Error::Busy => libc::EBUSY,
            Error::Refused(_) | Error::Impossible(_) => libc::EINVAL,
            Error::Unreadable | Error::Corrupt => libc::EIO,
            Error::Index(_) | Error::Io(_) | Error::Stopping => libc::EIO,
        }
    }
}

impl From<sled::Error> for Error {
    fn from(error: sled::Error) -> Self {
        match &error {
            sled::Error::Io(cause) if cause.kind() == io::ErrorKind::StorageFull => {
                Error::Index("the pool directory filled up; free some space there first".into())
            }
            _ => Error::Index(error.to_string()),
        }
    }
}

impl From<crate::codes::Error> for Error {
    fn from(error: crate::codes::Error) -> Self {
        Error::Refused(error.to_string())
    }
}
