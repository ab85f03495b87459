//! What a disk can do. The layers above ask this, and never what kind of disk it is.

use super::bucket::CACHE_BYTES;

/// How long a disk takes to answer. Disks are compared only with those of their own class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LatencyClass {
    /// A seek. It does one job of a kind at a time, in order, and may hang.
    Local,
    /// A round trip, which may be billed. It does many jobs at once, in any order, and gives up on
    /// each request by itself.
    Remote,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Capabilities {
    /// Files grow and change in place. Otherwise a file waits in memory and does not exist until
    /// it is synced, and what is synced before the file is complete is sent a second time.
    pub appends: bool,
    /// It reports its free space, and its ballast takes real room. Otherwise room is only a figure
    /// in the pool's plans.
    pub allocates: bool,
    /// Locks keep other mounts out. Otherwise conditional writes do: the disk itself refuses a mount
    /// that has been overtaken, and is of no use to one that cannot claim it.
    pub locks: bool,
    pub latency: LatencyClass,
    /// How much of what is prefetched this process can hold. `None` if the page cache holds it.
    pub prefetch_bytes: Option<u64>,
}

impl Capabilities {
    pub const DIRECTORY: Self = Capabilities {
        appends: true,
        allocates: true,
        locks: true,
        latency: LatencyClass::Local,
        prefetch_bytes: None,
    };
    pub const BUCKET: Self = Capabilities {
        appends: false,
        allocates: false,
        locks: false,
        latency: LatencyClass::Remote,
        prefetch_bytes: Some(CACHE_BYTES),
    };

    pub fn is_remote(&self) -> bool {
        self.latency == LatencyClass::Remote
    }

    /// What both can do.
    pub(super) fn common(self, other: Self) -> Self {
        Capabilities {
            appends: self.appends && other.appends,
            allocates: self.allocates && other.allocates,
            locks: self.locks && other.locks,
            latency: self.latency.max(other.latency),
            prefetch_bytes: self.prefetch_bytes.into_iter().chain(other.prefetch_bytes).min(),
        }
    }
}
