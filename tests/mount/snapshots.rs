//! Snapshots and shared copies.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;

use crate::machine::{MIB, Machine};
use crate::rig::*;
use crate::shell::succeed;
use crate::site::*;

const DESCRIBE: &str = "find . -printf '%p %y %m %U:%G %n %s %b %T@ %C@ %l\\n' | sort
    find . -type f | sort | xargs sha256sum; find . | sort | xargs getfattr -hd -m -";

impl Site {
    /// What `df` shows as used, once deletions have been cleaned up.
    pub fn used_bytes(&self) -> u64 {
        self.ok("wait pool");
        let usage = rustix::fs::statvfs(self.path("mnt")).unwrap();
        (usage.f_blocks - usage.f_bfree) * usage.f_frsize
    }

    fn reclaimable_bytes(&self) -> Vec<u64> {
        let list = self.json("snapshot list pool");
        list.as_array().unwrap().iter().map(|it| number(&it["reclaimable_bytes"])).collect()
    }

    #[track_caller]
    fn assert_keeps(&self, snapshot: &str, files: &[Known]) {
        for known in files {
            let name = known.name().replace("mnt/", &format!("mnt/.snapshots/{snapshot}/"));
            assert!(self.read_uncached(&name).unwrap() == known.bytes(), "{name} differs");
        }
    }
}

