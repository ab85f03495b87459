//! The snapshots that are mounted by themselves. Each is a further session of the pool's daemon, and
//! ends with `umount` or with the daemon.

use std::path::Path;

use super::options::MountOptions;
use super::{check_placement, kernel};
use crate::fuse::SnapshotAdapter;
use crate::pool::mounts::{self, Mount};
use crate::pool::paths::{self, shown};
use crate::pool::{OpenPool, Pool, Result};

pub fn mount(open: &OpenPool, options: &MountOptions, name: &str, point: &Path) -> Result<()> {
    let (fs, pool) = (open.engine.fs(), &open.pool);
    let hold = fs.snapshots().hold(name)?;
    // Looking at a path in the pool would have the daemon wait for itself.
    if point.is_relative() || mounts::of(pool.dir()).iter().any(|it| point.starts_with(&it.point)) {
        return Err(format!("{} is in the pool; name a directory outside it", shown(point)).into());
    }
    check_placement(pool, &open.engine.describe().disks, point)?;
    if of(pool).iter().any(|mount| mount.point == point) {
        return Err(
            format!("a snapshot is mounted on {} already; unmount it first", shown(point)).into()
        );
    }
    if !point.is_dir() {
        return Err(format!("{} is not a directory; create it with mkdir", shown(point)).into());
    }
    let adapter = SnapshotAdapter::new(fs, hold, options.settings().caching);
    let config = options.snapshot_config(paths::as_text(pool.dir())?);
    kernel::serve(kernel::attach(adapter, &config, point)?.0).map(drop)
}

fn of(pool: &Pool) -> Vec<Mount> {
    let snapshots = mounts::table().into_iter().filter(|it| it.kind == mounts::SNAPSHOT_KIND);
    snapshots.map(|it| it.mount).filter(|mount| mount.pool_dir == pool.dir()).collect()
}

/// The caller has the pool's lock, so they are its own or those of a daemon that has died.
pub fn detach_all(pool: &Pool) {
    for mount in of(pool).iter().rev() {
        kernel::detach(mount).unwrap_or_else(|failure| log::warn!("{failure}"));
    }
}
