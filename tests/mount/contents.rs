//! What docs/semantics.md promises about the contents of files, and about when they are durable.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread;
use std::time::Duration;

use rustix::fs::{FallocateFlags, Mode, OFlags, SeekFrom, copy_file_range, fallocate, seek};
use rustix::io::Errno;

use crate::site::{Site, eventually, random_bytes, sample};

const MIB: u64 = 1 << 20;

impl Site {
    /// Opens a file in the mount for reading and writing, and makes it if it is absent.
    pub fn open(&self, name: &str, flags: OFlags) -> File {
        let flags = flags | OFlags::RDWR | OFlags::CREATE | OFlags::CLOEXEC;
        rustix::fs::open(self.path("mnt").join(name), flags, Mode::from(0o644)).unwrap().into()
    }

    pub fn contents(&self, name: &str) -> Vec<u8> {
        fs::read(self.path("mnt").join(name)).unwrap()
    }

    pub fn crash_and_mount(&self) {
        self.kill();
        self.ok("mount pool mnt");
    }
}

/// A shared mapping of the start of a file.
pub struct Mapping {
    start: *mut libc::c_void,
    len: usize,
}

impl Mapping {
    pub fn new(file: &File, len: usize) -> Mapping {
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the kernel chooses an address that nothing else uses.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, fd, 0) };
        assert_ne!(start, libc::MAP_FAILED);
        Mapping { start, len }
    }

    pub fn write(&self, bytes: &[u8]) {
        self.write_at(bytes, 0);
    }

    pub fn write_at(&self, bytes: &[u8], offset: usize) {
        assert!(offset + bytes.len() <= self.len);
        // SAFETY: the mapping is writable and long enough.
        unsafe { self.start.add(offset).copy_from(bytes.as_ptr().cast(), bytes.len()) }
    }

    fn first_byte(&self) -> u8 {
        // SAFETY: no mapping is empty.
        unsafe { self.start.cast::<u8>().read_volatile() }
    }

    pub fn sync(&self) -> std::io::Result<()> {
        // SAFETY: the range is this mapping.
        let result = unsafe { libc::msync(self.start, self.len, libc::MS_SYNC) };
        if result == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, and nothing refers into it.
        unsafe { libc::munmap(self.start, self.len) };
    }
}

/// Runs `work` with descriptors of its own. A process that another test starts would otherwise
/// inherit and close them, which makes the kernel write back what was stored through a mapping.
pub fn with_own_descriptors(work: impl FnOnce() + Send) {
    let unshared = || {
        // SAFETY: only this new thread loses the descriptors, and it owns none of them.
        let result =
            unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
        assert_eq!(result, 0);
        work();
    };
    thread::scope(|scope| scope.spawn(unshared).join().unwrap());
}

#[test]
fn seeking_finds_what_was_stored_in_holes_through_a_mapping() {
    let site = Site::mounted();
    with_own_descriptors(|| {
        let file = site.open("sparse", OFlags::empty());
        file.set_len(4 * MIB).unwrap();
        file.write_all_at(&[1; 4096], 2 * MIB + 4096).unwrap();
        let mapping = Mapping::new(&file, 4 << 20);
        for offset in [MIB, 2 * MIB, 2 * MIB + 8192] {
            mapping.write_at(b"x", offset as usize);
        }
        assert_eq!(seek(&file, SeekFrom::Hole(2 * MIB)), Ok(2 * MIB + 3 * 4096));
        assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(MIB));
        mapping.write_at(b"x", 3 << 20);
        assert_eq!(seek(&file, SeekFrom::Data(3 * MIB - 5)), Ok(3 * MIB));
    });
}

#[test]
fn holes_take_no_space_and_seeking_finds_them() {
    let site = Site::mounted();
    let file = site.open("sparse", OFlags::empty());
    file.write_all_at(b"first", MIB).unwrap();
    file.write_all_at(b"second", MIB << 20).unwrap();
    file.set_len(MIB << 21).unwrap();
    drop(file);
    site.remount();
    let file = site.open("sparse", OFlags::empty());
    assert_eq!(file.metadata().unwrap().blocks(), 1);
    assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(0));
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(MIB));
    assert_eq!(seek(&file, SeekFrom::Hole(MIB)), Ok(MIB + 5));
    assert_eq!(seek(&file, SeekFrom::Data(MIB + 5)), Ok(MIB << 20));
    assert_eq!(seek(&file, SeekFrom::Data((MIB << 20) + 6)), Err(Errno::NXIO));
    assert_eq!(seek(&file, SeekFrom::Hole(MIB << 21)), Err(Errno::NXIO));
    let mut bytes = [1; 9];
    file.read_exact_at(&mut bytes, MIB - 2).unwrap();
    assert_eq!(&bytes, b"\0\0first\0\0");
}