#[test]
fn a_snapshot_keeps_everything_as_it_was_through_changes_a_crash_and_recover() {
    let site = Site::mounted();
    site.write_sample();
    site.sh("cd mnt; mkdir -p a/b; echo one > a/b/f; ln a/b/f hard; ln -s a/b soft; mkfifo pipe
             printf island | dd of=sparse bs=1 seek=1000000 status=none; chown 12:34 sparse
             chmod 2750 a; setfattr -n user.colour -v blue hard; setfacl -m u:99:r sample");
    let before = site.sh(&format!("cd mnt; {DESCRIBE}"));
    site.ok("snapshot create mnt first");
    site.kill();
    site.ok("mount pool mnt");
    site.sh("cd mnt; echo two >> hard; setfattr -n user.colour -v red hard; setfacl -b sample
             dd if=sample of=sparse bs=64k count=9 conv=notrunc status=none; truncate -s 5000 sample
             mv a/b c; rm -r a soft pipe; mkdir soft");
    let after = site.sh(&format!("cd mnt; {DESCRIBE}"));
    site.ok("unmount pool");
    site.ok("snapshot create pool second");
    site.sh("rm -r pool");
    site.ok(&format!("recover pool {DISKS}"));
    site.ok("mount pool mnt");
    site.sh("rm -r mnt/*");

    assert_eq!(site.sh(&format!("cd mnt/.snapshots/first; {DESCRIBE}")), before);
    assert_eq!(site.sh(&format!("cd mnt/.snapshots/second; {DESCRIBE}")), after);
    assert_eq!(site.sh("ls -A mnt; find mnt; ls mnt/.snapshots"), "mnt\nfirst\nsecond\n");
    let ino = |name: &str| site.path(&format!("mnt/.snapshots/{name}")).metadata().unwrap().ino();
    assert!(ino("first/hard") == ino("first/a/b/f") && ino("first/hard") != ino("second/hard"));
    let sparse = File::open(site.path("mnt/.snapshots/first/sparse")).unwrap();
    assert_eq!(rustix::fs::seek(&sparse, rustix::fs::SeekFrom::Data(0)), Ok(1_000_000));
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let site = Site::mounted();
    site.sh("mkdir mnt/d; echo old > mnt/d/f");
    site.ok("snapshot create pool s");
    let changes = "echo new > $s/d/f|echo new >> $s/d/f|touch $s/d/f|touch $s/new|rm $s/d/f|mkdir $s/e|\
        chmod 600 $s/d/f|mv $s/d/f $s/g|mv mnt/d/f $s/g|ln -s a $s/l|setfattr -n user.a -v b $s/d/f|\
        fallocate -l 9999 $s/d/f|cp mnt/d/f $s/d/f|rmdir $s|mkdir mnt/.snapshots/t|mv mnt/.snapshots mnt/x";
    for is_remounted in [false, true] {
        for change in changes.split('|') {
            let error =
                site.sh(&format!("s=mnt/.snapshots/s; ! LC_ALL=C bash -c \"{change}\" 2>&1"));
            assert!(error.contains("Read-only file system"), "{change}: {error}");
        }
        let opened = File::options().write(true).open(site.path("mnt/.snapshots/s/d/f")).map(drop);
        assert!(!is_remounted || opened.is_err_and(|it| it.raw_os_error() == Some(libc::EROFS)));
        assert_eq!(
            site.sh("! ln mnt/.snapshots/s/d/f mnt/link; cat mnt/.snapshots/s/d/f"),
            "old\n"
        );
        site.remount();
    }
}

#[test]
fn stores_through_a_mapping_of_a_snapshot_are_refused_and_dropped() {
    let site = Site::mounted();
    let len = 4 * MIB;
    let store = |name: &str, byte: u8| {
        let file = File::options().read(true).write(true).open(site.path(name)).unwrap();
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the mapping is new, has `len` bytes, and is not used after it is unmapped.
        unsafe {
            let start = libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, fd, 0);
            assert_ne!(start, libc::MAP_FAILED);
            start.cast::<u8>().write_bytes(byte, len);
            libc::munmap(start, len);
        }
        file.sync_all()
    };
    site.sh("truncate -s 4M mnt/f");
    store("mnt/f", 1).unwrap();
    site.ok("snapshot create pool s");
    assert!(store("mnt/.snapshots/s/f", 2).is_err());
    let is_as_it_was = || fs::read(site.path("mnt/.snapshots/s/f")).unwrap() == vec![1; len];
    eventually(is_as_it_was);
}

#[test]
fn files_in_snapshots_have_numbers_that_differ_as_doubles_and_match_their_listings() {
    let site = Site::mounted();
    site.sh("cd mnt; touch $(seq 20)");
    site.ok("snapshot create pool a");
    site.ok("snapshot create pool b");
    let listings = ["", ".snapshots", ".snapshots/a", ".snapshots/b"]
        .map(|name| site.path("mnt").join(name).read_dir().unwrap());
    let doubles = listings.into_iter().flatten().map(|entry| {
        let entry = entry.unwrap();
        assert_eq!(entry.ino(), entry.path().metadata().unwrap().ino());
        (entry.ino() as f64).to_bits()
    });
    assert_eq!(BTreeSet::from_iter(doubles).len(), 62);
}

#[test]
fn a_program_in_a_snapshot_keeps_its_set_id_bits_and_gives_nobody_privileges() {
    for options in ["allow_other", "allow_other,noxattr"] {
        let site = Site::with_pool();
        site.ok(&format!("mount pool mnt -o {options}"));
        site.sh("chmod 755 . ..; cd mnt; id=$(command -v id); install -m 755 $id plain
                 install -m 4755 $id user; install -m 2755 $id group; cp user capable");
        let mut programs = vec!["user", "group"];
        if options == "allow_other" {
            let capability = "security.capability -v 0x0100000200200000000000000000000000000000";
            site.sh(&format!("chmod 755 mnt/capable; setfattr -n {capability} mnt/capable"));
            programs.push("capable");
        }
        assert_eq!(site.sh_as_stranger("mnt/user -u").stdout, b"0\n");
        site.ok("snapshot create pool s");
        site.sh("rm mnt/*");
        // The kernel opens files by itself in the first of these mounts.
        for _ in 0..2 {
            let run = |name| site.sh_as_stranger(&format!("mnt/.snapshots/s/{name} -u"));
            for program in &programs {
                assert!(text(&run(*program).stderr).contains("Permission denied"), "{program}");
            }
            assert_eq!(run("plain").stdout, b"65534\n");
            let listed = site.sh_as_stranger("getfattr -dm - mnt/.snapshots/s/capable").stdout;
            assert_eq!(text(&listed).contains("capability="), programs.contains(&"capable"));
            site.sh("cp -a mnt/.snapshots/s/user mnt/restored");
            assert_eq!(site.sh_as_stranger("mnt/restored -u").stdout, b"0\n");
            site.ok("unmount pool");
            site.ok(&format!("mount pool mnt -o {options}"));
        }
    }
}

#[test]
fn a_program_that_is_reading_a_snapshot_is_told_that_it_was_deleted() {
    let site = Site::mounted();
    site.sh("mkdir mnt/d; touch mnt/d/f");
    site.ok("snapshot create pool s");
    let mut listing = fs::read_dir(site.path("mnt/.snapshots/s/d")).unwrap();
    site.ok("snapshot delete pool s");
    let error = listing.next().expect("the listing passes for empty").unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ESTALE));
}

