//! Which drives lie beneath a directory, as far as the kernel shows it in sysfs.
//!
//! The answer only feeds warnings, so whatever cannot be read counts as a device of its own.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, StatxFlags, major, minor, statx};

/// Something whose failure takes every disk on it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Device {
    /// A whole drive, by the kernel's name for it, such as `sda`.
    Drive(String),
    /// A filesystem, by its device number. Network and memory filesystems have no drive to show.
    Filesystem(u64),
}

/// The filesystem that holds `path`, or would hold it once it is made, and the drives below that.
pub fn under(path: &Path) -> BTreeSet<Device> {
    let mut existing = path.ancestors().filter_map(|dir| Some((dir, fs::metadata(dir).ok()?)));
    let Some((dir, found)) = existing.next() else {
        return BTreeSet::new();
    };
    let mut devices = BTreeSet::from([Device::Filesystem(found.dev())]);
    // btrfs gives each subvolume a number with major 0, which no block device has.
    let number = if major(found.dev()) == 0 { mount_source(dir) } else { Some(found.dev()) };
    if let Some(number) = number {
        let block = format!("/sys/dev/block/{}:{}", major(number), minor(number));
        add_drives(Path::new(&block), &mut devices);
    }
    devices
}

/// The number of the block device that was mounted to give `dir`.
fn mount_source(dir: &Path) -> Option<u64> {
    let mount_id = statx(CWD, dir, AtFlags::empty(), StatxFlags::MNT_ID).ok()?.stx_mnt_id;
    let table = fs::read("/proc/self/mountinfo").ok()?;
    let (table, start) = (String::from_utf8_lossy(&table), format!("{mount_id} "));
    let line = table.lines().find(|line| line.starts_with(&start))?;
    // The type and the source follow the dash. A source elsewhere may be a path that hangs.
    let source = line.split_once(" - ")?.1.split(' ').nth(1).filter(|s| s.starts_with("/dev/"))?;
    let node = fs::metadata(source).ok()?;
    node.file_type().is_block_device().then(|| node.rdev())
}

/// Follows the sysfs directory `block` down to whole drives. A partition's directory lies inside
/// its drive's, and a device-mapper or md device lists what it is made of in `slaves`.
fn add_drives(block: &Path, devices: &mut BTreeSet<Device>) {
    let Ok(mut block) = fs::canonicalize(block) else {
        return;
    };
    if block.join("partition").exists() {
        block.pop();
    }
    let parts: Vec<_> =
        fs::read_dir(block.join("slaves")).into_iter().flatten().flatten().collect();
    if parts.is_empty() {
        devices.extend(block.file_name().map(|name| Device::Drive(name.to_string_lossy().into())));
    }
    for part in parts {
        add_drives(&part.path(), devices);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn partitions_and_stacked_devices_lead_to_their_whole_drives() {
        let sys = tempfile::tempdir().unwrap();
        let path = |name: &str| sys.path().join(name);
        for partition in ["sda/sda1", "sda/sda2", "md0/md0p1"] {
            fs::create_dir_all(path(partition)).unwrap();
            fs::write(path(partition).join("partition"), "1").unwrap();
        }
        fs::create_dir_all(path("sdb/slaves")).unwrap();
        for (device, part) in
            [("dm-0", "sda/sda1"), ("md0", "sda/sda2"), ("md0", "sdb"), ("dm-1", "md0/md0p1")]
        {
            let slaves = path(device).join("slaves");
            fs::create_dir_all(&slaves).unwrap();
            symlink(path(part), slaves.join(path(part).file_name().unwrap())).unwrap();
        }
        for (device, drives) in [
            ("sda/sda2", &["sda"][..]),
            ("sdb", &["sdb"]),
            ("dm-0", &["sda"]),
            ("dm-1", &["sda", "sdb"]),
            ("absent", &[]),
        ] {
            let mut found = BTreeSet::new();
            add_drives(&path(device), &mut found);
            let expected = drives.iter().map(|name| Device::Drive(name.to_string())).collect();
            assert_eq!(found, expected, "{device}");
        }
    }
}
