//! Compression and encryption.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;
use std::time::Duration;

use crate::rig::*;
use crate::site::*;

const FRAME: usize = 128 << 10;

/// It compresses to about half.
fn prose(seed: u64, len: usize) -> Vec<u8> {
    random_bytes(seed, len).into_iter().map(|byte| b'a' + byte % 16).collect()
}

impl Site {
    /// A mounted pool that is compressed and encrypted. Every command finds its key in `key`.
    pub fn encrypted(disks: usize, options: &str) -> Site {
        let site = Site::new();
        fs::write(site.path("key"), "correct horse\n").unwrap();
        site.make_pool(disks, format!("--compression zstd --encrypt {options}").trim_end(), "");
        site
    }

    fn bytes(&self, field: &str) -> u64 {
        self.ok("wait pool");
        number(&self.status()[field])
    }
}

#[test]
fn compression_can_be_turned_on_and_off_and_every_figure_stays_truthful() {
    let (site, len) = (Site::mounted(), 32 * FRAME);
    let write = |name: &str, seed| fs::write(site.path(name), prose(seed, len)).unwrap();
    write("mnt/before", 1);
    site.set_config(&site.config().replace("#compression = \"none\"", "compression = \"zstd\""));
    site.remount();
    // Small writes fill frames as well as large ones do.
    fs::write(site.path("source"), prose(2, len)).unwrap();
    site.sh("dd if=source of=mnt/during bs=1000 status=none");
    let saved = site.bytes("compression_saved_bytes");
    assert_near(saved, len as f64 / 2.0, 0.1);
    let noise = site.put(3, len);
    assert_eq!(
        (site.bytes("compression_saved_bytes"), site.bytes("logical_bytes")),
        (saved, 3 * len as u64)
    );
    assert_near(site.used_bytes(), (3 * len as u64 - saved) as f64, 0.001);
    assert_eq!(site.path("mnt/during").metadata().unwrap().blocks(), len as u64 / 512);
    site.assert_prints("status pool", &["by compression", "against keeping everything on"]);

    site.set_config(&site.config().replace("\"zstd\"\n", "\"none\"\n"));
    site.remount();
    write("mnt/after", 4);
    assert_eq!(site.bytes("compression_saved_bytes"), saved);
    for (name, seed) in [("mnt/before", 1), ("mnt/during", 2), ("mnt/after", 4)] {
        assert!(site.read_uncached(name).unwrap() == prose(seed, len));
    }
    site.assert_holds(&[noise]);
    site.ok("unmount pool");
    site.set_config(&site.config().replace("compression = \"none\"", "compression = \"lz4\""));
    site.refused("mount pool mnt", 1, "\"zstd\" or \"none\"");
    site.ends_broken("lz4");
}

#[test]
fn a_small_read_fetches_one_frame_and_the_dead_parts_of_frames_are_reclaimed() {
    let (site, mut bytes) = (Site::encrypted(6, ""), prose(1, 32 * FRAME));
    fs::write(site.path("mnt/file"), &bytes).unwrap();
    let whole = site.used_bytes();
    site.remount();
    site.ok("wait pool");
    let [read, _] = site
        .kernel_io(|| drop(site.sh("dd if=mnt/file of=block bs=4k skip=333 count=1 iflag=direct")));
    assert!(read < whole / 32 + 40_000, "{read} bytes were read");
    assert!(fs::read(site.path("block")).unwrap() == bytes[333 * 4096..][..4096]);

    let file = File::options().write(true).open(site.path("mnt/file")).unwrap();
    for start in (0..bytes.len()).step_by(FRAME) {
        let flags = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
        rustix::fs::fallocate(&file, flags, start as u64 + 10_000, FRAME as u64 * 3 / 4).unwrap();
        bytes[start + 10_000..][..FRAME * 3 / 4].fill(0);
        file.write_all_at(b"new", start as u64 + 500).unwrap();
        bytes[start + 500..][..3].copy_from_slice(b"new");
    }
    assert_near(site.used_bytes(), whole as f64 / 4.0, 0.15);
    assert!(site.read_uncached("mnt/file").unwrap() == bytes);
}

