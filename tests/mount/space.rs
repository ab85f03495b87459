//! What docs/semantics.md promises about space: `df`, full pools, and getting space back.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::fs::{FallocateFlags, OFlags, XattrFlags, fallocate, setxattr, statvfs};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};

use crate::contents::Mapping;
use crate::site::{Site, disk, eventually, random_bytes};

const MIB: u64 = 1 << 20;

/// A pool on small filesystems in memory, and the numbered files that it has accepted.
struct Small {
    site: Site,
    filesystems: usize,
    /// The length of each file, or `None` once it is deleted.
    files: Vec<Option<usize>>,
}

impl Deref for Small {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Drop for Small {
    fn drop(&mut self) {
        self.end();
        for number in 0..self.filesystems {
            unmount(self.path(&disk(number)), UnmountFlags::DETACH).ok();
        }
    }
}

/// Fails every request of the mount if a test fails, so that no thread goes on waiting for one.
struct Abort<'a>(&'a Site);

impl Drop for Abort<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            unmount(self.0.path("mnt"), UnmountFlags::FORCE).ok();
        }
    }
}

impl Small {
    /// Each filesystem has one of `sizes_mib` and holds `sharers` disks.
    fn new(sizes_mib: &[u64], sharers: usize, options: &str) -> Small {
        let pool = Small { site: Site::new(), filesystems: sizes_mib.len(), files: Vec::new() };
        let mut disks = Vec::new();
        for (name, size) in (0..).map(disk).zip(sizes_mib) {
            pool.sh(&format!("mkdir {name}; mount -t tmpfs -o size={size}m tmpfs {name}"));
            disks.extend((0..sharers).map(|sharer| format!("{name}/{sharer}")));
        }
        pool.ok(format!("init pool {} {options}", disks.join(" ")).trim_end());
        pool.ok("mount pool mnt");
        pool
    }

    /// Adds a file, and returns how much of it was accepted. `None` if not even its name was.
    fn add(&mut self, len: usize) -> Option<usize> {
        let number = self.files.len();
        let is_full = |error: &std::io::Error| assert_eq!(error.kind(), ErrorKind::StorageFull);
        let mut file =
            File::create(self.path(&format!("mnt/{number}"))).inspect_err(is_full).ok()?;
        let bytes = random_bytes(number as u64, len);
        let chunks = bytes.chunks(128 << 10);
        let accepted = chunks.map_while(|chunk| file.write(chunk).inspect_err(is_full).ok()).sum();
        self.files.push(Some(accepted));
        Some(accepted)
    }

    /// Adds files of `len` until ENOSPC, and returns how many bytes went in.
    fn fill(&mut self, len: usize) -> u64 {
        let before = self.live_bytes();
        while self.add(len) == Some(len) {}
        self.live_bytes() - before
    }

    /// Like `fill` with large files, and checks that `df` foresaw how much went in.
    #[track_caller]
    fn fill_as_df_says(&mut self) -> u64 {
        self.fill_in_rounds(1, |pool| drop(pool.ok("wait pool")))
    }

    /// Like `fill_as_df_says`, with `settle` before each round. The rounds are judged together,
    /// because in any one the new files' records may cost every disk its last whole shard.
    #[track_caller]
    fn fill_in_rounds(&mut self, rounds: usize, settle: impl Fn(&Small)) -> u64 {
        let (mut promised, mut taken) = (0, 0);
        for _ in 0..rounds {
            settle(self);
            promised += self.available_bytes();
            taken += self.fill(MIB as usize);
        }
        assert!(taken + MIB / 8 + promised / 25 >= promised, "{taken} of {promised}");
        taken
    }

    fn live_bytes(&self) -> u64 {
        self.files.iter().flatten().sum::<usize>() as u64
    }

    fn available_bytes(&self) -> u64 {
        let stats = statvfs(self.path("mnt")).unwrap();
        stats.f_bavail * stats.f_frsize
    }

    /// The columns Size and Used of `df`.
    fn size_and_used_bytes(&self) -> (u64, u64) {
        let stats = statvfs(self.path("mnt")).unwrap();
        (stats.f_blocks * stats.f_frsize, (stats.f_blocks - stats.f_bfree) * stats.f_frsize)
    }

