//! Noticing that a new disk is only the mount point of a drive that is not mounted yet. The pool
//! would fill the system's filesystem in its place.
//!
//! Directories that share one filesystem on purpose pass, as in a trial.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::paths::shown;
use super::{Result, mounts};
use crate::disk::{Backend, is_bucket};
use crate::engine;

/// A directory, and the mount point of the filesystem that holds it or would hold it.
struct Directory<'a> {
    path: &'a Path,
    host: PathBuf,
}

impl<'a> Directory<'a> {
    fn at(path: &'a Path) -> Option<Self> {
        let sighting = (!is_bucket(path)).then(|| engine::places().sighting(path).ok())??;
        Some(Directory { path, host: sighting.mount_point })
    }

    /// One of `points` that lies on the way to it and has nothing mounted on it, as evidence.
    fn bare_point(&self, points: &[PathBuf], source: &str) -> Option<String> {
        let is_bare =
            |point: &&PathBuf| self.path.starts_with(point) && !self.host.starts_with(point);
        let point = points.iter().find(is_bare)?;
        Some(format!("nothing is mounted on {}, {source}", shown(point)))
    }

    /// Whether the filesystem at `point` is mounted on this directory's.
    fn is_beneath(&self, point: &Path) -> bool {
        point != self.host && point.starts_with(&self.host)
    }

    /// Whether the way to it leads through a directory in `row` that exists, as a mount point would.
    fn has_entry_in(&self, row: &Path) -> bool {
        self.path.ancestors().any(|entry| entry.parent() == Some(row) && entry.exists())
    }

    fn doubt(&self, evidence: &str) -> String {
        let (path, host) = (shown(self.path), shown(&self.host));
        format!("{path} would fill the filesystem of {host}, and {evidence}")
    }
}

const IN_FSTAB: &str = "which /etc/fstab lists";
const UNLIKE_THE_OTHERS: &str = "the other disks have filesystems of their own";

/// Warnings about the disks of a new pool. Only the odd ones in a row of mount points get one, since
/// one disk among drives may well be meant to be on the system's filesystem.
pub fn warnings_for_new(disks: &[PathBuf]) -> Vec<String> {
    let (all, fstab) =
        (Vec::from_iter(disks.iter().filter_map(|it| Directory::at(it))), in_fstab());
    let hosts = BTreeSet::from_iter(all.iter().map(|disk| &disk.host));
    let warning = |disk: &Directory| {
        let is_neighbour = |point: &&&PathBuf| {
            disk.is_beneath(point) && point.parent().is_some_and(|row| disk.has_entry_in(row))
        };
        let is_odd = 2 * hosts.iter().filter(is_neighbour).count() > all.len();
        let evidence =
            disk.bare_point(&fstab, IN_FSTAB).or(is_odd.then(|| UNLIKE_THE_OTHERS.into()))?;
        Some(format!(
            "{}; unless that is meant, mount its drive and make the pool again",
            disk.doubt(&evidence)
        ))
    };
    all.iter().filter_map(warning).collect()
}

/// Checks a disk that is to join a pool, whose disks were last seen on the filesystems at `points`.
pub fn check_added(path: &Path, points: &[PathBuf]) -> Result<()> {
    let Some(disk) = Directory::at(path) else { return Ok(()) };
    let drives = BTreeSet::from_iter(points.iter().filter(|point| disk.is_beneath(point)));
    let is_odd = drives.len() > 1 && !points.contains(&disk.host);
    let evidence = (disk.bare_point(&in_fstab(), IN_FSTAB))
        .or_else(|| disk.bare_point(points, "where a drive of the pool was"))
        .or(is_odd.then(|| UNLIKE_THE_OTHERS.into()));
    evidence.map_or(Ok(()), |evidence| {
        let advice = "mount its drive first, or give --force if the disk is meant to be there";
        Err(format!("{}; {advice}", disk.doubt(&evidence)).into())
    })
}

/// The mount points that /etc/fstab lists.
fn in_fstab() -> Vec<PathBuf> {
    parse_fstab(&std::fs::read("/etc/fstab").unwrap_or_default())
}

fn parse_fstab(text: &[u8]) -> Vec<PathBuf> {
    let point = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        fields.next().filter(|source| !source.starts_with(b"#"))?;
        fields.next().map(mounts::unescape)
    };
    text.split(|&byte| byte == b'\n').filter_map(point).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listed_mount_point_between_the_host_and_the_disk_is_bare() {
        let fstab =
            b"# /srv/d1 is old\nUUID=1 / ext4 defaults\n  /dev/sdb1\t/srv/d\\0401/ xfs nofail\n";
        let points = parse_fstab(fstab);
        assert_eq!(points, [Path::new("/"), Path::new("/srv/d 1")]);
        for (path, host, is_bare) in [
            ("/srv/d 1/ebbfs", "/", true),
            ("/srv/d 1", "/srv", true),
            ("/srv/d 1/ebbfs", "/srv/d 1", false),
            ("/srv/d 1/ebbfs", "/srv/d 1/ebbfs", false),
            ("/srv/d 10", "/", false),
        ] {
            let disk = Directory { path: Path::new(path), host: host.into() };
            assert_eq!(disk.bare_point(&points, IN_FSTAB).is_some(), is_bare, "{path} on {host}");
        }
    }
}