#[test]
fn no_content_name_target_attribute_or_passphrase_is_in_plain_text_anywhere() {
    // The same steps on a plain pool show that the search would find them.
    for (site, is_plain) in [(Site::mounted(), true), (Site::encrypted(6, ""), false)] {
        site.sh("cd mnt; mkdir SECRETdir; cd SECRETdir; head -c 900000 /dev/urandom > noise
                 echo SECRETcontent >> noise; head -c 900000 /dev/urandom >> noise; echo SECRETtail > small
                 ln -s SECRETtarget link; setfattr -n user.SECRETkey -v SECRETvalue small
                 for n in $(seq 300); do echo $n > SECRETname$n; done");
        site.ok("snapshot create pool SECRETsnapshot");
        site.sh("rm mnt/SECRETdir/SECRETname1*");
        site.ok("locate pool mnt/SECRETdir/noise");
        site.ok("scrub pool");
        site.remount();
        let found = site
            .sh("cd mnt/.snapshots/SECRETsnapshot/SECRETdir; cat SECRETname17; getfattr -d small");
        assert!(
            found.starts_with("17\n") && found.contains("user.SECRETkey=\"SECRETvalue\""),
            "{found}"
        );
        site.ok("unmount pool");
        let search = "grep -rhoaE 'SECRET(dir|content|tail|target|key|value|name|snapshot)|horse' pool d? | sort -u";
        assert_eq!(site.sh(search).lines().count(), if is_plain { 8 } else { 0 });
    }
}

#[test]
fn a_wrong_or_missing_key_is_refused_and_changes_nothing() {
    let site = Site::encrypted(6, "");
    site.write_sample();
    site.ok("unmount pool");
    site.sh("mv key right; echo wrong horse > wrong; : > empty");
    let state = || site.sh("find d? pool -type f ! -name ebbfs.log | sort | xargs sha256sum");
    let before = state();
    for command in ["mount pool mnt", "status pool", "scrub pool", &format!("recover pool {DISKS}")]
    {
        site.refused(command, 1, "--key-file");
        site.refused(&format!("{command} --key-file wrong"), 1, "is not this pool's");
        site.refused(&format!("{command} --key-file empty"), 1, "it is empty");
        site.refused(&format!("{command} --key-file absent"), 1, "cannot read the key file");
    }
    assert_eq!(state(), before);
    site.refused("init other a b c --key-file right", 2, "--encrypt");
    site.refused("init other a b c --encrypt", 1, "--key-file");
    assert!(!site.path("a").exists());

    site.sh("printf 'correct horse' > bare; printf 'correct horse\\r\\n' > windows");
    for way in ["--key-file right", "--key-file bare", "-o keyfile=windows"] {
        site.ok(&format!("mount pool mnt {way}"));
        site.assert_sample_intact();
        site.ok("unmount pool");
    }
    site.sh("mv right key");
}

#[test]
fn a_changed_key_opens_the_disks_alone_and_an_absent_disk_is_named() {
    let site = Site::encrypted(6, "");
    site.write_sample();
    site.sh("echo battery staple > new; mv d5 away");
    site.refused("key change pool --key-file new --new-key-file new", 1, "is not this pool's");
    let output = site.run("key change pool --new-key-file new");
    let warning = text(&output.stderr);
    assert!(
        output.status.success() && warning.contains("d5") && warning.contains("old passphrase"),
        "{warning}"
    );
    site.ok("unmount pool");
    assert_eq!(site.sh("grep -c 'change_key\"$' pool/ebbfs.log; rm -r pool"), "2\n");
    site.refused("recover pool d0 d1 d2 d3 d4", 1, "is not this pool's");
    site.sh("mv new key");
    site.ok("recover pool d0 d1 d2 d3 d4");
    site.ok("mount pool mnt");
    site.assert_sample_intact();
}

#[test]
fn a_new_key_file_is_durable_before_the_disks_depend_on_it() {
    // The file lies on another pool, whose daemon is killed in place of a power cut.
    let (site, keeper) = (Site::encrypted(6, ""), Site::mounted());
    let new = keeper.path("mnt/new");
    fs::write(&new, "battery staple").unwrap();
    std::os::unix::fs::symlink(&new, site.path("link")).unwrap();
    site.ok("key change pool --new-key-file link");
    keeper.kill();
    keeper.ok("mount pool mnt");
    assert_eq!(fs::read_to_string(new).unwrap(), "battery staple");
}

#[test]
fn a_command_without_the_key_waits_for_a_daemon_that_is_starting() {
    let site = Site::encrypted(6, "");
    site.ok("unmount pool");
    site.sh("mv key right");
    let lock = File::open(site.path("pool")).unwrap();
    lock.lock().unwrap();
    let mut status = site.command(EBBFS, "status pool").stderr(Stdio::piped()).spawn().unwrap();
    std::thread::sleep(Duration::from_millis(500));
    assert!(status.try_wait().unwrap().is_none(), "it asked for the key at once");
    drop(lock);
    assert!(text(&status.wait_with_output().unwrap().stderr).contains("--key-file"));
    site.sh("mv right key");
}

#[test]
fn a_passphrase_opens_its_pool_however_it_is_composed_and_its_file_is_saved() {
    let site = Site::new();
    let (composed, decomposed) =
        ("cr\u{e8}me br\u{fb}l\u{e9}e", "cre\u{300}me bru\u{302}le\u{301}e");
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        Vec::from_iter(format!("\u{feff}{composed}\r\n").encode_utf16().flat_map(unit))
    };
    let write = |bytes: &[u8]| fs::write(site.path("key"), bytes).unwrap();
    write(&utf16(u16::to_le_bytes));
    site.ok("init pool d0 d1 d2 --encrypt");
    for file in [composed.into(), decomposed.into(), utf16(u16::to_be_bytes)] {
        write(&file);
        site.ok("status pool");
    }
    write(format!(" {composed}\n").as_bytes());
    site.refused("status pool", 1, "ends with a space");
    site.ends_broken("ends with a space");
}