    fn delete(&mut self, is_doomed: impl Fn(usize) -> bool) -> u64 {
        let before = self.live_bytes();
        for number in (0..self.files.len()).filter(|number| is_doomed(*number)) {
            if self.files[number].take().is_some() {
                fs::remove_file(self.path(&format!("mnt/{number}"))).unwrap();
            }
        }
        before - self.live_bytes()
    }

    /// Syncs, kills the daemon, and reads everything back from a new one.
    #[track_caller]
    fn assert_intact_after_a_crash(&self) {
        File::open(self.path("mnt")).unwrap().sync_all().unwrap();
        self.crash_and_mount();
        for (number, len) in self.files.iter().enumerate() {
            let found = fs::read(self.path(&format!("mnt/{number}"))).ok();
            let written = found.as_ref().map(|found| random_bytes(number as u64, found.len() + 8));
            assert_eq!(found.as_ref().map(Vec::len), *len, "file {number}");
            assert!(found.zip(written).is_none_or(|(a, b)| b.starts_with(&a)), "file {number}");
        }
    }

    fn settle_on(&self, rung: &str) {
        self.ok(&format!("pin pool {rung}"));
        self.ok("wait pool");
    }

    /// The part of the data that is on `rung`, whose stripes hold `data_shards`.
    fn share_on(&self, rung: &str, data_shards: u64) -> f64 {
        let status = self.status();
        let shards = status["stripes"][rung].as_u64().unwrap() * data_shards;
        (shards * status["shard_size_bytes"].as_u64().unwrap()) as f64 / self.live_bytes() as f64
    }
}

/// Fills a pool whose first rung could hold `nominal_mib`, and uses it while it is full.
fn live_at_the_brim(mut pool: Small, nominal_mib: u64) {
    let promised = pool.available_bytes();
    let taken = pool.fill_as_df_says();
    println!("took {taken} bytes of a nominal {nominal_mib} MiB; df said {promised}");
    assert!(taken >= nominal_mib * MIB * 7 / 10 && taken <= promised + promised / 20, "{taken}");
    assert!(pool.available_bytes() < MIB / 4);
    assert_eq!(pool.status()["health"], "healthy");
    pool.assert_intact_after_a_crash();
    let last = pool.files.len() - 1;
    let deletions: [&dyn Fn(usize) -> bool; 3] =
        [&|at| at + 3 > last, &|at| at % 5 == 0, &|at| at % 2 == 0];
    let (mut all_freed, mut all_regained) = (0, 0);
    for (round, is_doomed) in deletions.into_iter().enumerate() {
        let freed = pool.delete(is_doomed);
        let regained = pool.fill(MIB as usize);
        // The first is small, and may have to repay a shard of each disk's reserve.
        let least = if round == 0 { 1 } else { freed * 3 / 4 };
        assert!(regained >= least, "{regained} of {freed}");
        (all_freed, all_regained) = (all_freed + freed, all_regained + regained);
    }
    assert!(all_regained >= all_freed * 3 / 4, "{all_regained} of {all_freed}");
    pool.delete(|at| at % 3 == 0);
    eventually(|| pool.size_and_used_bytes().1.abs_diff(pool.live_bytes()) <= 4096);
    pool.fill_as_df_says();
    pool.assert_intact_after_a_crash();
    pool.delete(|_| true);
    assert!(pool.fill_as_df_says() >= taken * 9 / 10);
    pool.remount();
    pool.ok("scrub pool");
    assert_eq!(pool.status()["health"], "healthy");
}

#[test]
fn three_tiny_disks_fill_up_lose_nothing_and_work_again_after_deletes() {
    live_at_the_brim(Small::new(&[16; 3], 1, ""), 32);
}

#[test]
fn tiny_disks_with_large_shards_fill_up_lose_nothing_and_work_again_after_deletes() {
    live_at_the_brim(Small::new(&[16; 9], 1, "--shard-size 1M"), 72);
}

#[test]
fn disks_on_one_filesystem_fill_up_lose_nothing_and_work_again_after_deletes() {
    live_at_the_brim(Small::new(&[128], 6, "--shard-size 1M"), 64);
}

