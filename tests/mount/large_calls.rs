//! Calls whose size is far beyond the work that they may set off.

use std::os::unix::fs::FileExt;

use rustix::fs::{FallocateFlags, OFlags, XattrFlags, fallocate, fsetxattr, getxattr};
use rustix::io::Errno;

use crate::rig::*;
use crate::site::*;

#[test]
fn allocating_a_petabyte_fails_and_reclaims_nothing() {
    let site = Site::small(6, "4+2");
    site.put(1, 40 * SHARD);
    // Every stripe gets some dead bytes, too few to be reclaimed unless room is short.
    let holed = site.open("file1", OFlags::empty());
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    (0..40).for_each(|shard| fallocate(&holed, punch, shard * SHARD as u64, 8192).unwrap());
    site.ok("wait pool");
    let before = site.stored(".", "data");
    assert!(before.len() >= 40);

    let huge = site.open("huge", OFlags::empty());
    assert_eq!(fallocate(&huge, FallocateFlags::empty(), 0, 1 << 50), Err(Errno::NOSPC));
    assert_eq!(huge.metadata().unwrap().len(), 0);
    site.ok("wait pool");
    assert!(site.events("reclaim").is_empty());
    assert_eq!(site.stored(".", "data"), before);
}

#[test]
fn a_file_of_many_extents_that_is_truncated_and_grown_at_once_reads_zeros() {
    const EXTENTS: u64 = 10_000;
    const LEN: u64 = 32 * EXTENTS;
    let site = Site::mounted();
    let growths: [&dyn Fn(&std::fs::File); 3] = [
        &|file| file.set_len(LEN).unwrap(),
        &|file| file.write_all_at(&[0], LEN - 1).unwrap(),
        &|file| fallocate(file, FallocateFlags::empty(), 0, LEN).unwrap(),
    ];
    let is_blank =
        |name: usize| site.read_uncached(&format!("mnt/{name}")).unwrap() == vec![0; LEN as usize];
    for (name, grow) in growths.iter().enumerate() {
        let file = site.open(&name.to_string(), OFlags::empty());
        (0..EXTENTS).for_each(|extent| file.write_all_at(&[b'x'; 16], 32 * extent).unwrap());
        file.sync_all().unwrap();
        file.set_len(0).unwrap();
        grow(&file);
        assert!(is_blank(name), "growth {name}");
        file.sync_all().unwrap();
    }
    site.crash_and_mount();
    assert!((0..growths.len()).all(is_blank));
}

/// The daemon's debug build ends at an update that outgrows the room held for it.
#[test]
fn a_file_of_many_pieces_and_large_attributes_is_copied_replaced_and_deleted_in_steps() {
    const PIECES: usize = 20_000;
    let site = Site::mounted();
    let (file, [old, new]) =
        (site.open("file", OFlags::empty()), [1, 2].map(|seed| random_bytes(seed, 8 * PIECES)));
    for (number, piece) in old.chunks(8).enumerate().rev() {
        file.write_all_at(piece, 8 * number as u64).unwrap();
    }
    let value = random_bytes(3, 64 << 10);
    for number in 0..32 {
        fsetxattr(&file, format!("user.{number}"), &value, XattrFlags::empty()).unwrap();
    }
    site.ok("snapshot create pool first");
    site.ok("snapshot create pool second");
    assert_eq!(file.write_at(&new, 0).unwrap(), new.len());
    drop(file);
    site.sh("cd mnt; mv file new; cp .snapshots/second/file old; cp new copy; rm new");
    site.ok("snapshot delete pool second");
    site.crash_and_mount();
    site.ok("wait pool");

    let (mut found, kept) = (vec![0; value.len()], ".snapshots/first/file");
    getxattr(site.path("mnt").join(kept), "user.31", &mut found).unwrap();
    assert!(found == value && site.contents(kept) == old);
    assert!(site.contents("old") == old && site.contents("copy") == new);
    site.ok("snapshot delete pool first");
    site.sh("rm mnt/old mnt/copy");
    assert_eq!(site.used_bytes(), 0);
}
