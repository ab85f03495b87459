//! Deciding which buckets may become disks.

use std::path::{Path, PathBuf};

use super::paths::shown;
use super::{Context, Result};
use crate::disk::Address;
use crate::engine;

/// Checks a disk that is to join `others`, if it is a bucket. Nothing is written.
pub fn check(others: &[PathBuf], disk: &Path) -> Result<()> {
    let Some(address) = Address::of(disk) else { return Ok(()) };
    let path = shown(disk);
    for (other, known) in others.iter().filter_map(|it| Some((shown(it), Address::of(it)?))) {
        let problem = match (known.holds(&address), address.holds(&known)) {
            (false, false) => continue,
            (true, true) => format!("{path} and {other} are the same disk twice"),
            _ => format!("the disks {path} and {other} are nested"),
        };
        return Err(format!("{problem}; give each disk a bucket or a prefix of its own").into());
    }
    match engine::places().check_vacant(disk) {
        Err(error) if error.kind() == std::io::ErrorKind::DirectoryNotEmpty => {
            if let Ok(Some(id)) = engine::pool_id_of(disk) {
                return Err(format!(
                    "the disk {path} already belongs to the pool {id}; to use that pool run `ebbfs \
                     recover`, or, if its data is no longer wanted, empty the prefix"
                )
                .into());
            }
            Err(error).cannot("use the disk", disk)
        }
        result => result.cannot("use the disk", disk),
    }
}
