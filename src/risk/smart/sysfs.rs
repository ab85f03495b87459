//! What the kernel remembers of the drive beneath a filesystem. Nothing here asks the drive or the
//! filesystem, so it needs no root, wakes no drive, and does not hang with one.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

use super::name;
use crate::meta::schema::Identity;

/// Empty unless the filesystem with the number `device`, which holds `dir`, is on exactly one drive.
pub fn identify(device: u64, dir: &Path) -> Identity {
    drive(device, dir).map(|drive| identity(&drive)).unwrap_or_default()
}

/// The directory in sysfs of that drive.
pub(super) fn drive(device: u64, dir: &Path) -> Option<PathBuf> {
    match major(device) {
        0 => whole_drive(&btrfs_device(dir)?),
        major => whole_drive(format!("/sys/dev/block/{major}:{}", minor(device)).as_ref()),
    }
}

/// btrfs gives its files a number that no block device has, so the table of mounts has to tell.
fn btrfs_device(dir: &Path) -> Option<PathBuf> {
    let table = fs::read("/proc/self/mounts").ok()?;
    let table = String::from_utf8_lossy(&table);
    let mounts = table.lines().filter_map(|line| {
        let mut fields = line.split(' ').map(|field| field.replace("\\040", " "));
        let (source, point, kind) = (fields.next()?, fields.next()?, fields.next()?);
        dir.starts_with(&point).then_some((point.len(), source, kind))
    });
    let (_, source, _) = mounts.max_by_key(|mount| mount.0).filter(|mount| mount.2 == "btrfs")?;
    let node = fs::canonicalize(source).ok()?;
    let name = node.file_name()?;
    let mut lists =
        fs::read_dir("/sys/fs/btrfs").ok()?.flatten().map(|it| it.path().join("devices"));
    let devices = lists.find(|devices| devices.join(name).exists())?;
    (fs::read_dir(&devices).ok()?.count() == 1).then(|| devices.join(name))
}

/// A partition lies inside its drive's directory, and LUKS and LVM list their parts in `slaves`.
fn whole_drive(block: &Path) -> Option<PathBuf> {
    let mut block = fs::canonicalize(block).ok()?;
    if block.join("partition").exists() {
        block.pop();
    }
    match &Vec::from_iter(fs::read_dir(block.join("slaves")).into_iter().flatten().flatten())[..] {
        [] => Some(block),
        [part] => whole_drive(&part.path()),
        _ => None,
    }
}

fn identity(drive: &Path) -> Identity {
    /// SATA and SAS drives give their serial number in a page of product data, after its header.
    const PAGE_HEADER_BYTES: usize = 4;
    let read = |file, skipped: usize| name(fs::read(drive.join(file)).ok()?.get(skipped..)?);
    Identity {
        model: read("device/model", 0),
        serial: read("device/vpd_pg80", PAGE_HEADER_BYTES).or_else(|| read("device/serial", 0)),
        device: drive.file_name().map(|name| format!("/dev/{}", name.display())),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn an_encrypted_partition_is_named_after_its_drive_and_an_array_after_none() {
        let sys = tempfile::tempdir().unwrap();
        let path = |name: &str| sys.path().join(name);
        for dir in ["sdc/sdc1", "sdc/device", "sdd", "dm-0/slaves", "md0/slaves"] {
            fs::create_dir_all(path(dir)).unwrap();
        }
        fs::write(path("sdc/sdc1/partition"), "1").unwrap();
        fs::write(path("sdc/device/model"), "ST8000VN004     \n").unwrap();
        fs::write(path("sdc/device/vpd_pg80"), b"\0\x80\0\x0a    ZA1B2C").unwrap();
        symlink(path("sdc/sdc1"), path("dm-0/slaves/sdc1")).unwrap();
        symlink(path("sdc"), path("md0/slaves/sdc")).unwrap();
        symlink(path("sdd"), path("md0/slaves/sdd")).unwrap();
        let Identity { model, serial, device } = identity(&whole_drive(&path("dm-0")).unwrap());
        assert_eq!(
            [model, serial, device].map(Option::unwrap),
            ["ST8000VN004", "ZA1B2C", "/dev/sdc"]
        );
        assert_eq!(whole_drive(&path("md0")), None);
    }
}
