//! A pool whose disks were mounted apart: following one side, and then giving it all the disks.

use std::fs;
use std::io::ErrorKind;

use super::paths::{self, shown, typed};
use super::{Context, Pool, Result};
use crate::disk::DiskId;
use crate::engine::Access;
use crate::store::State;

/// Holds the number of a disk on the side that the pool directory follows.
const SIDE_FILE: &str = "side";

pub(super) fn chosen(pool: &Pool) -> Option<DiskId> {
    fs::read_to_string(pool.dir.join(SIDE_FILE)).ok()?.trim().parse().ok().map(DiskId)
}

pub(super) fn choose(pool: &Pool, side: Option<DiskId>) -> Result<()> {
    let path = pool.dir.join(SIDE_FILE);
    match side {
        Some(disk) => fs::write(&path, format!("{}\n", disk.0)).cannot("write", &path)?,
        None => match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            removed => removed.cannot("remove", &path)?,
        },
    }
    paths::sync_parent(&path)
}

/// Labels every disk with the chosen side's history, which ends the others. Returns warnings.
pub fn rejoin(pool: &Pool) -> Result<Vec<String>> {
    pool.check_usable()?;
    if chosen(pool).is_none() {
        return Err(format!(
            "{} follows no side; if its disks were mounted apart, `ebbfs status {dir}` lists the \
             sides, and `ebbfs recover {dir} DISK... --side N` chooses one",
            shown(&pool.dir),
            dir = typed(&pool.dir)
        )
        .into());
    }
    let mut config = pool.config()?;
    pool.passphrase(&config)?;
    config.settings.overrides.rejoins = true;
    let listed = config.disks.clone();
    let open = pool.open(pool.lock()?, config, Access::ReadWrite)?;
    let finish = || {
        if !open.engine.store.peek(State::is_running) {
            return Err(format!("nothing was joined: {}", open.engine.warnings().join("; ")).into());
        }
        // A disk that only the other side knows keeps that side's label.
        listed.iter().try_for_each(|disk| open.unlist_if_gone(disk))?;
        choose(pool, None).map(|()| open.engine.warnings())
    };
    open.close_after(finish())
}