#[test]
fn very_unequal_disks_fill_up_lose_nothing_and_work_again_after_deletes() {
    live_at_the_brim(Small::new(&[16, 16, 16, 48, 48, 48], 1, ""), 96);
}

#[test]
fn disks_of_different_sizes_fill_in_proportion() {
    let sizes = [16, 16, 16, 24, 24, 32, 32, 32];
    let mut pool = Small::new(&sizes, 1, "--ladder 2+1,4+1");
    (0..60).for_each(|_| assert!(pool.add(MIB as usize).is_some()));
    pool.ok("wait pool");
    for name in (0..sizes.len()).map(disk) {
        let stats = statvfs(pool.path(&name)).unwrap();
        let fill = 1.0 - stats.f_bfree as f64 / stats.f_blocks as f64;
        assert!((0.40..0.56).contains(&fill), "{name} is {fill} full");
    }
}

#[test]
fn a_full_pool_merges_takes_more_and_says_how_much_to_free_to_narrow_again() {
    let mut pool = Small::new(&[16; 10], 1, "--ladder 2+2,4+2,8+2");
    let narrow = pool.fill_as_df_says();
    assert_eq!(pool.status()["free_to_narrow_bytes"], 0);
    pool.fill_in_rounds(4, |pool| pool.settle_on("8+2"));
    assert!(pool.live_bytes() > narrow * 14 / 10, "{} after {narrow}", pool.live_bytes());
    pool.assert_intact_after_a_crash();
    let (wide_size, _) = pool.size_and_used_bytes();
    assert!(wide_size >= pool.live_bytes());
    pool.settle_on("2+2");
    assert!(pool.ok("status pool").contains("no room to narrow"));
    let files = pool.status()["free_to_narrow_bytes"].as_u64().unwrap().div_ceil(MIB) as usize;
    assert!(files as u64 * MIB < (pool.live_bytes() - narrow) * 5 / 4, "{files}");
    pool.delete(|at| at < files);
    pool.ok("wait pool");
    assert_eq!(pool.status()["free_to_narrow_bytes"], 0);
    assert!(pool.size_and_used_bytes().0 < wide_size * 3 / 4);
    assert!(pool.share_on("2+2", 2) > 0.99, "{}", pool.status()["stripes"]);
    pool.assert_intact_after_a_crash();
}

#[test]
fn a_full_pool_of_wide_stripes_reclaims_scattered_deletes_and_merges_what_survives() {
    let mut pool = Small::new(&[16; 10], 1, "--ladder 2+2,4+2,8+2");
    for _ in 0..5 {
        pool.fill(100_000);
        pool.settle_on("8+2");
    }
    pool.fill(100_000);
    let freed = pool.delete(|at| at % 4 != 0);
    pool.ok("wait pool");
    assert!(pool.share_on("8+2", 8) > 0.8, "{}", pool.status()["stripes"]);
    assert!(pool.fill_as_df_says() > freed / 2);
    pool.assert_intact_after_a_crash();
}

#[test]
fn a_full_pool_that_loses_a_disk_keeps_its_files_and_heals_after_a_delete() {
    let mut pool = Small::new(&[16; 7], 1, "");
    pool.fill_as_df_says();
    let journal_disk = pool.sh("ls -d d?/0/log | head -n 1");
    fs::remove_dir_all(pool.path(&journal_disk[..4])).unwrap();
    pool.ok("wait pool");
    assert_eq!(pool.status()["health"], "degraded");
    pool.fill_as_df_says();
    pool.assert_intact_after_a_crash();
    pool.ok("pause pool");
    pool.delete(|at| at % 2 == 0);
    assert!(pool.fill(MIB as usize) > 0);
    pool.ok("wait pool");
    assert_eq!(pool.status()["health"], "healthy");
    pool.assert_intact_after_a_crash();
}