#[test]
fn a_file_reaches_the_largest_offset() {
    let site = Site::mounted();
    let (last, mut byte) = (i64::MAX as u64 - 1, [0]);
    site.open("huge", OFlags::empty()).write_all_at(b"z", last).unwrap();
    site.remount();
    let file = site.open("huge", OFlags::DIRECT);
    file.read_exact_at(&mut byte, last).unwrap();
    assert_eq!((&byte, file.metadata().unwrap().len()), (b"z", last + 1));
}

#[test]
fn fallocate_extends_punches_and_zeroes_but_sets_no_space_aside() {
    let site = Site::mounted();
    site.write_sample();
    let (file, mut expected) = (site.open("sample", OFlags::empty()), sample());
    let keep = FallocateFlags::KEEP_SIZE;
    fallocate(&file, FallocateFlags::PUNCH_HOLE | keep, 1001, 500_000).unwrap();
    expected[1001..501_001].fill(0);
    fallocate(&file, FallocateFlags::ZERO_RANGE, MIB, 77).unwrap();
    expected[MIB as usize..][..77].fill(0);
    fallocate(&file, FallocateFlags::empty(), 0, 3 * MIB).unwrap();
    expected.resize(3 * MIB as usize, 0);
    fallocate(&file, keep, 0, 4 * MIB).unwrap();
    assert_eq!(fallocate(&file, keep, 0, 1 << 60), Err(Errno::NOSPC));
    for shift in [FallocateFlags::COLLAPSE_RANGE, FallocateFlags::INSERT_RANGE] {
        assert_eq!(fallocate(&file, shift, 0, 4096), Err(Errno::OPNOTSUPP));
    }
    assert_eq!(file.metadata().unwrap().blocks(), (sample().len() as u64 - 500_077).div_ceil(512));
    assert!(site.contents("sample") == expected);
    drop(file);
    site.remount();
    assert!(site.contents("sample") == expected);
}

#[test]
fn a_shortened_file_of_many_pieces_grows_again_with_zeros() {
    let site = Site::mounted();
    let file = site.open("pieces", OFlags::empty());
    (0..3000).for_each(|at| file.write_all_at(b"x", 2 * at).unwrap());
    file.set_len(3).unwrap();
    file.set_len(6000).unwrap();
    drop(file);
    site.remount();
    assert!(site.contents("pieces") == [&b"x\0x"[..], &[0; 5997]].concat());
}

#[test]
fn copy_file_range_makes_an_independent_copy() {
    let site = Site::mounted();
    site.write_sample();
    let (from, to) = (site.open("sample", OFlags::empty()), site.open("copy", OFlags::empty()));
    let (mut source, mut target) = (7, 3);
    while copy_file_range(&from, Some(&mut source), &to, Some(&mut target), 1 << 30).unwrap() > 0 {}
    from.write_all_at(b"changed", 100).unwrap();
    drop((from, to));
    site.remount();
    assert!(site.contents("copy") == [&[0; 3], &sample()[7..]].concat());
}

#[test]
fn a_shared_mapping_agrees_with_reads_and_writes_and_is_durable_after_msync() {
    let site = Site::mounted();
    let (file, mut expected) = (site.open("mapped", OFlags::empty()), random_bytes(1, 300_000));
    file.set_len(expected.len() as u64).unwrap();
    let mapping = Mapping::new(&file, expected.len());
    mapping.write(&expected);
    assert!(site.contents("mapped") == expected);
    expected[0] ^= 1;
    file.write_all_at(&expected[..1], 0).unwrap();
    assert_eq!(mapping.first_byte(), expected[0]);
    mapping.sync().unwrap();
    site.kill();
    drop(mapping);
    drop(file);
    site.ok("mount pool mnt");
    assert!(site.contents("mapped") == expected);
}