#[test]
fn bad_names_are_refused_and_a_deleted_name_is_free_at_once() {
    let site = Site::mounted();
    site.sh("echo one > mnt/f; ! ls mnt/.snapshots 2>&1");
    site.ok("snapshot create pool s");
    let long = "x".repeat(256);
    for (name, cause) in
        [("", "empty"), ("a/b", "slash"), ("..", "taken"), (&long, "too long"), ("s", "taken")]
    {
        site.refused(&format!("snapshot create pool {name}"), 1, cause);
    }
    site.refused("snapshot delete pool other", 1, "no snapshot \"other\"");
    assert_eq!(site.sh("echo two > mnt/f; cat mnt/.snapshots/s/f; ls mnt/.snapshots"), "one\ns\n");
    site.ok("snapshot delete pool s");
    assert_eq!(site.sh("ls mnt/.snapshots; test ! -e mnt/.snapshots/s/f"), "");
    site.ok("snapshot create pool s");
    assert_eq!(site.sh("cat mnt/.snapshots/s/f"), "two\n");
    (0..2).for_each(|_| drop(site.ok("snapshot create pool")));
    assert_eq!(site.sh("ls mnt/.snapshots | grep -c '^2...-..-.._..\\...\\...$'"), "2\n");
}

#[test]
fn a_pool_with_its_own_snapshots_folder_keeps_it_and_is_told_the_other_name() {
    let site = Site::mounted();
    site.sh("mkdir mnt/.snapshots; echo mine > mnt/.snapshots/f");
    let output = site.run("snapshot create pool s");
    assert!(
        text(&output.stdout).contains("mnt/.snapshots-2/s")
            && text(&output.stderr).contains("its own")
    );
    assert_eq!(site.sh("cat mnt/.snapshots/f mnt/.snapshots-2/s/.snapshots/f"), "mine\nmine\n");
    assert_eq!(site.sh("mv mnt/.snapshots mnt/moved; ls mnt/.snapshots"), "s\n");
}

#[test]
fn shared_data_counts_once_and_merges_splits_heals_and_is_reclaimed_at_the_same_cost() {
    let [plain, site] = [(); 2].map(|()| Site::small(10, "2+2,4+2,8+2"));
    let file = [&plain, &site].map(|site| site.put(1, 64 * SHARD))[0];
    site.ok("snapshot create pool s");
    site.sh("cp mnt/file1 mnt/copy; rm mnt/file1; cp -a mnt/.snapshots/s/file1 mnt");
    for command in ["pin pool 8+2", "pin pool 2+2"] {
        [&plain, &site].iter().for_each(|site| site.settle(command));
        assert_eq!(site.status()["conversions"], plain.status()["conversions"]);
        assert_eq!((site.rungs(), site.used_bytes()), (plain.rungs(), plain.used_bytes()));
    }
    site.delete_disks([0, 1]);
    site.assert_heals(2);
    site.assert_keeps("s", &[file]);

    // Every other block goes from both files, and then from the snapshot, so reclaim copies the rest.
    site.sh("for at in $(seq 0 2 62); do for f in file1 copy; do fallocate -p -o $((at * 64))K -l 64K mnt/$f; done; done");
    assert_eq!(site.reclaimable_bytes(), [32 * 65_536]);
    site.ok("snapshot delete pool s");
    assert_near(site.used_bytes(), (32 * SHARD) as f64, 0.01);
    assert!(!site.events("reclaim").is_empty());
    site.remount();
    site.sh("cmp mnt/file1 mnt/copy");
    assert_eq!(site.json("locate pool mnt/copy"), site.json("locate pool mnt/file1"));
    assert!(
        site.read_uncached("mnt/copy").unwrap()[65_536..][..65_536]
            == file.bytes()[65_536..][..65_536]
    );
}

#[test]
fn scrub_and_locate_name_the_files_in_snapshots() {
    let site = Site::small(6, "2+2");
    let files = [1, 2, 3].map(|number| site.put(number, 8 * SHARD));
    site.sh("cp mnt/file2 mnt/copy");
    site.ok("snapshot create pool s");
    let shards = files.map(|file| site.shards_of(file)[1].clone());
    let located = site.json("locate pool mnt/file2");
    site.sh("rm mnt/file2");
    site.ok("wait pool");
    assert_eq!(site.json("locate pool mnt/.snapshots/s/file2"), located);
    shards[..2]
        .iter()
        .flat_map(|stripe| &stripe[..3])
        .for_each(|shard| fs::remove_file(shard).unwrap());
    site.remount();
    let lost = text(&site.run("scrub pool").stdout);
    let lost = Vec::from_iter(lost.lines().map(|line| line.split_once("/mnt/").unwrap().1));
    assert_eq!(
        lost,
        [".snapshots/s/copy", ".snapshots/s/file1", ".snapshots/s/file2", "copy", "file1"]
    );
}