#[test]
fn a_pool_filled_with_empty_or_tiny_files_loses_none_and_gets_all_its_room_back() {
    let mut pool = Small::new(&[4; 4], 1, "");
    let empty = pool.available_bytes();
    for len in [0, 700] {
        pool.fill(len);
        assert!(pool.files.iter().flatten().count() > 2000 && pool.available_bytes() < MIB / 4);
        pool.assert_intact_after_a_crash();
        pool.delete(|_| true);
        pool.ok("wait pool");
        assert!(pool.available_bytes() > empty * 9 / 10, "{}", pool.available_bytes());
        pool.files.clear();
    }
}

#[test]
fn a_pool_filled_with_extended_attributes_can_still_be_changed_and_emptied() {
    let mut pool = Small::new(&[16; 3], 1, "");
    let value = random_bytes(1, 60_000);
    let refusal = (0..).find_map(|number| {
        let path = pool.path(&format!("mnt/{number}"));
        let added = pool.add(0).ok_or(Errno::NOSPC);
        added.and_then(|_| setxattr(path, "user.a", &value, XattrFlags::empty())).err()
    });
    assert_eq!(refusal, Some(Errno::NOSPC));
    pool.sh("for mode in $(seq 100); do chmod 600 mnt/*; sync mnt; done");
    pool.assert_intact_after_a_crash();
    pool.delete(|_| true);
    assert!(pool.fill_as_df_says() > 24 * MIB);
}

#[test]
fn a_full_pool_refuses_overwrites_whole_but_renames_punches_and_truncates() {
    let mut pool = Small::new(&[16; 3], 1, "");
    let (file, bytes) = (pool.open("spare", OFlags::empty()), random_bytes(9, 4 << 20));
    file.write_all_at(&bytes, 0).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 8 * MIB).unwrap();
    let sparse = pool.open("sparse", OFlags::empty());
    sparse.set_len(MIB).unwrap();
    pool.fill_as_df_says();
    let write = |offset| rustix::io::pwrite(&file, &bytes[MIB as usize..][..256 << 10], offset);
    assert_eq!([write(0), write(6 * MIB)], [Err(Errno::NOSPC); 2]);
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 8 * MIB, MIB), Err(Errno::NOSPC));
    assert!(pool.contents("spare").starts_with(&bytes));
    let mapping = Mapping::new(&sparse, MIB as usize);
    mapping.write(&bytes[..MIB as usize]);
    assert_eq!(mapping.sync().unwrap_err().kind(), ErrorKind::StorageFull);
    drop(mapping);
    pool.sh("cd mnt; mv spare a-longer-name; chmod 600 a-longer-name");
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, MIB, MIB).unwrap();
    assert_eq!(write(0), Ok(256 << 10));
    file.set_len(0).unwrap();
    assert!(pool.fill_as_df_says() > 3 * MIB);
}

#[test]
fn the_bytes_of_a_refused_write_do_not_stay_in_the_cache() {
    let mut pool = Small::new(&[16; 3], 1, "");
    let (file, mut expected) = (pool.open("file", OFlags::empty()), random_bytes(9, 1_000_000));
    file.write_all_at(&expected, 0).unwrap();
    pool.fill_as_df_says();
    let refused = random_bytes(10, 300_000);
    for offset in [0, 1000, 4096, 500_001, 900_000, 1_000_000, 1_200_000] {
        for len in [256 << 10, 300_000] {
            assert!(pool.contents("file") == expected);
            // The kernel divides a write at a page that it lacks, and the first part may fit.
            let accepted = rustix::io::pwrite(&file, &refused[..len], offset as u64).unwrap_or(0);
            assert!(accepted < 4096);
            if accepted > 0 {
                expected.resize(expected.len().max(offset + accepted), 0);
                expected[offset..][..accepted].copy_from_slice(&refused[..accepted]);
            }
            assert!(pool.contents("file") == expected, "{offset}");
        }
    }
    pool.delete(|_| true);
    file.write_all_at(b"end", 2 * MIB).unwrap();
    expected.resize(2 * MIB as usize, 0);
    assert!(pool.contents("file").starts_with(&expected));
}

