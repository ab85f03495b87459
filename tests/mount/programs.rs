//! Test suites and everyday programs, run on a pool while its stripes merge and split.

use std::fs;
use std::thread;

use crate::shell::succeed;
use crate::site::{Site, random_bytes};

const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.001
[dummy_auth]
entries = [["nobody", "NOBODY"], ["daemon", "daemon"]]
"#;

const FSX: &str = "
flen = 2097152
[weights]
close_open = 1
copy_file_range = 5
fdatasync = 0.2
fsync = 0.2
invalidate = 1
posix_fadvise = 5
posix_fallocate = 1
punch_hole = 3
sendfile = 1
truncate = 1
";

fn three_rungs() -> Site {
    Site::with_disks(10, "--ladder 2+2,4+2,8+2 --shard-size 128K")
}

fn with_every_feature() -> Site {
    let site = Site::encrypted(10, "--ladder 2+2,4+2,8+2");
    site.ok("snapshot create pool first");
    site
}

/// Moves the pool up and down its ladder for as long as `work` takes. A pool that has a snapshot
/// gets more, and loses some.
fn while_converting(site: &Site, work: impl FnOnce() + Send) {
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        for (step, rung) in ["8+2", "2+2", "4+2"].iter().cycle().enumerate() {
            if step > 1 && worker.is_finished() {
                break;
            }
            site.ok(&format!("pin pool {rung}"));
            site.ok("wait pool");
            if site.status()["snapshots"] != 0 {
                site.ok(&format!("snapshot create pool {step}"));
                if let Some(old) = step.checked_sub(2) {
                    site.ok(&format!("snapshot delete pool {old}"));
                }
            }
        }
    });
    let conversions = &site.status()["conversions"];
    assert!(conversions["merges"].as_u64() > Some(0) && conversions["splits"].as_u64() > Some(0));
    site.ok("scrub pool");
}

#[test]
fn pjdfstest_finds_no_failure_while_stripes_merge_and_split() {
    run_pjdfstest(three_rungs());
}

#[test]
fn pjdfstest_finds_no_failure_with_compression_encryption_and_snapshots() {
    run_pjdfstest(with_every_feature());
}

fn run_pjdfstest(site: Site) {
    // It makes sockets, whose paths must be short.
    let point = tempfile::tempdir().unwrap();
    site.write_sample();
    site.ok("unmount pool");
    succeed(site.command(crate::site::EBBFS, "mount -o allow_other pool").arg(point.path()));
    let config = PJDFSTEST.replace("NOBODY", site.sh("id -gn nobody").trim());
    fs::write(site.path("pjdfstest.toml"), config).unwrap();
    while_converting(&site, || {
        let mut command = site.command("pjdfstest", "-c pjdfstest.toml -p");
        let report = succeed(command.arg(point.path()).arg("-s").arg(&site.root));
        let summary = report.lines().last().unwrap();
        let count = |label| summary.split(label).next()?.rsplit(' ').next()?.parse::<u32>().ok();
        assert!(count(" failed") == Some(0) && count(" passed") >= Some(375), "{report}");
        println!("{summary}");
    });
}

#[test]
fn fsx_finds_no_wrong_byte_while_stripes_merge_and_split() {
    run_fsx(three_rungs());
}

#[test]
fn fsx_finds_no_wrong_byte_with_compression_encryption_and_snapshots() {
    run_fsx(with_every_feature());
}

fn run_fsx(site: Site) {
    site.write_sample();
    fs::write(site.path("fsx.toml"), FSX).unwrap();
    while_converting(&site, || {
        assert!(site.sh("fsx -f fsx.toml -N 4000 -S 7 mnt/file").contains("A-OK"));
    });
    site.sh("cp mnt/file copy");
    site.remount();
    site.sh("cmp mnt/file copy");
    site.assert_sample_intact();
}

#[test]
fn rsync_copies_a_tree_with_its_links_and_attributes() {
    let site = three_rungs();
    for number in 0..200 {
        let folder = site.path(&format!("tree/{}", number % 7));
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join(number.to_string()), random_bytes(number as u64, number * 151))
            .unwrap();
    }
    site.sh("cd tree; ln 1/8 hard; ln -s 1/8 soft; mkfifo fifo; chown 12:34 2/9; chmod 6711 2/9");
    site.sh("rsync -aHX tree/ mnt/first; setfattr -n user.colour -v blue mnt/first/3/10");
    while_converting(&site, || drop(site.sh("rsync -aHX mnt/first/ mnt/second")));
    site.remount();
    assert_eq!(site.sh("rsync -aHcni --delete tree/ mnt/second"), "");
    assert_eq!(site.sh("getfattr --only-values -n user.colour mnt/second/3/10"), "blue");
}

#[test]
fn git_clones_collects_and_checks_a_repository() {
    let site = three_rungs();
    site.write_sample();
    let git = |script| {
        let author = "-c user.name=A -c user.email=a@example.org";
        site.sh(&format!(
            "export GIT_CONFIG_GLOBAL=/dev/null; g() {{ git {author} \"$@\"; }}; cd mnt; {script}"
        ))
    };
    while_converting(&site, || {
        git("g init -q origin; cd origin; split -b 40000 ../sample; g add .; g commit -qm one
             for file in xa[a-e]; do echo more >> $file; g commit -qam $file; done
             cd ..; g clone -q --no-local origin clone; g -C clone gc -q");
    });
    site.remount();
    git("g -C clone fsck --full --strict; diff -r -x .git origin clone");
}

#[test]
fn sqlite_keeps_a_database_whole_in_wal_mode_with_two_writers() {
    let site = three_rungs();
    site.write_sample();
    let sql =
        |text: &str| succeed(site.command("sqlite3", "mnt/db").args([".timeout 90000", text]));
    assert_eq!(
        sql("pragma journal_mode = wal; create table t (b); create index i on t (b)"),
        "wal\n"
    );
    let inserts = "insert into t values (randomblob(5000));".repeat(100);
    while_converting(&site, || {
        thread::scope(|scope| [(); 2].map(|()| scope.spawn(|| sql(&inserts))).len());
    });
    site.remount();
    assert_eq!(sql("pragma integrity_check; select count(*) from t"), "ok\n200\n");
}

#[test]
fn fio_verifies_what_eight_writers_wrote() {
    let site = three_rungs();
    site.write_sample();
    let fio = "fio --name=job --directory=mnt --numjobs=8 --size=1M --rw=randwrite \
               --bsrange=1k-64k --verify=crc32c --verify_fatal=1";
    while_converting(&site, || drop(site.sh(fio)));
    site.remount();
    site.sh(&format!("{fio} --verify_only"));
}