#[test]
fn a_plain_pool_refuses_a_key_that_is_named_whether_it_is_mounted_or_not() {
    let site = Site::with_pool();
    site.sh("echo 'correct horse' > named");
    for line in [
        "mount pool mnt --key-file named",
        "mount pool mnt --foreground --key-file named",
        "mount pool mnt -o keyfile=named",
        "scrub pool --key-file named",
    ] {
        site.refused(line, 1, "is not encrypted");
    }
    assert!(!site.is_mounted());
    site.sh("cp named key");
    assert!(text(&site.run("mount pool mnt").stderr).contains("it stores plain text"));
    site.refused("status pool --key-file named", 1, "is not encrypted");
}

#[test]
fn a_plain_pool_ignores_the_variable_and_refuses_a_key_that_is_named_to_recover_it() {
    let site = Site::with_pool();
    site.sh("echo 'of another pool' > key; rm -r pool");
    site.refused(&format!("recover pool {DISKS} --key-file key"), 1, "is not encrypted");
    site.ok(&format!("recover pool {DISKS}"));
    site.ok("mount pool mnt");
}

#[test]
fn the_daemon_of_an_encrypted_pool_dumps_no_core() {
    // The kernel gives the entries in /proc of a process that cannot dump to the group of root.
    let group_of_entries = |site: Site| {
        site.ok("unmount pool");
        let mut mount = site.command("setpriv", "--regid=1234 --clear-groups");
        crate::shell::succeed(mount.arg(EBBFS).args(["mount", "pool", "mnt"]));
        fs::metadata(format!("/proc/{}/status", site.daemon().as_raw_nonzero())).unwrap().gid()
    };
    assert_eq!([Site::mounted(), Site::encrypted(6, "")].map(group_of_entries), [1234, 0]);
}

#[test]
fn a_merge_of_compressed_and_encrypted_data_reads_half_of_what_is_stored() {
    let site = Site::encrypted(27, "--ladder 6+3,24+3");
    site.ok("pin pool 6+3");
    fs::write(site.path("mnt/file"), prose(1, 200 * SHARD)).unwrap();
    site.ok("wait pool");
    site.settle("pin pool 24+3");
    let (status, shard_bytes) = (site.status(), 64 << 10);
    let data_bytes = number(&status["stripes"]["24+3"]) * 24 * shard_bytes;
    assert!(data_bytes > 0 && status["conversions"]["read_bytes"] == data_bytes / 2, "{status}");
    site.delete_disks([3, 4, 5]);
    assert!(site.read_uncached("mnt/file").unwrap() == prose(1, 200 * SHARD));
}

#[test]
fn a_frame_that_was_changed_with_its_checksums_made_to_fit_gives_eio() {
    let forge = |block: &mut [u8]| {
        let (payload, check) = block.split_at_mut(4092);
        let before = crc_fast::crc32_iscsi(payload);
        payload.rotate_left(1000);
        let change = (before ^ crc_fast::crc32_iscsi(payload)).to_le_bytes();
        check.iter_mut().zip(change).for_each(|(byte, change)| *byte ^= change);
    };
    for site in [Site::configured(6, "--compression zstd", ""), Site::encrypted(6, "")] {
        let (known, bytes) = (Known { number: 1, len: 0 }, prose(1, 16 * FRAME));
        fs::write(site.path(&known.name()), &bytes).unwrap();
        tamper(&site.shards_of(known)[0][0], |blocks| forge(&mut blocks[..4096]));
        site.remount();
        let (file, mut block) = (File::open(site.path(&known.name())).unwrap(), [0; 4096]);
        assert_eq!(file.read_at(&mut block, 0).unwrap_err().raw_os_error(), Some(libc::EIO));
        file.read_exact_at(&mut block, 15 * FRAME as u64).unwrap();
        assert!(block == bytes[15 * FRAME..][..4096]);
    }
}