#[test]
fn the_daemon_can_be_killed_while_a_program_retries_a_refused_write() {
    let mut pool = Small::new(&[16; 3], 1, "");
    pool.sh("touch mnt/log");
    pool.fill(MIB as usize);
    for _ in 0..6 {
        let (file, refusals) = (pool.open("log", OFlags::empty()), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let mut end = file.metadata().unwrap().len();
                loop {
                    match rustix::io::pwrite(&file, &[1; 1001], end) {
                        Ok(len) => end += len as u64,
                        Err(Errno::NOSPC) => _ = refusals.fetch_add(1, SeqCst),
                        Err(_) => break,
                    }
                }
            });
            let _abort = Abort(&pool);
            eventually(|| refusals.load(SeqCst) > 50);
            pool.kill();
            eventually(|| writer.is_finished());
        });
        drop(file);
        pool.ok("mount pool mnt");
    }
}

#[test]
fn a_full_pool_gives_back_the_room_of_a_few_small_files() {
    let mut pool = Small::new(&[8; 3], 1, "--shard-size 512K");
    pool.fill(20_000);
    for first in [10, pool.files.len() - 5] {
        let freed = pool.delete(|at| (first..first + 4).contains(&at));
        assert!(pool.fill(20_000) >= freed / 2, "from file {first}");
    }
    pool.assert_intact_after_a_crash();
}

#[test]
fn a_file_that_takes_most_of_a_pool_can_be_overwritten_without_end() {
    let pool = Small::new(&[16; 6], 1, "");
    let mut expected = random_bytes(0, pool.available_bytes() as usize * 3 / 4);
    let (file, mut random) = (pool.open("file", OFlags::empty()), fastrand::Rng::with_seed(4));
    file.write_all_at(&expected, 0).unwrap();
    for _ in 0..2000 {
        let at = random.usize(..expected.len() - 40_000);
        random.fill(&mut expected[at..][..40_000]);
        file.write_all_at(&expected[at..][..40_000], at as u64).unwrap();
    }
    drop(file);
    pool.remount();
    assert!(pool.contents("file") == expected);
}

#[test]
fn overwritten_data_is_reclaimed_with_no_command_while_a_reader_sees_only_right_bytes() {
    let mut pool = Small::new(&[64; 6], 1, "--shard-size 64K");
    pool.ok("unmount pool");
    pool.set_config(&format!("min_age = \"0s\"\n{}", pool.config()));
    pool.ok("mount pool mnt");
    pool.add(4 << 20);
    let (file, bytes) = (pool.open("0", OFlags::DIRECT), random_bytes(0, 4 << 20));
    let (mut random, mut found) = (fastrand::Rng::with_seed(5), vec![0; 50_000]);
    let mut part = || Some(random.usize(..bytes.len() - 50_000)).map(|at| at..at + 50_000).unwrap();
    for _ in 0..1000 {
        let (written, read) = (part(), part());
        file.write_all_at(&bytes[written.clone()], written.start as u64).unwrap();
        file.read_exact_at(&mut found, read.start as u64).unwrap();
        assert!(found == bytes[read]);
    }
    // Twice for the parities, and up to two fifths of a stripe may stay dead.
    eventually(|| pool.status()["stored_bytes"].as_u64().unwrap() < 18 * MIB);
    assert!(pool.contents("0") == bytes);
}

#[test]
fn small_files_share_wide_stripes_before_and_after_most_are_replaced() {
    let mut pool = Small::new(&[400], 27, "--shard-size 256K");
    let add = |pool: &mut Small, count: usize| {
        (0..count).for_each(|_| assert_eq!(pool.add(20_000), Some(20_000)));
        pool.settle_on("24+3");
        let stats = statvfs(pool.path("d0")).unwrap();
        // The reserve files hold room for the next checkpoint, and store nothing.
        let reserved = pool.sh("cat d0/*/ebbfs.reserve.* | wc -c").trim().parse::<u64>().unwrap();
        assert!(reserved < pool.live_bytes() / 7, "{reserved}");
        let used = (stats.f_blocks - stats.f_bfree) * stats.f_frsize;
        (used - reserved) as f64 / pool.live_bytes() as f64
    };
    let first = add(&mut pool, 3000);
    pool.delete(|at| at % 4 != 0);
    let second = add(&mut pool, 3000);
    assert!(first <= 1.3 && second <= 1.4, "{first} and {second}");
    pool.assert_intact_after_a_crash();
}
