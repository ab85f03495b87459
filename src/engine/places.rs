//! Questions about places that may be disks, which need no open pool.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Settings;
use crate::crypto::Passphrase;
use crate::disk::label::{Label, LabelError};
use crate::disk::{Array, Backend, Places};
use crate::error::{Error, Result};

/// Directories and buckets, with the default time limit.
pub fn places() -> Arc<Places> {
    Arc::new(Places::new(Settings::default().disk_timeout))
}

fn read_label(places: &Places, disk: &Path) -> Result<Option<Label>> {
    match places.open(disk).map_err(LabelError::Io).and_then(|disk| Label::read(&*disk)) {
        Ok(label) => Ok(Some(label)),
        Err(LabelError::Io(error))
            if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
        {
            Ok(None)
        }
        Err(error) => Err(Error::Refused(error.to_string())),
    }
}

/// The pool that a place is a disk of. `None` if it has no label.
pub fn pool_id_of(disk: &Path) -> Result<Option<String>> {
    Ok(read_label(&places(), disk)?.map(|label| label.pool.to_string()))
}

/// Reads them all at once, so that an outage is waited for only once.
fn read_labels(disks: &[PathBuf]) -> Vec<Result<Option<Label>>> {
    let places = &*places();
    std::thread::scope(|scope| {
        let start = |disk| scope.spawn(move || read_label(places, disk));
        let threads = Vec::from_iter(disks.iter().map(PathBuf::as_path).map(start));
        threads.into_iter().map(|thread| thread.join().expect("a panic ends the process")).collect()
    })
}

/// Like `pool_id_of`, for each of `disks`.
pub fn pool_ids_of(disks: &[PathBuf]) -> Vec<Result<Option<String>>> {
    let labels = read_labels(disks).into_iter();
    labels.map(|label| Ok(label?.map(|label| label.pool.to_string()))).collect()
}

/// Whether any of these is a disk of an encrypted pool.
pub fn is_encrypted(disks: &[PathBuf]) -> bool {
    read_labels(disks).into_iter().flatten().flatten().any(|label| label.log.key.is_some())
}

/// Fails unless the passphrase opens the pool of these disks. It changes nothing.
pub fn check_passphrase(disks: &[PathBuf], passphrase: &Passphrase) -> Result<()> {
    let newest = read_labels(disks).into_iter().flatten().flatten().max_by_key(|label| label.epoch);
    newest.map_or(Ok(()), |label| crate::store::unlock(&label.log, Some(passphrase)).map(drop))
}

/// Deletes all that a pool has put on a disk. A disk of another pool is left alone.
pub fn erase(disk: &Path, pool_id: &str) -> Result<()> {
    let places = places();
    let label = read_label(&places, disk)?.filter(|label| label.pool.to_string() == pool_id);
    let Some(label) = label else { return Ok(()) };
    let array = Array::new(label.pool, places, Settings::default().disk_timeout);
    array.open(&[disk.to_owned()])?;
    let erased = array.drives().iter().try_for_each(|drive| drive.erase().wait());
    erased.map_err(|error| Error::Io(error.to_string()))
}