#[test]
fn a_pool_that_snapshots_fill_says_so_and_gets_its_room_back_across_a_crash() {
    let site = Machine::with_tmpfs(6, "size=16m");
    site.make_pool(6, "--ladder 2+2", "");
    let whole = site.fill(0, MIB / 4).len();
    site.sh("rm mnt/*");
    let files = Vec::from_iter((0..whole as u64 / 2).map(|number| site.put(number, MIB / 4)));
    site.ok("snapshot create pool s");
    site.sh("rm mnt/*");
    assert_eq!(site.reclaimable_bytes(), [(files.len() * MIB / 4) as u64]);
    assert!(site.fill(1000, MIB / 4).len() <= whole * 6 / 10);
    site.assert_prints("status pool", &["snapshots hold", "ebbfs snapshot list"]);
    site.assert_keeps("s", &files);

    // Keeping these deletions for a snapshot takes the last of the room, and some may be refused.
    site.ok("snapshot create pool t");
    site.sh("rm -f mnt/* || true");
    site.ok("snapshot delete pool s");
    site.ok("snapshot delete pool t");
    site.kill();
    site.ok("mount pool mnt");
    site.sh("rm -f mnt/*");
    eventually(|| site.status()["logical_bytes"] == 0);
    assert!(site.fill(0, MIB / 4).len() >= whole * 9 / 10);
}

#[test]
fn the_snapshots_table_takes_one_at_mount_and_leaves_those_of_people() {
    let site = Site::configured(6, "", "[snapshots]\nmonthly = 1");
    site.ok("snapshot create pool mine");
    site.remount();
    let list = site.json("snapshot list pool");
    assert_eq!(
        Vec::from_iter(list.as_array().unwrap().iter().map(|it| &it["automatic"])),
        [true, false]
    );
    site.ok("unmount pool");
    site.set_config(&site.config().replace("monthly = 1", "montly = 1"));
    site.refused("mount pool mnt", 1, "the nearest known key here is `monthly`");
    site.ends_broken("montly");
}

#[test]
fn an_idle_pool_with_automatic_snapshots_neither_reads_nor_writes() {
    let site = Site::configured(6, "", "[snapshots]\nhourly = 2");
    site.write_sample();
    site.ok("wait pool");
    // The span covers every periodic chore. A new hour may fall into one, and bring a snapshot.
    let span = || site.kernel_io(|| thread::sleep(std::time::Duration::from_secs(5)));
    assert!((0..4).any(|_| span() == [0, 0]));
}

#[test]
fn a_database_that_is_snapshotted_under_load_is_whole_in_every_snapshot() {
    let (site, is_done, batches) = (Site::mounted(), AtomicBool::new(false), AtomicU32::new(0));
    let sql = |file: &str, text: &str| {
        succeed(site.command("sqlite3", file).args([".timeout 90000", text]))
    };
    sql("mnt/db", "pragma journal_mode = wal; create table t (b); create index i on t (b)");
    let inserts = "pragma synchronous = off;".to_owned()
        + &"insert into t values (randomblob(3000));".repeat(50);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) && batches.load(SeqCst) < 1000 {
                sql("mnt/db", &inserts);
                batches.fetch_add(1, SeqCst);
            }
        });
        for number in 0..6 {
            site.ok(&format!("snapshot create pool {number}"));
            let before = batches.load(SeqCst);
            eventually(|| number % 2 == 0 || batches.load(SeqCst) > before + 1);
        }
        is_done.store(true, SeqCst);
    });
    let count = |number| {
        // SQLite has to write in order to replay its log, so the database is restored first.
        site.sh(&format!("cp -a mnt/.snapshots/{number} mnt/restored{number}"));
        let found = sql(
            &format!("mnt/restored{number}/db"),
            "pragma integrity_check; select count(*) from t",
        );
        found.strip_prefix("ok\n").expect(&found).trim().parse::<u32>().unwrap()
    };
    let counts = Vec::from_iter((0..6).map(count));
    assert!(counts.is_sorted() && counts[0] < counts[5], "{counts:?}");
}
