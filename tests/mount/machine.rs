//! A site with filesystems of its own, which are unmounted when its test ends, however it ends.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::ops::Deref;
use std::path::PathBuf;

use rustix::mount::{UnmountFlags, unmount};

use crate::rig::Known;
use crate::site::{Site, disk};

pub const MIB: usize = 1 << 20;
/// No pool that a test fills holds this much.
const TOO_MANY_BYTES: usize = 512 * MIB;

pub struct Machine {
    site: Site,
    mount_points: RefCell<Vec<PathBuf>>,
    /// For FUSE filesystems to stand on. They cannot parse a path as awkward as the site's.
    plain: tempfile::TempDir,
}

impl Deref for Machine {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Machine {
    pub fn new() -> Machine {
        let plain = tempfile::tempdir().unwrap();
        Machine { site: Site::new(), mount_points: RefCell::default(), plain }
    }

    /// A machine whose first `count` disks are each a tmpfs with `options`.
    pub fn with_tmpfs(count: usize, options: &str) -> Machine {
        let machine = Machine::new();
        (0..count).for_each(|number| machine.tmpfs(&disk(number), options));
        machine
    }

    /// Makes the directory `name`, and runs `script`, which mounts something on it.
    #[track_caller]
    pub fn mount(&self, name: &str, script: &str) {
        fs::create_dir_all(self.path(name)).unwrap();
        self.mount_points.borrow_mut().push(self.path(name));
        self.sh(script);
    }

    #[track_caller]
    pub fn tmpfs(&self, name: &str, options: &str) {
        self.mount(name, &format!("mount -t tmpfs -o {options} tmpfs '{name}'"));
    }

    /// A loop drive in the sparse file `name.img`.
    #[track_caller]
    pub fn drive(&self, name: &str, size: &str, mkfs: &str) {
        let format = format!("truncate -s {size} {name}.img; {mkfs} {name}.img");
        self.mount(name, &format!("{format}; mount -o loop {name}.img {name}"));
    }

    /// An absolute path that needs no quoting.
    pub fn plain_path(&self, name: &str) -> String {
        self.plain.path().join(name).to_str().unwrap().to_owned()
    }

    /// Writes files of `len`, numbered from `first`, until ENOSPC. Returns those accepted whole.
    #[track_caller]
    pub fn fill(&self, first: u64, len: usize) -> Vec<Known> {
        let mut files = Vec::new();
        for known in (first..).map(|number| Known { number, len }).take(TOO_MANY_BYTES / len) {
            let created = File::create(self.path(&known.name()));
            if let Err(error) = created.and_then(|mut file| file.write_all(&known.bytes())) {
                assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
                return files;
            }
            files.push(known);
        }
        panic!("the pool never filled up");
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.end();
        if std::thread::panicking() {
            let log = fs::read_to_string(self.path("pool/ebbfs.log")).unwrap_or_default();
            let lines = Vec::from_iter(log.lines());
            eprintln!("The log ends:\n{}", lines[lines.len().saturating_sub(30)..].join("\n"));
        }
        for point in self.mount_points.borrow().iter().rev() {
            unmount(point, UnmountFlags::DETACH).ok();
        }
    }
}

/// A setting that appends a line for each alert to the file `alerts` of the site.
pub const RECORD_ALERTS: &str = r#"alert_command = ['sh', '-c', 'printf "%s: %s\n" "$EBBFS_EVENTS" "$EBBFS_MESSAGE" >> "$EBBFS_POOL/../alerts"']"#;

impl Site {
    /// Whether [`RECORD_ALERTS`] has recorded this event with these words.
    pub fn has_alerted(&self, event: &str, words: &str) -> bool {
        let alerts = fs::read_to_string(self.path("alerts")).unwrap_or_default();
        alerts.lines().filter_map(|line| line.split_once(": ")).any(|(events, message)| {
            events.split(' ').any(|name| name == event) && message.contains(words)
        })
    }

    #[track_caller]
    pub fn assert_prints(&self, line: &str, parts: &[&str]) {
        let text = self.ok(line);
        parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} is not in\n{text}"));
    }

    /// The value of a metric that has one sample.
    pub fn metric(&self, name: &str) -> Option<f64> {
        let (text, start) = (self.ok("status pool --prometheus"), format!("ebbfs_{name}{{"));
        let sample = text.lines().find(|line| line.starts_with(&start))?;
        sample.rsplit(' ').next()?.parse().ok()
    }
}