#[test]
fn appends_from_many_writers_never_overlap() {
    let site = Site::mounted();
    thread::scope(|scope| {
        for writer in 0..4 {
            let mut file = site.open("log", OFlags::APPEND);
            scope.spawn(move || (0..200).for_each(|_| file.write_all(&[writer; 1000]).unwrap()));
        }
    });
    site.remount();
    let mut counts = [0; 4];
    for record in site.contents("log").chunks(1000) {
        assert!(record == [record[0]; 1000]);
        counts[record[0] as usize] += 1;
    }
    assert_eq!(counts, [200; 4]);
}

#[test]
fn direct_io_needs_no_alignment_and_agrees_with_the_cache() {
    let site = Site::mounted();
    site.write_sample();
    site.assert_sample_intact();
    let (file, mut expected) = (site.open("sample", OFlags::DIRECT), sample());
    file.write_all_at(b"direct", 4093).unwrap();
    expected[4093..4099].copy_from_slice(b"direct");
    assert!(site.contents("sample") == expected);
    let mut bytes = vec![0; expected.len()];
    assert_eq!(file.read_at(&mut bytes, 1).unwrap(), expected.len() - 1);
    assert!(bytes[..expected.len() - 1] == expected[1..]);
}

#[test]
fn each_way_to_sync_makes_every_earlier_call_survive_a_crash() {
    let site = Site::mounted();
    let write = |flags| site.open("other", flags).write_all(b"x").unwrap();
    let ways: [&dyn Fn(); 6] = [
        &|| site.open("other", OFlags::empty()).sync_all().unwrap(),
        &|| site.open("other", OFlags::empty()).sync_data().unwrap(),
        &|| File::open(site.path("mnt")).unwrap().sync_all().unwrap(),
        &|| write(OFlags::SYNC),
        &|| write(OFlags::DSYNC | OFlags::DIRECT),
        &|| drop(site.ok("wait pool")),
    ];
    for (seed, sync) in (0..).zip(ways) {
        let bytes = random_bytes(seed, 200_001);
        fs::write(site.path("mnt/new"), &bytes).unwrap();
        fs::rename(site.path("mnt/new"), site.path("mnt/file")).unwrap();
        sync();
        site.crash_and_mount();
        assert!(site.contents("file") == bytes, "way {seed}");
    }
}

#[test]
fn a_write_becomes_durable_with_no_sync() {
    let site = Site::mounted();
    let mark = "a sentence to find in the journal";
    fs::write(site.path("mnt/file"), mark).unwrap();
    eventually(|| site.sh(&format!("grep -rl '{mark}' d?/log | wc -l")).trim() == "3");
    // The label that names a new journal follows it.
    thread::sleep(Duration::from_secs(1));
    site.crash_and_mount();
    assert_eq!(site.contents("file"), mark.as_bytes());
}

#[test]
fn a_crash_while_a_file_is_being_replaced_leaves_one_version_whole() {
    let site = Site::mounted();
    let version = |number: u8| vec![number; 300_000];
    let replace = |number| {
        fs::write(site.path("mnt/new"), version(number))?;
        fs::rename(site.path("mnt/new"), site.path("mnt/file"))
    };
    replace(0).unwrap();
    for _ in 0..3 {
        thread::scope(|scope| {
            // After the crash, the mount answers every call with an error.
            scope.spawn(|| (0..=u8::MAX).cycle().take(2000).try_for_each(replace));
            site.sh("sync mnt");
            site.kill();
        });
        site.ok("mount pool mnt");
        let found = site.contents("file");
        assert!(found == version(found[0]));
    }
}

#[test]
fn locks_of_both_kinds_exclude_others_until_they_are_released() {
    let site = Site::mounted();
    let [first, second] = [(); 2].map(|()| site.open("locked", OFlags::empty()));
    first.lock().unwrap();
    assert!(second.try_lock_shared().is_err());
    first.unlock().unwrap();
    second.try_lock().unwrap();

    let lock = |file: &File, kind: i32, l_start| {
        let (l_type, l_whence) = (kind as i16, libc::SEEK_SET as i16);
        let range = libc::flock { l_type, l_whence, l_start, l_len: 10, l_pid: 0 };
        // SAFETY: the descriptor is open, and `range` outlives the call.
        unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &range) == 0 }
    };
    assert!(lock(&first, libc::F_WRLCK, 0));
    assert!(!lock(&second, libc::F_RDLCK, 9) && lock(&second, libc::F_WRLCK, 10));
    assert!(lock(&first, libc::F_UNLCK, 0) && lock(&second, libc::F_RDLCK, 9));
}
