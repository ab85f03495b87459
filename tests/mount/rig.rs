//! What the tests of conversions and faults share: known files, ways to break disks, and what the
//! kernel and the disks say happened.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::site::*;

/// The file data in a shard of 64 KiB, whose 16 blocks each end in a checksum.
pub const SHARD: usize = 16 * 4092;

/// A file in the mount whose bytes follow from its number.
#[derive(Clone, Copy)]
pub struct Known {
    pub number: u64,
    pub len: usize,
}

impl Known {
    pub fn name(self) -> String {
        format!("mnt/file{}", self.number)
    }

    pub fn bytes(self) -> Vec<u8> {
        random_bytes(self.number, self.len)
    }
}

/// A shard file's inode, size and time of last change.
pub type Stamp = (u64, u64, i64, i64);

impl Site {
    /// A mounted pool with shards of 64 KiB, which converts nothing before `wait`.
    pub fn small(disks: usize, ladder: &str) -> Site {
        Site::configured(disks, &format!("--ladder {ladder}"), "min_age = '1h'")
    }

    /// A mounted pool with shards of 64 KiB. `options` go to `init`, and `settings` to the end of
    /// the configuration.
    pub fn configured(disks: usize, options: &str, settings: &str) -> Site {
        let site = Site::new();
        site.make_pool(disks, options, settings);
        site
    }

    pub fn make_pool(&self, disks: usize, options: &str, settings: &str) {
        self.ok(format!("init pool {} --shard-size 64K {options}", disk_names(0..disks)).trim_end());
        self.set_config(&format!("{}\n{settings}\n", self.config()));
        self.ok("mount pool mnt");
    }

    /// Writes a file and fsyncs it.
    pub fn put(&self, number: u64, len: usize) -> Known {
        let known = Known { number, len };
        let mut file = File::create(self.path(&known.name())).unwrap();
        file.write_all(&known.bytes()).unwrap();
        file.sync_all().unwrap();
        known
    }

    /// Reads past the kernel's cache of the mount.
    pub fn read_uncached(&self, name: &str) -> io::Result<Vec<u8>> {
        uncache(&self.path(name))?;
        fs::read(self.path(name))
    }

    #[track_caller]
    pub fn assert_holds(&self, files: &[Known]) {
        for known in files {
            let found = self.read_uncached(&known.name()).unwrap();
            assert!(found == known.bytes(), "{} differs", known.name());
        }
    }

    /// Runs a command, and then all the work that it leads to.
    #[track_caller]
    pub fn settle(&self, line: &str) {
        self.ok(line);
        self.ok("wait pool");
    }

    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    pub fn events(&self, kind: &str) -> Vec<Value> {
        let history = self.json("history pool -n 1000");
        history.as_array().unwrap().iter().filter(|event| event["kind"] == kind).cloned().collect()
    }

    /// The rungs that have stripes, such as "2 x 12+3, 1 x 6+3".
    pub fn rungs(&self) -> String {
        let status = self.status();
        let stripes = status["stripes"].as_object().unwrap().iter();
        let used = stripes.filter(|(_, count)| **count != 0);
        Vec::from_iter(used.map(|(rung, count)| format!("{count} x {rung}"))).join(", ")
    }

    pub fn is_healthy(&self, tolerance: u64) -> bool {
        let status = self.status();
        status["health"] == "healthy" && status["tolerance"] == tolerance
    }

    #[track_caller]
    pub fn assert_heals(&self, tolerance: u64) {
        self.ok("wait pool");
        assert!(self.is_healthy(tolerance), "{}", self.ok("status pool"));
    }

    #[track_caller]
    pub fn assert_scrub_finds(&self, damaged_shards: usize) {
        let output = self.run("scrub pool");
        let summary = text(&output.stderr);
        assert!(output.status.success(), "{summary}");
        assert!(summary.contains(&format!(": {damaged_shards} shard")), "{summary}");
        assert!(summary.contains(&format!(" {damaged_shards} repaired")), "{summary}");
    }

    pub fn disk_status(&self, number: usize) -> Value {
        let (status, path) = (self.status(), self.path(&disk(number)));
        let mut disks = status["disks"].as_array().unwrap().iter();
        disks.rfind(|disk| disk["path"] == path.to_str().unwrap()).cloned().unwrap_or_default()
    }

    /// The numbers of the disks that hold the journal.
    pub fn journal_disks(&self) -> Vec<usize> {
        let status = self.status();
        let disks = status["disks"].as_array().unwrap().iter();
        disks.filter(|disk| disk["journal"] == true).map(|disk| number(&disk["id"]) as _).collect()
    }

    /// `rm -rf`, again if the daemon got a file in meanwhile.
    pub fn delete_disks(&self, numbers: impl IntoIterator<Item = usize>) {
        for path in numbers.into_iter().map(|number| self.path(&disk(number))) {
            assert!(path.exists());
            eventually(|| fs::remove_dir_all(&path).is_ok());
        }
    }

    /// The files with this extension below a directory of the site.
    pub fn stored(&self, dir: &str, extension: &str) -> BTreeMap<PathBuf, Stamp> {
        let (mut found, mut pending) = (BTreeMap::new(), vec![self.path(dir)]);
        while let Some(path) = pending.pop() {
            let Ok(about) = path.metadata() else { continue };
            if about.is_dir() && path != self.path("mnt") && path != self.path("pool") {
                pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            } else if path.extension().is_some_and(|found| found == extension) {
                found.insert(path, (about.ino(), about.len(), about.ctime(), about.ctime_nsec()));
            }
        }
        found
    }

    /// For each stripe of a file, its shard files: data first, then parities.
    pub fn shards_of(&self, known: Known) -> Vec<Vec<PathBuf>> {
        let path = |shard: &Value| {
            Path::new(shard["disk"].as_str().unwrap()).join(shard["file"].as_str().unwrap())
        };
        let shards =
            |stripe: &Value| stripe["shards"].as_array().unwrap().iter().map(path).collect();
        let stripes = self.json(&format!("locate pool {}", known.name()));
        stripes.as_array().unwrap().iter().map(shards).collect()
    }

    /// The bytes that the daemon reads and writes while `work` runs, by the kernel's count.
    pub fn kernel_io(&self, work: impl FnOnce()) -> [u64; 2] {
        let path = format!("/proc/{}/io", self.daemon().as_raw_nonzero());
        let counts = || {
            let text = fs::read_to_string(&path).unwrap();
            let field = |name| text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            ["rchar: ", "wchar: "].map(|name| field(name).parse::<u64>().unwrap())
        };
        let before = counts();
        work();
        let after = counts();
        [after[0] - before[0], after[1] - before[1]]
    }
}

pub fn disk_names(numbers: impl IntoIterator<Item = usize>) -> String {
    Vec::from_iter(numbers.into_iter().map(disk)).join(" ")
}

/// The number of the disk that a shard file is on.
pub fn disk_of(shard: &Path) -> usize {
    let name = shard.ancestors().nth(3).unwrap().file_name().unwrap();
    name.to_str().unwrap()[1..].parse().unwrap()
}

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

pub fn uncache(path: &Path) -> io::Result<()> {
    Ok(rustix::fs::fadvise(File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?)
}

/// Changes a file in place.
pub fn tamper(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    let mut file = File::options().write(true).open(path).unwrap();
    file.write_all(&bytes).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
}

pub fn flip(path: &Path, offset: usize) {
    tamper(path, |bytes| bytes[offset] ^= 1);
}

#[track_caller]
pub fn assert_near(found: u64, expected: f64, share: f64) {
    assert!((found as f64 - expected).abs() <= share * expected, "{found} is not near {expected}");
}
