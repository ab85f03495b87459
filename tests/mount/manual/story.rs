//! One box through the years, by the commands of moving-in.md and growing.md: five mixed drives
//! under mergerfs become twelve with a third parity, and one is swapped for a larger one.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use super::Reader;
use crate::boot::System;
use crate::rig::number;
use crate::tree::{ODD_FILES, Tree, write_films};

/// The size of each drive and its data, in MiB. The last two hold SnapRAID's parity.
const FIRST_DRIVES: [(usize, usize); 5] = [(26, 20), (26, 18), (26, 10), (36, 0), (36, 0)];

struct Nas {
    system: System,
    files: Tree,
}

impl Nas {
    fn with_mergerfs() -> Nas {
        let mut nas = Nas { system: System::new(), files: Tree::default() };
        nas.system.inside("umount /srv/d*; rm -r /var/lib/ebbfs /srv/d*; : > /etc/fstab");
        for (number, (size_mib, data_mib)) in FIRST_DRIVES.into_iter().enumerate() {
            nas.plug_in(number, size_mib);
            write_films(&nas.drive(number), number, data_mib);
        }
        nas.system.inside(&format!("cd /srv/d01; {ODD_FILES}"));
        nas.files = Tree::of(&[0, 1, 2].map(|number| nas.drive(number)));
        nas.system.inside(
            "for drive in /srv/d0[0-2]; do echo list > $drive/snapraid.content; done
            fallocate -l 16M /srv/d03/snapraid.parity; fallocate -l 16M /srv/d04/snapraid.2-parity
            mkdir /mnt/storage; mergerfs /srv/d00:/srv/d01:/srv/d02 /mnt/storage",
        );
        nas
    }

    fn drive(&self, number: usize) -> PathBuf {
        self.system.path(&format!("root/srv/d{number:02}"))
    }

    fn plug_in(&self, number: usize, mib: usize) {
        let place = format!("/srv/d{number:02}");
        self.system.inside(&format!("mkdir -p {place}; mount -t tmpfs -o size={mib}m d {place}"));
    }

    fn status(&self) -> Value {
        serde_json::from_str(&self.system.inside("ebbfs status /mnt/tank --json")).unwrap()
    }

    #[track_caller]
    fn check_files(&self) {
        self.files.assert_is_at(&self.system.path("root/mnt/tank"));
    }

    /// Checks every file on a read-only mount that lacks these drives.
    #[track_caller]
    fn check_files_without(&self, drives: &str) {
        let each = |command: &str| format!("for d in {drives}; do {command} /srv/d$d; done");
        let (cover, uncover) = (each("mount -t tmpfs gone"), each("umount"));
        self.system.inside(&format!("umount /mnt/tank; {cover}; mount -o ro /mnt/tank"));
        self.check_files();
        self.system.inside(&format!("umount /mnt/tank; {uncover}; mount /mnt/tank"));
    }

    fn written_bytes(&self, kind: &str) -> u64 {
        let history = self.system.inside("ebbfs history /mnt/tank -n 10000 --json");
        let events: Vec<Value> = serde_json::from_str(&history).unwrap();
        events.iter().filter(|it| it["kind"] == kind).map(|it| number(&it["written_bytes"])).sum()
    }
}

/// The data shards and the parities of each rung that has stripes.
fn rungs_in_use(status: &Value) -> Vec<(usize, usize)> {
    let used = status["stripes"].as_object().unwrap().iter().filter(|(_, count)| **count != 0);
    let shapes = used.map(|(rung, _)| rung.split_once('+').unwrap());
    shapes.map(|(k, r)| (k.parse().unwrap(), r.parse().unwrap())).collect()
}

#[test]
fn five_drives_move_in_from_mergerfs_gain_a_parity_grow_to_twelve_and_are_swapped() {
    let nas = Nas::with_mergerfs();
    let reader = Reader::new(&nas.system);
    // The first step is SnapRAID's own.
    reader.follow("moving-in.md", |step| !step.starts_with("1."));
    for number in 0..FIRST_DRIVES.len() {
        let names = fs::read_dir(nas.drive(number)).unwrap().map(|it| it.unwrap().file_name());
        assert_eq!(Vec::from_iter(names), ["ebbfs"]);
    }
    nas.check_files_without("00 04");

    let mut before_swap = None;
    reader.follow("growing.md", |step| {
        nas.check_files();
        match step {
            "Gain a parity" => nas.plug_in(5, 36),
            "Add drives" => {
                assert!(rungs_in_use(&nas.status()).iter().all(|(_, parities)| *parities == 3));
                nas.check_files_without("01 03 05");
                (6..12).for_each(|number| nas.plug_in(number, 36));
            }
            "1. Let go of the old drive." => {
                let status = nas.status();
                assert!(rungs_in_use(&status).contains(&(9, 3)), "{status}");
                before_swap = Some((status, nas.written_bytes("repair")));
            }
            "2. Put in the new one" => nas.plug_in(0, 64),
            _ => panic!("nothing prepares {step:?}"),
        }
        true
    });
    let (before, repaired_bytes) = before_swap.unwrap();
    assert_eq!(nas.status()["conversions"]["splits"], before["conversions"]["splits"]);
    let rebuilt_bytes = nas.written_bytes("repair") - repaired_bytes;
    assert!((1..=number(&before["disks"][0]["used_bytes"])).contains(&rebuilt_bytes));
    nas.check_files();
    nas.check_files_without("02 06 11");
}
