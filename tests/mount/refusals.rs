//! What a refused change leaves in the kernel's cache, and a daemon's death while that is dropped.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::time::Duration;

use rustix::fs::OFlags;
use rustix::io::{Errno, pwrite};
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{Pid, Signal, kill_process};

use crate::contents::{Mapping, with_own_descriptors};
use crate::machine::{MIB, Machine};
use crate::site::{Site, disk, eventually, random_bytes};

/// A full pool with a file of 2 MiB, a sparse one, and one of 1 MiB to make room with.
fn full_pool() -> Machine {
    let pool = Machine::with_tmpfs(3, "size=16m");
    pool.make_pool(3, "", "");
    fs::write(pool.path("mnt/file"), original()).unwrap();
    fs::write(pool.path("mnt/spare"), random_bytes(2, MIB)).unwrap();
    pool.sh("truncate -s 8M mnt/sparse");
    pool.fill(0, MIB);
    pool.ok("wait pool");
    pool.fill(100, MIB / 8);
    pool
}

fn original() -> Vec<u8> {
    random_bytes(1, 2 * MIB)
}

fn read(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; 2 * MIB];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn a_refused_write_reaches_the_file_through_no_page_that_a_mapping_has_changed() {
    let pool = full_pool();
    // That leaves room for a page, and none for the write.
    pool.sh("truncate -s 512K mnt/spare");
    pool.ok("wait pool");
    let (site, expected): (&Site, _) = (&pool, original());
    with_own_descriptors(|| {
        let file = site.open("file", OFlags::empty());
        let mapping = Mapping::new(&file, 2 * MIB);
        for (offset, changed_page) in [(0, 0), (100, 0), (4096, 100), (1001, 200)] {
            assert!(read(&file) == expected);
            mapping.write_at(&expected[changed_page * 4096..][..1], changed_page * 4096);
            assert_eq!(pwrite(&file, &random_bytes(3, 1_040_000), offset), Err(Errno::NOSPC));
            assert!(read(&file) == expected, "at {offset}");
            assert_eq!(mapping.sync().unwrap_err().kind(), ErrorKind::StorageFull);
        }
    });
    pool.remount();
    assert!(pool.contents("file") == expected);
}

#[test]
fn refused_stores_through_a_mapping_do_not_stay_readable() {
    let pool = full_pool();
    let file = pool.open("file", OFlags::empty());
    let mapping = Mapping::new(&file, 2 * MIB);
    mapping.write(&random_bytes(3, 2 * MIB));
    assert_eq!(mapping.sync().unwrap_err().kind(), ErrorKind::StorageFull);
    let direct = pool.open("file", OFlags::DIRECT);
    eventually(|| read(&file) == read(&direct));
}

fn has_exited(pid: Pid) -> bool {
    let threads = fs::read_dir(format!("/proc/{}/task", pid.as_raw_nonzero()));
    threads.into_iter().flatten().flatten().all(|thread| {
        fs::read_to_string(thread.path().join("status")).map_or(true, |it| it.contains("State:\tZ"))
    })
}

/// A copy of the test is the program, because the daemon's death may end it with SIGBUS.
#[test]
fn a_daemon_that_is_killed_while_mapped_pages_are_being_dropped_exits_and_frees_its_callers() {
    const FILE_VARIABLE: &str = "EBBFS_TEST_MAPPED_FILE";
    if let Some(path) = std::env::var_os(FILE_VARIABLE) {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let (mapping, bytes) = (Mapping::new(&file, 8 * MIB), random_bytes(3, 8 * MIB));
        loop {
            mapping.write(&bytes);
            match pwrite(&file, &bytes[..MIB], 0) {
                Ok(_) => {}
                Err(Errno::NOSPC) => fs::write("refused", "").unwrap(),
                Err(_) => return,
            }
        }
    }
    let pool = full_pool();
    for round in 0..5 {
        let daemon = pool.daemon();
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        command.arg("killed_while_mapped_pages").env(FILE_VARIABLE, "mnt/sparse");
        let mut program = command.current_dir(&pool.root).stdout(Stdio::null()).spawn().unwrap();
        let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            eventually(|| fs::remove_file(pool.path("refused")).is_ok());
            std::thread::sleep(Duration::from_millis(23 * round));
            kill_process(daemon, Signal::KILL).unwrap();
            eventually(|| has_exited(daemon) && program.try_wait().unwrap().is_some());
        }));
        if ended.is_err() {
            program.kill().unwrap();
            unmount(pool.path("mnt"), UnmountFlags::FORCE).ok();
        }
        program.wait().unwrap();
        assert!(ended.is_ok(), "round {round}");
        pool.ok("mount pool mnt");
    }
}

#[test]
fn a_notifier_that_is_killed_is_replaced() {
    let pool = full_pool();
    let file = pool.open("file", OFlags::empty());
    let parent = format!("\nPPid:\t{}\n", pool.daemon().as_raw_nonzero());
    let notifier = || {
        fs::read_dir("/proc").unwrap().flatten().find_map(|process| {
            let status = fs::read_to_string(process.path().join("status")).ok()?;
            Pid::from_raw(process.file_name().to_str()?.parse().ok()?)
                .filter(|_| status.contains(&parent))
        })
    };
    for _ in 0..2 {
        assert!(read(&file) == original());
        assert_eq!(pwrite(&file, &random_bytes(3, 1_000_000), 0), Err(Errno::NOSPC));
        assert!(read(&file) == original());
        kill_process(notifier().unwrap(), Signal::KILL).unwrap();
        eventually(|| notifier().is_none());
    }
}

#[test]
fn calls_that_wait_for_room_hold_up_no_other_call() {
    let pool = Machine::new();
    (0..3).for_each(|number| pool.drive(&disk(number), "24M", "mkfs.ext4 -q"));
    pool.ok("init pool d0/e d1/e d2/e");
    pool.ok("mount pool mnt");
    // There are more writers than the daemon has threads for the kernel's requests.
    let create = |number| File::create(pool.path(&format!("mnt/log{number}"))).unwrap();
    let logs = Vec::from_iter((0..24).map(create));
    pool.fill(0, MIB);
    let journal_disk = disk(pool.journal_disks()[0]);
    let freeze = |flag| pool.sh(&format!("fsfreeze {flag} {journal_disk}"));
    freeze("--freeze");
    // The search for room has to commit this, and so waits for the frozen drive.
    let changed = logs[0].set_modified(std::time::UNIX_EPOCH);
    let (is_absent, waiting) = std::thread::scope(|scope| {
        let write = |log| scope.spawn(move || File::write_all_at(log, &random_bytes(1, MIB), 0));
        let writers = Vec::from_iter(logs.iter().map(write));
        std::thread::sleep(Duration::from_secs(1));
        let is_absent = !pool.path("mnt/absent").exists();
        let waiting = writers.iter().filter(|writer| !writer.is_finished()).count();
        freeze("--unfreeze");
        (is_absent, waiting)
    });
    assert!(changed.is_ok() && is_absent);
    assert_eq!(waiting, logs.len(), "the lookup was answered only after the writers");
}
