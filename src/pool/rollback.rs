//! Putting directories and buckets back as they were when `init` fails.
//!
//! Only names that ebbfs makes are deleted, and never on a disk that carries the label of another
//! pool, which a command running at the same time may have claimed.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::paths::shown;
use super::{Context, Failure, Result};
use crate::disk::is_bucket;
use crate::engine;

const FILE_PREFIX: &[u8] = b"ebbfs.";
const FOLDERS: [&str; 2] = ["log", "shards"];

/// Directories that were found empty, each with its mode.
pub struct Rollback {
    dirs: Vec<(PathBuf, Permissions)>,
    buckets: Vec<PathBuf>,
    /// The new pool, once its disks are labelled. A format that fails erases its own labels.
    pub pool_id: Option<String>,
}

impl Rollback {
    pub fn record<'a>(dirs: impl IntoIterator<Item = &'a Path>) -> Result<Rollback> {
        let with_mode =
            |dir: &Path| Ok((dir.to_owned(), fs::metadata(dir).cannot("read", dir)?.permissions()));
        let (buckets, dirs): (Vec<_>, Vec<_>) = dirs.into_iter().partition(|dir| is_bucket(dir));
        let dirs = dirs.into_iter().map(with_mode).collect::<Result<_>>()?;
        Ok(Rollback {
            dirs,
            buckets: buckets.into_iter().map(Path::to_owned).collect(),
            pool_id: None,
        })
    }

    /// Restores every directory that it can, and adds the others to the text of `failure`.
    pub fn undo(self, failure: Failure) -> Failure {
        let mut text = failure.to_string();
        for (dir, mode) in &self.dirs {
            let problem = match engine::pool_id_of(dir) {
                Ok(Some(id)) if Some(&id) != self.pool_id.as_ref() => {
                    Some(format!("it has a label of the pool {id}"))
                }
                _ => restore(dir, mode).err().map(|error| error.to_string()),
            };
            if let Some(problem) = problem {
                text += &format!("; {} is not as it was ({problem}), so check it", shown(dir));
            }
        }
        for bucket in &self.buckets {
            if let Some(Err(problem)) = self.pool_id.as_ref().map(|id| engine::erase(bucket, id)) {
                text += &format!("; {} is not as it was ({problem}), so check it", shown(bucket));
            }
        }
        text.into()
    }
}

fn restore(dir: &Path, mode: &Permissions) -> io::Result<()> {
    let mut has_deleted = false;
    for entry in fs::read_dir(dir)?.collect::<io::Result<Vec<_>>>()? {
        let name = entry.file_name();
        if FOLDERS.iter().any(|folder| name == *folder) {
            fs::remove_dir_all(entry.path())?;
        } else if name.as_bytes().starts_with(FILE_PREFIX) {
            fs::remove_file(entry.path())?;
        } else {
            continue;
        }
        has_deleted = true;
    }
    if fs::metadata(dir)?.permissions() != *mode {
        fs::set_permissions(dir, mode.clone())?;
    }
    // A label that came back after a power cut would make the next `init` refuse the disk.
    if has_deleted { fs::File::open(dir)?.sync_all() } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;
    use crate::engine::NewDisk;
    use crate::pool::create::{first_entry, is_disk};

    /// Labels three disks of mode 751, and returns what was recorded before, and the pool's id.
    fn format(root: &Path) -> (Vec<PathBuf>, Rollback, String) {
        let disks = ["a", "b", "c"].map(|name| root.join(name)).to_vec();
        for disk in &disks {
            fs::create_dir_all(disk.join("lost+found")).unwrap();
            fs::set_permissions(disk, Permissions::from_mode(0o751)).unwrap();
        }
        let rollback = Rollback::record(disks.iter().map(PathBuf::as_path)).unwrap();
        let new: Vec<_> =
            disks.iter().map(|path| NewDisk { path: path.clone(), domain: None }).collect();
        let ladder = "2+1".parse().unwrap();
        let pool = engine::format(engine::places(), &new, &ladder, Default::default());
        (disks, rollback, pool.unwrap().pool_id)
    }

    #[test]
    fn a_failure_after_the_disks_were_labelled_empties_them_and_restores_their_modes() {
        let temp = tempfile::tempdir().unwrap();
        let (disks, mut rollback, pool_id) = format(temp.path());
        rollback.pool_id = Some(pool_id);
        assert_eq!(rollback.undo("no room".into()).to_string(), "no room");
        for disk in &disks {
            assert_eq!(first_entry(disk).unwrap(), None);
            assert!(disk.join("lost+found").is_dir());
            assert_eq!(fs::metadata(disk).unwrap().permissions().mode() & 0o7777, 0o751);
        }
    }

    #[test]
    fn disks_that_another_pool_has_claimed_meanwhile_are_left_alone() {
        let temp = tempfile::tempdir().unwrap();
        let (disks, rollback, pool_id) = format(temp.path());
        assert!(rollback.undo("no room".into()).to_string().contains(&pool_id));
        assert!(disks.iter().all(|disk| is_disk(disk)));
    }
}
