//! Which drives lie beneath a directory, as far as the kernel shows it in sysfs.
//!
//! The answer only feeds warnings, so whatever cannot be read counts as a device of its own.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags, major, makedev, minor, statx};

/// Something whose failure takes every disk on it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Device {
    /// The datasets of a ZFS pool are spread over the same drives.
    ZfsPool(String),
    /// A btrfs of several devices, by its UUID.
    Btrfs(String),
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
    // ZFS and btrfs give each dataset or subvolume a number with major 0, which no block device has.
    let mut number = Some(found.dev());
    if major(found.dev()) == 0 {
        let line = mount_line(dir).unwrap_or_default();
        let (shared, source) = parse_mount(&line).unwrap_or_default();
        devices.extend(shared);
        number = block_number(source);
    }
    if let Some(number) = number {
        let block = PathBuf::from(format!("/sys/dev/block/{}:{}", major(number), minor(number)));
        add_drives(&block, &mut devices);
        add_btrfs(Path::new("/sys/fs/btrfs"), &block, &mut devices);
    }
    devices
}

/// The line of /proc/self/mountinfo for the mount that holds `dir`.
fn mount_line(dir: &Path) -> Option<String> {
    let mount_id = statx(CWD, dir, AtFlags::empty(), StatxFlags::MNT_ID).ok()?.stx_mnt_id;
    let table = fs::read("/proc/self/mountinfo").ok()?;
    let (table, start) = (String::from_utf8_lossy(&table), format!("{mount_id} "));
    table.lines().find(|line| line.starts_with(&start)).map(str::to_owned)
}

/// What the mount of `line` may share with others, and its source.
fn parse_mount(line: &str) -> Option<(Option<Device>, &str)> {
    // The type and the source follow the dash.
    let mut fields = line.split_once(" - ")?.1.split(' ');
    let (kind, source) = (fields.next()?, fields.next()?);
    let shared = match kind {
        "zfs" | "fuse.zfs" => Some(Device::ZfsPool(source.split(['/', '@']).next()?.into())),
        // Here all subvolumes have one number, even where the device's node is out of sight.
        "btrfs" => {
            let (major, minor) = line.split(' ').nth(2)?.split_once(':')?;
            Some(Device::Filesystem(makedev(major.parse().ok()?, minor.parse().ok()?)))
        }
        _ => None,
    };
    Some((shared, source))
}

fn block_number(source: &str) -> Option<u64> {
    // A source elsewhere may be a path that hangs.
    let node = fs::metadata(source.starts_with("/dev/").then_some(source)?).ok()?;
    node.file_type().is_block_device().then(|| node.rdev())
}

/// If `block` is one of several devices of a btrfs, adds that and the drives of them all. A mount
/// names only one of them, and `filesystems` lists the rest.
fn add_btrfs(filesystems: &Path, block: &Path, devices: &mut BTreeSet<Device>) {
    let Ok(block) = fs::canonicalize(block) else { return };
    for filesystem in fs::read_dir(filesystems).into_iter().flatten().flatten() {
        let parts = fs::read_dir(filesystem.path().join("devices")).into_iter().flatten().flatten();
        let parts = Vec::from_iter(parts.filter_map(|part| fs::canonicalize(part.path()).ok()));
        if parts.len() > 1 && parts.contains(&block) {
            devices.insert(Device::Btrfs(filesystem.file_name().to_string_lossy().into()));
            parts.iter().for_each(|part| add_drives(part, devices));
        }
    }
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
    fn datasets_share_their_zfs_pool_and_subvolumes_their_btrfs() {
        let shared = |line| parse_mount(line).unwrap().0;
        let tank = Some(Device::ZfsPool("tank".into()));
        assert_eq!(shared("90 30 0:51 / /tank rw shared:7 - zfs tank rw,xattr"), tank);
        assert_eq!(shared("91 90 0:52 / /tank/a/d1 rw - zfs tank/a/d1 rw,xattr"), tank);
        let btrfs = Some(Device::Filesystem(makedev(0, 40)));
        assert_eq!(shared("92 30 0:40 /d1 /srv/d1 rw - btrfs /dev/sdb rw,subvol=/d1"), btrfs);
        assert_eq!(shared("93 30 0:41 / /srv/d2 rw - tmpfs tank rw"), None);
    }

    #[test]
    fn one_device_of_a_btrfs_leads_to_all_its_drives() {
        let sys = tempfile::tempdir().unwrap();
        let path = |name: &str| sys.path().join(name);
        for (uuid, drive) in [("both", "sda"), ("both", "sdb"), ("single", "sdc")] {
            let devices = path("btrfs").join(uuid).join("devices");
            fs::create_dir_all(&devices).unwrap();
            fs::create_dir(path(drive)).unwrap();
            symlink(path(drive), devices.join(drive)).unwrap();
        }
        let found = |drive| {
            let mut found = BTreeSet::new();
            add_btrfs(&path("btrfs"), &path(drive), &mut found);
            Vec::from_iter(found)
        };
        let [sda, sdb] = ["sda", "sdb"].map(|name| Device::Drive(name.into()));
        assert_eq!(found("sdb"), [Device::Btrfs("both".into()), sda, sdb]);
        assert_eq!(found("sdc"), []);
    }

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
